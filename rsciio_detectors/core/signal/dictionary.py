"""RosettaSciIO signal dictionaries: making them, and taking them apart for a writer."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..io.errors import FormatError, warn
from ..io.image_stream import is_lazy
from ..types import Array, PathLike, Tree
from . import exposures, units
from .axes import Axis, assign_roles, shape_of
from .exposures import FRAME_EXPOSURE, FRAMES, SUMMED_FRAMES
from .hyperspy_private import lazy_attributes
from .metadata import copy_of, get_item, get_number
from .slicing import follow_slicing
from .tilts import follow_tilts


def signal_dict(data: Any, axes: list[Axis], metadata: Tree, original_metadata: Tree) -> Tree:
    """Return a signal dictionary."""
    listed = []
    for index, axis in enumerate(axes):
        listed.append(_within_floats(axis).to_dict() | {"index_in_array": index})
    signal = {
        "data": data,
        "axes": listed,
        "metadata": metadata,
        "original_metadata": original_metadata,
    }
    if hasattr(data, "dask"):
        signal["attributes"] = lazy_attributes(True)
    return signal


def _within_floats(axis: Axis) -> Axis:
    if abs(axis.offset) + abs(axis.scale) * axis.size == math.inf:
        warn(f"the calibration of the axis {axis.name} exceeds the largest float, and is left out")
        return replace(axis, scale=1.0, offset=0.0, units=None)
    return axis


def dictionary_of(signal: Any) -> Tree:
    """Return the dictionary of a HyperSpy signal."""
    return {
        "data": signal.data,
        "axes": list(signal.axes_manager.as_dictionary().values()),
        "metadata": signal.metadata.as_dictionary(),
        "original_metadata": signal.original_metadata.as_dictionary(),
    }


def make_navigator(name: str, values: Array, axes: list[Axis]) -> Tree:
    """Return the picture that HyperSpy shows over the navigation axes."""
    metadata = {"General": {"title": name}, "Signal": {"quantity": name}}
    shown = [replace(axis, navigate=False) for axis in axes]
    signal = signal_dict(values.reshape(shape_of(axes)), shown, metadata, {})
    return signal | {"attributes": lazy_attributes(False)}


@dataclass(frozen=True)
class Signal:
    """A signal to be written, with its navigation axes first."""

    data: Any
    axes: list[Axis]
    metadata: Tree
    original_metadata: Tree

    @classmethod
    def from_dict(cls, signal: Tree, filename: PathLike) -> Self:
        """Check a signal dictionary, of which only ``data`` is required."""
        data = signal["data"]
        warn_of_results(signal)
        if not is_lazy(data):
            if np.ma.is_masked(data):
                raise FormatError(filename, "the format has no masks; use data.filled(value)")
            data = np.asarray(data)
        given = signal.get("axes")
        if given is None:
            given = [{"navigate": axis < data.ndim - 2} for axis in range(data.ndim)]
        if not given and data.size == 1:  # HyperSpy keeps a single value in an array of one
            data = data.reshape(())
        if len(given) != data.ndim:
            raise FormatError(filename, f"{len(given)} axes for data of {data.ndim} dimensions")
        if not data.size:
            raise FormatError(filename, "the signal holds no data")
        if any("axis" in axis or "expression" in axis for axis in given):
            cause = "the format has uniform axes only; use axis.convert_to_uniform_axis()"
            raise FormatError(filename, cause)
        axes = [Axis.from_dict(*pair) for pair in zip(given, map(int, data.shape), strict=True)]
        order = sorted(range(data.ndim), key=lambda axis: not axes[axis].navigate)
        if order != sorted(order):
            data = data.transpose(order)
        axes = assign_roles([axes[axis] for axis in order])
        # HyperSpy copies the metadata to a slice without telling a plugin.
        metadata = copy_of(signal.get("metadata") or {})
        follow_slicing(metadata, axes)
        follow_tilts(metadata, [axis.to_dict() for axis in axes])
        return cls(data, axes, metadata, signal.get("original_metadata") or {})

    @property
    def signal_dimension(self) -> int:
        """The number of axes that are not navigated."""
        return sum(not axis.navigate for axis in self.axes)

    @property
    def frames(self) -> int:
        """The number of images."""
        return math.prod(axis.size for axis in self.axes[:-2])

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The height and width of an image."""
        return self.axes[-2].size, self.axes[-1].size

    def period(self) -> float | None:
        """Return the seconds from one image to the next, if they lie along a time axis."""
        axis = self.axes[0]
        if len(self.axes) == 3 and axis.scale > 0 and units.converts(axis.units, "s"):
            return float(units.convert(axis.scale, str(axis.units), "s"))
        return None

    def starts(self) -> Array:
        """Return the seconds from the acquisition's start to each image. It needs a `period`."""
        axis = self.axes[0]
        first = float(units.convert(axis.offset, str(axis.units), "s"))
        return np.arange(axis.size) * (self.period() or 0) + first

    def exposure(self) -> float | None:
        """Return the seconds that each image was exposed, if the metadata tell."""
        exposure = get_number(self.metadata, FRAME_EXPOSURE)
        unit = str(get_item(self.metadata, f"{FRAME_EXPOSURE}_units", "s"))
        if exposure is None or not units.converts(unit, "s"):
            return None
        summed = get_number(self.metadata, SUMMED_FRAMES) or 1
        recorded = get_number(self.metadata, FRAMES)
        if get_item(self.metadata, exposures.IS_UNKNOWN) is True:
            return None
        if get_number(self.metadata, exposures.LAST_FRACTION):  # so the images differ
            return None
        # One image that is left of many frames may be one of them, or their sum.
        if recorded and (recorded % summed or (self.frames == 1 and recorded > summed)):
            return None
        return units.tidy(units.convert(exposure, unit, "s") * summed)

    def require_images(self, filename: PathLike) -> None:
        """Refuse a signal that is not an image or a stack of images."""
        if self.signal_dimension != 2:
            raise FormatError(
                filename,
                f"the format holds images, but the signal has {self.signal_dimension} signal "
                "axes; use transpose(signal_axes=2), or save as den or hspy",
            )


def warn_of_results(signal: Tree) -> None:
    """Name the decomposition and the models of a signal, which only HyperSpy's formats can hold."""
    results = signal.get("learning_results") or {}
    lost = [f"the model {name!r}" for name in signal.get("models") or {}]
    if any(value is not None and value is not False for value in results.values()):
        lost.insert(0, "the results of the decomposition")
    if lost:
        warn(f"the format cannot store {' or '.join(lost)}; save as hspy to lose nothing")
