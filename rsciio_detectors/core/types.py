"""Type aliases."""

import os
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Tree = dict[str, Any]
"""Nested metadata, or a RosettaSciIO signal dictionary."""
Columns = dict[str, Array]
PathLike = str | os.PathLike[str]
Quantity = Any
"""Text such as ``"10 us"``, or a pint quantity of any registry."""
