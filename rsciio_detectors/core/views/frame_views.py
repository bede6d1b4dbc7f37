"""The views of each frame: virtual images, the centre of mass, radial profiles and spectra."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ..events.source import Wanted
from ..frames.corrections import Correction
from ..frames.images import image_values
from ..frames.layout import pixel_sizes
from ..frames.mask import Mask
from ..frames.recording import Recording
from ..frames.source import FrameSource, Pixels
from ..frames.sums import add_grouped, add_into
from ..options.given import Options
from ..signal import units
from ..signal.axes import Axis
from ..signal.dictionary import signal_dict
from ..signal.metadata import VIEW, get_item, set_item, storable, without_navigator
from ..types import Array, Columns, Tree
from .geometry import Geometry, is_quantity, is_ring
from .image import Image
from .projections import Histogram, Moments, Projection, Virtual, radial_bins
from .spectra import Bins


@dataclass(frozen=True)
class FrameView:
    """A view with all that it needs: a `View` of events, which can also reduce dense frames."""

    name: str
    geometry: Geometry
    projection: Projection
    corrections: tuple[Correction, ...]
    axis: Axis | None
    """That of a profile or a spectrum."""
    image: Image | None = None
    """Where events land, and what they weigh."""
    bins: Bins | None = None
    first_bin: int = 0

    @classmethod
    def of(
        cls,
        recording: Recording,
        options: Options,
        mask: Mask | None,
        image: Image | None,
        spectrum: tuple[Bins, int, int] | None = None,
    ) -> "FrameView":
        """Make the view that the options name. A `spectrum` is its bins, the first and how many."""
        geometry, name = Geometry.of(recording, options), options.view
        detectors = geometry.detectors(options.detector, mask)
        dtype = image.dtype if image else recording.source.dtype
        if dtype.kind == "c":
            raise ValueError(f"the view {name} needs real numbers")
        for correction in recording.corrections:
            dtype = np.dtype(correction.result(geometry.shape, dtype)[1])

        def view(projection: Projection, axis: Axis | None = None) -> "FrameView":
            return cls(name, geometry, projection, recording.corrections, axis, image)

        if name == "virtual":
            return view(Virtual(detectors, dtype))
        if name == "center_of_mass":
            return view(Moments(detectors, geometry))
        if spectrum:
            bins, first, count = spectrum
            made = view(Histogram(detectors, count, dtype, None), bins.axis(first, count))
            return replace(made, bins=bins, first_bin=first)
        given = 1 if options.bin_width is None else options.bin_width
        width, scale, unit = geometry.in_pixels(given, "bin_width"), 1.0, "px"
        if sizes := pixel_sizes(options):
            scale, _, unit = sizes
        elif is_quantity(given):
            scale, unit = abs(geometry.axes[-1].scale), str(geometry.axes[-1].units)
        places = radial_bins(geometry, width, unit != "px")
        step, count = units.tidy(width * scale), int(places.max()) + 1
        axis = Axis("r", count, step, step / 2, unit, is_binned=True)
        return view(Histogram(detectors, count, dtype, places), axis)

    @property
    def shape(self) -> tuple[int, ...]:
        """The detectors, and the sums of each."""
        return self.projection.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """A type that holds any sum."""
        return self.projection.dtype

    @property
    def wanted(self) -> Wanted:
        """The columns that it needs."""
        assert self.image is not None
        return self.image.wanted | ({self.bins.measure.column} if self.bins else set())

    def add(self, out: Array, slots: Array, events: Columns) -> None:
        """Add each event into the sums of its frame."""
        assert self.image is not None
        pixels = self.image.pixels(slots, events)
        if self.bins and isinstance(self.projection, Histogram):
            bins = self.bins.of(events[self.bins.measure.column]) - self.first_bin
            # A value on the edge of a window may round into the next bin.
            self.projection.add_pixels(out, pixels, bins.clip(0, self.shape[1] - 1))
        else:
            self.add_pixels(out, pixels)

    def add_pixels(self, out: Array, pixels: Pixels) -> None:
        """Add listed pixels into the sums of their frames."""
        for correction in self.corrections:
            pixels = correction.on_pixels(pixels, self.geometry.shape)
        if pixels.values is not None:  # which also spares compiling each kernel for every type
            pixels = pixels._replace(values=np.require(pixels.values, self.dtype, ["C", "W"]))
        self.projection.add_pixels(out, pixels)

    def of_frames(self, frames: Array) -> Array:
        """Return the sums of dense frames."""
        for correction in self.corrections:
            frames = correction(frames)
        return self.projection.of_frames(frames)

    def signal(
        self, sums: Any, leading: list[Axis], recording: Recording, options: Options
    ) -> Tree:
        """Return the signal dictionary of the sums, which have the axes `leading` and `shape`."""
        metadata, several = recording.metadata, isinstance(options.detector, Mapping)
        first = [Axis("detector", self.shape[0], navigate=True)] if several else []
        data = np.moveaxis(sums, -2, 0) if several else sums[..., 0, :]
        # A scan is the picture itself, unless each of its positions has a curve.
        shown = [replace(axis, navigate=k < len(leading) - 2) for k, axis in enumerate(leading)]
        if self.axis:
            axes = [*first, *leading, self.axis]
        elif self.name == "virtual":
            axes = [*first, *shown] or [Axis("frame", 1)]
            data = data[..., 0] if first or shown else data
        else:
            sizes = pixel_sizes(options) or (1.0, 1.0, "px")
            data = self._centres(data, (sizes[1], sizes[0]), len(first))
            axes = [*first, Axis("component", 2, navigate=True), *shown]
            set_item(metadata, "Signal.quantity", f"Centre of mass ({sizes[2]})")
        if self.bins:
            set_item(metadata, "Signal.quantity", "Counts")
        if several or not self.axis:
            metadata = without_navigator(metadata)
        y, x = self.geometry.centre
        set_item(
            metadata, VIEW, {"name": self.name, "beam_center": [x, y], "beam_center_units": "px"}
        )
        if options.detector is not None:
            set_item(metadata, f"{VIEW}.detector", _storable_detector(options.detector))
        if several:
            set_item(
                metadata, f"{VIEW}.detector_names", list(get_item(metadata, f"{VIEW}.detector"))
            )
        set_item(metadata, "Signal.signal_type", "")  # that of the frames no longer fits
        data = data if hasattr(data, "dask") else np.ascontiguousarray(data)
        return signal_dict(data, axes, metadata, recording.original_metadata)

    def _centres(self, moments: Any, sizes: tuple[float, float], axis: int) -> Any:
        """Return x and y from the beam along an axis, as the turned frames have them."""
        geometry, weight = self.geometry, moments[..., 0]
        weight, found = np.where(weight == 0, np.nan, weight), []
        for k, size in enumerate(sizes):
            centres = moments[..., 1 + k] / weight
            centres -= geometry.centre[k]
            centres *= -size if geometry.is_reversed(k) else size
            found.append(centres)
        return np.stack(found if geometry.turn.transposed else found[::-1], axis)


def _storable_detector(given: Any) -> Any:
    if isinstance(given, Mapping):
        return storable({str(name): _storable_detector(each) for name, each in given.items()})
    if not is_ring(given):
        return np.array(image_values(given))
    ends = [0 if given[0] is None else given[0], np.inf if given[1] is None else given[1]]
    if not any(map(is_quantity, ends)) and not any(isinstance(end, str) for end in ends):
        return [float(getattr(end, "magnitude", end)) for end in ends]
    parts = (
        (end, "px") if isinstance(end, Real) else units.split(end, "detector", "px") for end in ends
    )
    return [f"{value:.15g} {unit}" for value, unit in parts]


@dataclass(frozen=True, kw_only=True, eq=False)
class ReducedFrames(FrameSource):
    """The view of each frame of a source that is not one of events."""

    frames: FrameSource
    shared: FrameView

    @classmethod
    def of(cls, frames: FrameSource, view: FrameView) -> Self:
        """Return the source of the view's sums."""
        return cls(
            path=frames.path,
            index=frames.index,
            shape=view.shape,
            dtype=view.dtype,
            shared=view,
            frames=frames,
        )

    def take(self, rows: Any) -> Self:
        frames = self.frames.take(rows)
        return replace(self, frames=frames, index=frames.index)

    def stored_bytes(self) -> Array:
        return self.frames.stored_bytes()

    def costs(self) -> Array:
        return self.frames.costs()

    def navigator_values(self) -> tuple[str, Array] | None:
        return self.frames.navigator_values()

    def add_to(self, out: Array, slots: Array) -> None:
        out, slots = out[slots[0] : slots[-1] + 1], slots - slots[0]
        if self.frames.is_sparse:
            for pixels in self.frames.listed(slots):
                self.shared.add_pixels(out, pixels)
            return
        sums = self.shared.of_frames(self.frames.dense())
        if np.array_equal(slots, np.arange(len(out))):
            add_into(out, sums)
        else:
            add_grouped(out, slots, sums)
