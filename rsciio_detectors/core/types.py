"""Type aliases. The command line's help imports this module, so it does not import NumPy."""

import os
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]
else:
    Array = Any

Tree = dict[str, Any]
"""Nested metadata, or a RosettaSciIO signal dictionary."""
Columns = dict[str, Array]
PathLike = str | os.PathLike[str]
Quantity = Any
"""Text such as ``"10 us"``, or a pint quantity of any registry."""
