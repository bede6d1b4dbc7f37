"""Uniform axes, their roles, and how sampling and binning change them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Self

import numpy as np

from ..types import Array, Tree
from . import units

# Asking pint would make every plain load wait for it to start.
_ENERGY_UNIT = re.compile(r"[mkM]?eV", re.IGNORECASE)
_TIME_UNIT = re.compile(r"[pnuµμm]?s|min|h")
_TIME_NAMES = ("time", "frame", "fraction", "delay")
LIST_NAMES = ("chip", "detector", "component")
"""The axes that this package makes to list things of one kind."""


class Role(Enum):
    """What an axis runs over. An option acts on a role, and never on a position."""

    SCAN = auto()
    """The positions of a scan, each of which has a frame."""
    TIME = auto()
    """The frames of a stack."""
    IMAGE = auto()
    """The pixels of a frame, or those of a map."""
    DEPTH = auto()
    """The slices of a volume."""
    ENERGY = auto()
    """The channels of a spectrum, or the bins of a profile."""
    OTHER = auto()
    """Anything else, such as chips or virtual detectors."""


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
    role: Role | None = field(default=None, compare=False)
    """None until `assign_roles` has worked it out. No file stores it."""

    @classmethod
    def from_dict(cls, axis: Tree, size: int) -> Self:
        """Read an axis of a signal dictionary."""

        def text(key: str) -> str | None:
            value = axis.get(key)
            if isinstance(value, str):
                return value
            return None  # HyperSpy has an object for what is undefined

        return cls(
            name=text("name"),
            size=size,
            scale=float(axis.get("scale", 1.0)),
            offset=float(axis.get("offset", 0.0)),
            units=text("units"),
            navigate=bool(axis.get("navigate", False)),
            is_binned=bool(axis.get("is_binned", False)),
        )

    def to_dict(self) -> Tree:
        """Return the axis as a signal dictionary and a sidecar have it."""
        return {key: value for key, value in vars(self).items() if key != "role"}

    def sample(self, start: int, step: int, size: int) -> Self:
        """Return the axis of `size` points, which are every `step`-th from `start`."""
        offset = self.offset + start * self.scale
        return replace(self, size=size, scale=self.scale * step, offset=offset)

    def rescale(self, factor: float, size: int) -> Self:
        """Return the axis of pixels `factor` times as wide. A feature keeps its coordinate."""
        offset = self.offset + (factor - 1) / 2 * self.scale
        return replace(self, size=size, scale=self.scale * factor, offset=offset)

    def calibrate(self, step: float, unit: str) -> Self:
        """Return the axis with another step, beginning at 0."""
        return replace(self, scale=step, offset=0.0, units=unit)

    def centre_on(self, pixel: float) -> Self:
        """Return the axis whose origin lies at a position given in its pixels."""
        return replace(self, offset=0.0 - pixel * self.scale)  # which is never -0.0

    @property
    def origin(self) -> float:
        """The position of the coordinate 0, in pixels."""
        return units.tidy(0.0 - self.offset / self.scale, 12)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    """Return the sizes of some axes."""
    return tuple(axis.size for axis in axes)


def image_axes(
    shape: tuple[int, ...], pitch: float | None = None, unit: str | None = None
) -> list[Axis]:
    """Return the y and x axes of the last two sizes of `shape`."""
    if not pitch:
        pitch = 1.0
        unit = None
    sizes = zip("yx", shape[-2:], strict=True)
    return [Axis(name, size, pitch, units=unit, role=Role.IMAGE) for name, size in sizes]


def stack_axis(count: int, period: float | None = None, offset: float = 0.0) -> Axis:
    """Return the axis over frames: time if their period in seconds is known."""
    if period is None:
        return Axis("frame", count, navigate=True, role=Role.TIME)
    return Axis("time", count, period, offset, "s", navigate=True, role=Role.TIME)


def assign_roles(axes: Sequence[Axis]) -> list[Axis]:
    """Return all axes of an array, each with its role. A role that a format has given stays."""
    signal_dimension = sum(not axis.navigate for axis in axes)
    roles = [axis.role or _role_by_label(axis) for axis in axes]
    if signal_dimension == 1 and roles[-1] is None and (len(axes) > 1 or axes[-1].is_binned):
        roles[-1] = Role.ENERGY

    # The pixels are those of the frames if there are frames, and otherwise those of a map.
    open_places = [k for k, role in enumerate(roles) if role is None]
    if signal_dimension >= 2:
        open_places = [k for k in open_places if not axes[k].navigate]
    for k in open_places[-2:]:
        roles[k] = Role.IMAGE
    if [axis.name for axis in axes[-3:]] == ["z", "y", "x"] and roles[-3] is None:
        roles[-3] = Role.DEPTH

    remaining = Role.OTHER
    if sum(axis.navigate for axis in axes) > 1:
        remaining = Role.SCAN
    return [replace(axis, role=role or remaining) for axis, role in zip(axes, roles, strict=True)]


def _role_by_label(axis: Axis) -> Role | None:
    """Return the role that an axis's unit or name shows, if either does."""
    if _ENERGY_UNIT.fullmatch(axis.units or ""):
        return Role.ENERGY
    if _TIME_UNIT.fullmatch(axis.units or "") or axis.name in _TIME_NAMES:
        return Role.TIME
    if axis.navigate and axis.name in LIST_NAMES:
        return Role.OTHER
    return None


def steady_period(starts: Array) -> float | None:
    """Return the period of frames whose starts lie within half of it from a straight line."""
    if len(starts) < 2 or not (np.abs(starts) < 1e100).all():  # larger ones would overflow below
        return None
    steps = np.arange(len(starts)) - (len(starts) - 1) / 2
    times = starts - starts[0]
    times = times - times.mean()
    period = float((steps * times).sum() / (steps * steps).sum())
    if period > 0 and np.abs(times - steps * period).max() <= period / 2:
        return units.tidy(period, 12)
    return None
