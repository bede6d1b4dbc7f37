"""From a plan to the data of a signal: in memory, lazy, or as a stream of images."""

import math
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..events.source import TimedEvents
from ..io import limits
from ..io.chunking import CHUNK_BYTES, navigation_chunks
from ..io.errors import warn
from ..io.image_stream import ImageStream
from ..io.raw_array import RawArray
from ..io.workers import Workers
from ..options.kinds import Chunks
from ..plan.plan import Plan
from ..types import Array
from ..views.frame_views import FrameView
from ..views.maps import MapView
from ..views.spectra import BinRange, Spectra
from .dense import make_array, make_dask_array, make_image_stream
from .images import Images, prepare_images
from .maps import MapSpectra
from .spectra import make_spectrum, prepare_spectrum_image
from .timed_sums import TimedSums


class Delivery(Enum):
    """The form in which the data of a signal are wanted."""

    EAGER = auto()
    """A NumPy array, unless the result is too large for that."""
    LAZY = auto()
    """A dask array."""
    SLABS = auto()
    """A dask array that a writer is about to compute, so a small one may be computed already."""
    STREAM = auto()
    """An `ImageStream` if the result is one of images, and otherwise as for `SLABS`."""


class Data(NamedTuple):
    """The data of a signal, and what only making them could tell."""

    values: Any
    bins: BinRange | None = None
    """Those of a spectrum."""
    navigator: tuple[str, Array] | None = None
    """The name and values of a picture that spares HyperSpy from summing a large lazy result."""


def make_data(plan: Plan, delivery: Delivery) -> Data:
    """Return the data of a plan's signal."""
    if isinstance(plan.view, FrameView):
        return _make_view(plan, plan.view, lazy=delivery is not Delivery.EAGER)
    if isinstance(plan.view, Spectra):
        return _make_spectra(plan, plan.view, lazy=delivery is not Delivery.EAGER)
    if isinstance(plan.view, MapView):
        data = Data(_make_map(plan, plan.view, lazy=delivery is not Delivery.EAGER))
        if plan.view.summed:
            return data
    elif isinstance(plan.source, RawArray):
        data = Data(_read_raw(plan, plan.source, delivery))
    else:
        data = _make_frames(plan, delivery)
    sidecar = plan.recording.sidecar
    has_stored_values = plan.frames.most_per_image == plan.pixels.binning == 1 and not plan.quantity
    if sidecar and has_stored_values:
        return data._replace(values=sidecar.restore_type(data.values))
    return data


def _make_map(plan: Plan, view: MapView, lazy: bool) -> Any:
    spectra = MapSpectra.of(plan, view)
    if view.summed and lazy:
        return spectra.make_dask_sum(plan.workers)
    if view.summed:
        return spectra.sum_spectra(plan.workers)
    shape = spectra.shape[2 - view.dimensions :]
    if lazy:
        return spectra.make_dask_array(plan.chunks, shape)
    return spectra.make_array(plan.workers).reshape(shape)


def _read_raw(plan: Plan, raw: RawArray, delivery: Delivery) -> Any:
    if delivery is Delivery.EAGER:
        return raw.read(plan.workers)
    has_images = raw.ndim >= 2 and math.prod(raw.shape[-2:]) <= limits.FRAME_SIDE**2
    if delivery is Delivery.STREAM and has_images:
        stack = replace(raw, shape=(math.prod(raw.shape[:-2]), *raw.shape[-2:]))
        return ImageStream(raw.shape, raw.dtype, partial(_read_images, stack))
    return raw.to_dask(plan.chunks, frame_dimensions=len(plan.pixels.stored_axes))


def _read_images(stack: RawArray, first: int, last: int, workers: Workers) -> Array:
    return stack[first:last]


