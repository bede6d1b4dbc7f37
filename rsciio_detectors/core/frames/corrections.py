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
        if self.reverse_columns:
            frames = frames[:, :, ::-1]
        return frames

    def result(self, shape: tuple[int, ...], dtype: Any) -> tuple[tuple[int, ...], Any]:
        """Return the shape and type that a frame has afterwards."""
        if self.transposed:
            shape = shape[::-1]
        return shape, dtype

    def on_pixels(self, pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
        """Return the pixels where they lie in the turned frames."""
        height, width = shape
        y, x = np.divmod(pixels.places, width)
        moved = self.move({"y": y, "x": x}, shape)
        turned_width = height if self.transposed else width
        return pixels._replace(places=moved["y"] * turned_width + moved["x"])

    def move(self, events: Columns, shape: tuple[int, ...]) -> Columns:
        """Return the events of frames of `shape` where they lie in the turned frames."""
        if self.transposed:
            y = events["x"]
            x = events["y"]
            width, height = shape
        else:
            y = events["y"]
            x = events["x"]
            height, width = shape
        if self.reverse_rows:
            y = height - 1 - y
        if self.reverse_columns:
            x = width - 1 - x
        return events | {"y": y, "x": x}
