"""Type aliases. The command line's help imports this module, so it does not import NumPy."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, runtime_checkable

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Array: TypeAlias = NDArray[Any]
    DType: TypeAlias = np.dtype[Any]
else:
    Array = Any
    DType = Any


@runtime_checkable
class PintQuantity(Protocol):
    """A pint quantity of any registry."""

    @property
    def magnitude(self) -> Any:
        """The number."""

    @property
    def units(self) -> Any:
        """The unit."""


@runtime_checkable
class HyperSpySignal(Protocol):
    """A signal of HyperSpy, which the readers never import."""

    data: Any
    axes_manager: Any


Tree = dict[str, Any]
"""Nested metadata, or a RosettaSciIO signal dictionary."""
Columns = dict[str, Array]
PathLike = str | os.PathLike[str]
Quantity: TypeAlias = str | PintQuantity
"""Text such as ``"10 us"``, or a pint quantity."""
ImageLike: TypeAlias = PathLike | Array | HyperSpySignal | Sequence[object]
"""An image as a user gives it: a file, an array, a signal, or nested lists."""
