"""Reading Timepix3 hits as an image, a series of frames, a scan or spectra."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, Unpack

import numpy as np

from ...core.events.selection import Sieve
from ...core.events.timing import Timing, cut_into_frames
from ...core.frames.source import HeldFrames
from ...core.frames.stack import Stack, load_stack
from ...core.frames.sums import type_holding
from ...core.io.errors import one_warning
from ...core.io.workers import Workers
from ...core.options.given import FrameKeywords, FrameOptions, one_of
from ...core.signal import units
from ...core.signal.axes import stack_axis
from ...core.signal.metadata import DETECTOR, set_item, set_quantity
from ...core.types import Array, PathLike, Quantity, Tree
from ...core.views.spectra import VIEWS, Bins, load_spectra
from ..pixet.metadata import ENERGY, LENGTH_UNIT, pixel_axes
from .acquisition import Acquisition
from .clock import NS_PER_TICK
from .source import Hits

_QUANTITIES = {None: "Counts", "tot": "ToT", "energy": ENERGY}


@one_warning
def file_reader(
    filename: PathLike,
    lazy: bool = False,
    *,
    view: Literal["image", "spectrum", "spectrum_image"] = "image",
    weight: Literal["tot", "energy"] | None = None,
    bin_width: Quantity = None,
    time_offset: Quantity = None,
    flyback_time: Quantity = None,
    counting: bool = False,
    cluster_window: Quantity = "200 ns",
    time_window: tuple[Quantity, Quantity] | None = None,
    tot_window: tuple[Any, Any] | None = None,
    energy_window: tuple[Quantity, Quantity] | None = None,
    size_window: tuple[Any, Any] | None = None,
    calibration: PathLike | None = None,
    layout: PathLike | None = None,
    mask: Any = None,
    run: int | None = None,
    rollover: bool | int | None = None,
    **options: Unpack[FrameKeywords],
) -> list[Tree]:
    """Read a t3pa, t3p or t3r file, and its info file.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    lazy : bool, default False
        Return a dask array. The file is still surveyed, to learn where each time lies.
    view : {"image", "spectrum", "spectrum_image"}, default "image"
        An image, or with ``frame_time`` frames; one spectrum; or a spectrum for each pixel.
        Spectra are over energy with a calibration, and otherwise over ToT.
    weight : {"tot", "energy"}, optional
        Sum this in an image, instead of counting.
    bin_width : str, pint.Quantity or int, optional
        The width of a spectrum's bins: by default 1 keV, or one count of ToT.
    time_offset : str or pint.Quantity, optional
        When the first frame begins, after the start of the acquisition.
    flyback_time : str or pint.Quantity, optional
        The pause after each line of a scan. Hits in it are left out.
    counting : bool, default False
        Join hits into particles, each of which counts once at its weighted centroid.
    cluster_window : str or pint.Quantity, default "200 ns"
        The longest time between neighbouring hits of one particle.
    time_window, tot_window, energy_window, size_window : tuple, optional
        Keep the hits, or if counting the particles, from the first value up to but without the
        second. None leaves an end open.
    calibration : str or pathlib.Path, optional
        The device's XML, or a folder of the four matrices.
    layout : str or pathlib.Path, optional
        The device's XML, to assemble several chips. By default it is that of ``calibration``.
    mask : str, pathlib.Path or array, optional
        Pixels to leave out: those that are True, or 0 in a mask matrix or bpc.
    run : int, optional
        One of several appended acquisitions, counting from 0.
    rollover : bool or int, optional
        Whether to unwrap the ToA, or its period in ticks. By default it is unwrapped where the
        device or the form of the file tells the period.
    **options
        The common options of docs/options.md. ``frame_time`` cuts the hits into frames.

    Returns
    -------
    list of dict
        One signal dictionary.
    """
    common = FrameOptions.parse(options)
    _check(view, weight, bin_width, calibration)
    sieve = Sieve.parse(
        calibration is not None,
        counting=counting,
        cluster_window=cluster_window,
        time_window=time_window,
        tot_window=tot_window,
        energy_window=energy_window,
        size_window=size_window,
    )
    timing = None
    if common.frame_time is not None:
        timing = Timing.parse(common, time_offset, flyback_time)
    elif time_offset is not None or flyback_time is not None or common.navigation_shape:
        raise ValueError("time_offset, flyback_time and navigation_shape need frame_time")
    timed = sieve.needs_times or timing is not None
    is_surveyed = (
        view == "image" and not timed and sieve.keeps_all and weight != "energy" and run is None
    )
    purpose: Any = "times" if timed else "hits"
    if is_surveyed:
        purpose = "tot image" if weight else "image"
    opened = Acquisition.open(
        filename,
        common,
        purpose=purpose,
        calibration=calibration,
        layout=layout,
        mask=mask,
        run=run,
    )
    if timing is not None or time_window is not None:
        opened.require_one_clock(run)
    hits = opened.select(run, rollover if timed else False, common)
    set_item(opened.metadata, "Signal.quantity", _QUANTITIES[weight])
    trees = opened.metadata, opened.original_metadata
    if view != "image":
        column = "tot" if calibration is None else "energy"
        bins = Bins.make(
            column == "energy", bin_width, dict(sieve.windows).get(column, (None, None))
        )
        samples = _Samples(hits, sieve, column)
        return [load_spectra(view, samples, bins, hits.shape, str(filename), trees, common, lazy)]

    fields: Any = {"axes": pixel_axes(hits.shape), "length_unit": LENGTH_UNIT}
    fields |= {"metadata": opened.metadata, "original_metadata": opened.original_metadata}
    if timing is None:
        image = (
            opened.surveyed_image() if is_surveyed else _image(hits, sieve, weight, common.workers)
        )
        if weight != "energy":
            image = image.astype(type_holding(np.uint32, int(image.max()), 1))
        return [
            load_stack(Stack(source=HeldFrames.of(image[None], filename), **fields), common, lazy)
        ]

    source = cut_into_frames(hits, sieve, weight, timing, opened.survey.fault, common)
    period, offset = (
        float(ticks * NS_PER_TICK / 10**9) for ticks in (timing.period, timing.offset)
    )
    for name, count in (("exposure_per_frame", 1), ("integration_time", len(source))):
        set_quantity(opened.metadata, f"{DETECTOR}.{name}", units.tidy(period * count), "s")
    set_item(opened.metadata, f"{DETECTOR}.frames", len(source))
    leading = [stack_axis(len(source), period, offset)] * (len(source) > 1)
    stack = Stack(source=source, leading=None if common.navigation_shape else leading, **fields)
    return [load_stack(stack, replace(common, frame_time=None), lazy)]


def _check(view: str, weight: str | None, bin_width: Quantity, calibration: Any) -> None:
    one_of(view, VIEWS, "view")
    one_of(weight, tuple(_QUANTITIES), "weight")
    if weight == "energy" and calibration is None:
        raise ValueError('weight="energy" needs calibration=')
    if (weight if view != "image" else bin_width) is not None:
        raise ValueError("weight applies to images, and bin_width to spectra")


@dataclass(frozen=True)
class _Samples:
    hits: Hits
    sieve: Sieve
    column: str

    def __call__(self, workers: Workers) -> Iterator[tuple[Array, Array]]:
        for events in self.sieve.pieces(self.hits, workers):
            yield self.hits.places(events), events[self.column]


def _image(hits: Hits, sieve: Sieve, weight: str | None, workers: Workers) -> Array:
    image = np.zeros(hits.shape, np.float64 if weight == "energy" else np.int64)
    for events in sieve.pieces(hits, workers):
        values = events[weight].astype(image.dtype) if weight else 1
        np.add.at(image.reshape(-1), hits.places(events), values)
    return image
