"""Linear changes to summed frames, such as a gain, a mask or a turn."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..types import Array, Columns
from .source import Pixels


class Correction(Protocol):
    """A linear change to summed frames. It may work in place."""

    def __call__(self, frames: Array) -> Array:
        """Return the corrected frames."""

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Make the same change to a list of pixels in frames of `shape`."""


@dataclass(frozen=True)
class Turn:
    """A change of orientation: transposing, and then reversing the rows and the columns."""

    transposed: bool = False
    reverse_rows: bool = False
    reverse_columns: bool = False

    def __call__(self, frames: Array) -> Array:
        """Return a view of the turned frames."""
        if self.transposed:
            frames = frames.swapaxes(1, 2)
        if self.reverse_rows:
            frames = frames[:, ::-1]
        return frames[:, :, ::-1] if self.reverse_columns else frames

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        return shape[::-1] if self.transposed else shape, dtype

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Return the pixels where they lie in the turned frames."""
        moved = self.move(dict(zip("yx", np.divmod(pixels.places, shape[1]), strict=True)), shape)
        return pixels._replace(places=moved["y"] * self.result(shape, None)[0][1] + moved["x"])

    def move(self, events: Columns, shape: tuple[int, ...]) -> Columns:
        """Return the events where they lie in the turned frames."""
        y, x, (height, width) = events["y"], events["x"], shape
        if self.transposed:
            y, x, height, width = x, y, width, height
        return events | {
            "y": height - 1 - y if self.reverse_rows else y,
            "x": width - 1 - x if self.reverse_columns else x,
        }
