"""What a format found in a file: its data, and all that is known about them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ..io.errors import warn
from ..signal.axes import Axis
from ..signal.metadata import copy_of, merged, without_navigator
from ..signal.sidecar import Sidecar
from ..types import Array, Tree
from .corrections import Correction, Turn
from .images import image_values
from .mask import Mask, listed_pixels
from .raw import RawArray


@dataclass(kw_only=True)
class Recording:
    """The content of a file, before any option has shaped it."""

    source: Any
    """A raw array, a source of frames, or a source of events."""
    axes: list[Axis]
    """The axes of one frame as stored, before upsampling or turning. A raw array's are all here."""
    metadata: Tree
    original_metadata: Tree
    starts: Array | None = None
    """When each frame of the source began, in seconds."""
    intact: Array | None = None
    """After salvage, True for each frame of the file that the source has."""
    leading: list[Axis] | None = None
    """The axes over the frames, where they are known better than by `starts`."""
    length_unit: str | None = None
    """The unit that `pixel_size` is converted to."""
    upsampling: int = 1
    corrections: tuple[Correction, ...] = ()
    turn: Turn | None = None
    new_quantity: str | None = None
    """What the pixels hold, if an option has changed that."""
    new_metadata: Tree = field(default_factory=dict)
    """What the options have changed. It holds whatever the sidecar says."""
    implied_options: Tree = field(default_factory=dict)
    """Options that follow from the user's and the file, such as the frames that make a dose."""
    mask_values: Callable[[Any], Array] = image_values
    """Reads the option ``mask``. A detector may have files of its own for that."""
    sidecar: Sidecar | None = field(default=None, repr=False)

    def mask(self, given: Any) -> Mask | None:
        """Return the user's mask, for the stored pixels."""
        if given is None:
            return None
        shape = tuple(axis.size for axis in self.axes)
        listed = listed_pixels(given, shape)
        return Mask.of(given, self.mask_values(given) if listed is None else listed, shape)

    def restored(self, has_frames: bool = True) -> Self:
        """Lay what the sidecar kept over what the format says.

        The axes in the sidecar of a file without frames are those of some result, and do not apply.
        """
        sidecar, restored = self.sidecar, self
        if sidecar is not None:
            fitted = self._with_axes(sidecar.axes) if has_frames else replace(self, sidecar=None)
            if fitted is None:
                warn("the sidecar describes data of another shape, and is ignored")
                restored = replace(self, sidecar=None)
            else:
                metadata, original = sidecar.restore(self.metadata, self.original_metadata)
                metadata = metadata if has_frames else without_navigator(metadata)
                restored = replace(fitted, metadata=metadata, original_metadata=original)
        return replace(restored, metadata=copy_of(merged(restored.metadata, self.new_metadata)))

    def _with_axes(self, axes: list[Axis]) -> Self | None:
        shape, source = tuple(axis.size for axis in axes), self.source
        if isinstance(source, RawArray):
            same_images = not source.transposed or shape[-2:] == source.shape[-2:]
            if math.prod(shape) != math.prod(source.shape) or not same_images:
                return None
            return replace(self, source=replace(source, shape=shape), axes=axes)
        depth = len(self.axes)
        same_frame = shape[-depth:] == tuple(axis.size for axis in self.axes)
        if not same_frame or math.prod(shape[:-depth]) != len(source):
            return None
        return replace(self, axes=axes[-depth:], leading=axes[:-depth])