def _make_frames(plan: Plan, delivery: Delivery) -> Data:
    if plan.frames.timing:  # finding their type takes memory, so a byte a pixel is tried first
        *chips, height, width = plan.pixels.grid
        binning = plan.pixels.binning
        pixel_count = math.prod((*chips, height // binning, width // binning))
        limits.require_possible_result(plan.frames.image_count * pixel_count, plan.source.path)
    images = prepare_images(plan)
    if plan.fused and plan.frames.timing:
        return Data(plan.fused.sums.astype(images.dtype).reshape(images.shape))
    limits.require_possible_result(images.nbytes, images.source.path)
    if delivery is Delivery.EAGER and not _must_be_lazy(images, "sum_frames or group_frames"):
        return Data(make_array(images, plan.workers))
    if delivery is Delivery.STREAM and len(images.finishing.shape) == 2:
        return Data(make_image_stream(images))
    navigator = None
    if len(images.finishing.shape) == 2:  # chips would be a further axis to navigate
        navigator = _find_navigator(images)
    return Data(make_dask_array(images, plan.chunks), navigator=navigator)


def _must_be_lazy(images: Images, remedy: str) -> bool:
    """Tell whether decoding expands the frames too much for memory, and warn if so."""
    if images.nbytes <= limits.EAGER_BYTES:
        return False
    stored = images.frames.sum_over_images(images.source.stored_bytes()).sum()
    if images.nbytes <= 1.01 * stored:  # whoever opens such a file knows its size
        return False
    warn(
        f"the frames would take {images.nbytes / 2**30:.1f} GiB, so the signal is lazy; "
        f"{remedy} makes it smaller; with stack=True, give lazy=True to keep it lazy"
    )
    return True


def _find_navigator(images: Images) -> tuple[str, Array] | None:
    if images.nbytes <= CHUNK_BYTES or len(images.frames.shape) not in (1, 2):
        return None
    figure = images.source.navigator_values()
    if figure is None:
        return None
    name, values = figure
    return name, images.frames.sum_over_images(values)


def _make_view(plan: Plan, view: FrameView, lazy: bool) -> Data:
    scan = plan.frames.shape
    shape = (*scan, *view.shape)
    size = math.prod(shape) * view.dtype.itemsize
    limits.require_possible_result(size, plan.source.path)
    navigator = None
    sums: Any
    is_eager = size <= limits.EAGER_BYTES and not lazy
    is_summed_at_once = plan.frames.timing is None or plan.fused is not None or is_eager
    if isinstance(plan.source, TimedEvents) and is_summed_at_once:
        sums = _sum_timed_view(plan, plan.source, view).reshape(shape)
        if lazy:
            import dask.array as da

            sums = da.from_array(sums)
    else:
        images = prepare_images(plan)
        remedy = "binning" if view.name == "profile" else "a larger bin_width"
        if lazy or _must_be_lazy(images, remedy):
            sums = make_dask_array(images, _chunks_over_scan(images, plan.chunks))
            navigator = _find_navigator(images)
        else:
            sums = make_array(images, plan.workers)

    values = view.finish(sums)
    if not hasattr(values, "dask"):
        return Data(np.ascontiguousarray(values))
    if plan.chunks != "auto" and not _are_for_scan(plan.chunks, scan):
        values = values.rechunk(plan.chunks)
    if view.has_named_detectors or view.axis is None:  # the scan is then not what is navigated
        navigator = None
    return Data(values, navigator=navigator)


def _sum_timed_view(plan: Plan, events: TimedEvents, view: FrameView) -> Array:
    if plan.fused:
        return plan.fused.sums
    return TimedSums(view, plan.frames).run(events, plan.selection, plan.workers)


def _are_for_scan(chunks: Chunks, scan: tuple[int, ...]) -> bool:
    return isinstance(chunks, tuple | list) and len(chunks) == len(scan)


def _chunks_over_scan(images: Images, chunks: Chunks) -> Chunks:
    """Return chunks over the scan. A view is small, so they go by what has to be read for it."""
    scan = images.frames.shape
    if _are_for_scan(chunks, scan):
        return chunks
    read_bytes = math.ceil(images.costs().sum() / math.prod(scan))
    result_bytes = images.nbytes // math.prod(scan)
    as_bytes = (max(read_bytes, result_bytes),)
    return navigation_chunks("auto", scan, as_bytes, np.dtype(np.uint8))[:-1]


def _make_spectra(plan: Plan, view: Spectra, lazy: bool) -> Data:
    spectrum = make_spectrum(plan, view)
    if not view.per_pixel:
        if not lazy:
            return Data(spectrum.counts, spectrum.bins)
        import dask.array as da

        return Data(da.from_array(spectrum.counts, plan.chunks), spectrum.bins)

    spectra = prepare_spectrum_image(plan, view, spectrum)
    limits.require_possible_result(spectra.nbytes, plan.source.path)
    if not lazy:
        if spectra.nbytes <= limits.EAGER_BYTES:
            return Data(spectra.make_array(plan.workers), spectrum.bins)
        warn(
            f"the spectra would take {spectra.nbytes / 2**30:.1f} GiB, so the signal is lazy; "
            "a window, bin_width or binning makes it smaller"
        )
    navigator = None
    if spectrum.per_pixel.ndim == 2:
        navigator = ("Counts", spectrum.per_pixel)
    return Data(spectra.make_dask_array(plan.chunks), spectrum.bins, navigator)
