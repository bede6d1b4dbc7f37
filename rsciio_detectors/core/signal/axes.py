"""Uniform axes, and how options change them."""

from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np

from ..types import Array, Quantity, Tree
from . import units


@dataclass(frozen=True)
class Axis:
    """A uniform axis. Without units it counts pixels or frames."""

    name: str | None
    size: int
    scale: float = 1.0
    offset: float = 0.0
    units: str | None = None
    navigate: bool = False
    is_binned: bool = False

    @classmethod
    def from_dict(cls, axis: Tree, size: int) -> Self:
        """Read an axis of a signal dictionary."""

        def text(key: str) -> str | None:
            return axis[key] if isinstance(axis.get(key), str) else None

        return cls(
            text("name"),
            size,
            float(axis.get("scale", 1.0)),
            float(axis.get("offset", 0.0)),
            text("units"),
            bool(axis.get("navigate", False)),
            bool(axis.get("is_binned", False)),
        )

    def to_dict(self, index: int) -> Tree:
        """Return the axis as a signal dictionary has it."""
        return asdict(self) | {"index_in_array": index}

    def sampled(self, start: int, step: int, size: int) -> Self:
        """Return the axis of every `step`-th point from `start`."""
        offset = self.offset + start * self.scale
        return replace(self, size=size, scale=self.scale * step, offset=offset)

    def rescaled(self, factor: float, size: int) -> Self:
        """Return the axis of pixels `factor` times as wide. A feature keeps its coordinate."""
        offset = self.offset + (factor - 1) / 2 * self.scale
        return replace(self, size=size, scale=self.scale * factor, offset=offset)

    def with_pixel_size(self, size: Quantity, unit: str | None) -> Self:
        """Return the axis with the user's step. A length is converted to `unit`, if given."""
        given = units.spatial(size, "pixel_size")[1]
        unit = given if unit is None or units.is_of_diffraction(given) else unit
        return replace(
            self, scale=units.magnitude(size, unit, "pixel_size"), offset=0.0, units=unit
        )

    def centred(self, pixel: float) -> Self:
        """Return the axis whose origin lies at a position given in its pixels."""
        return replace(self, offset=0.0 - pixel * self.scale)


def image_axes(
    shape: tuple[int, ...], pitch: float | None = None, unit: str | None = None
) -> list[Axis]:
    """Return the y and x axes of the last two sizes of `shape`."""
    return [
        Axis(name, size, pitch or 1.0, units=unit if pitch else None)
        for name, size in zip("yx", shape[-2:], strict=True)
    ]


def with_pixel_size(axes: list[Axis], pixel_size: Quantity, unit: str | None) -> list[Axis]:
    """Calibrate the last two axes with one size, or as many axes as sizes are given, x first."""
    if pixel_size is None:
        return axes
    several = isinstance(pixel_size, tuple | list)
    sizes = list(pixel_size) if several else [pixel_size] * min(2, len(axes))
    if len(sizes) > len(axes):
        raise ValueError(f"pixel_size has {len(sizes)} values for {len(axes)} axes")
    axes = list(axes)
    for position, size in enumerate(sizes, start=1):
        axes[-position] = axes[-position].with_pixel_size(size, unit)
    return axes


def stack_axis(count: int, period: float | None = None, offset: float = 0.0) -> Axis:
    """Return the axis over frames: time if their period in seconds is known."""
    if period is None:
        return Axis("frame", count, navigate=True)
    return Axis("time", count, period, offset, "s", navigate=True)


def steady_period(starts: Array) -> float | None:
    """Return the period of frames whose starts lie within half of it from a straight line."""
    if len(starts) < 2 or not (np.abs(starts) < 1e100).all():
        return None
    steps = np.arange(len(starts)) - (len(starts) - 1) / 2
    times = starts - starts[0]
    times = times - times.mean()
    period = float((steps * times).sum() / (steps * steps).sum())
    if period > 0 and np.abs(times - steps * period).max() <= period / 2:
        return units.tidy(period, 12)
    return None
