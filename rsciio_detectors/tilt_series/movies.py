"""The movie of one tilt, summed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from ..core.execute.signals import Delivery, make_data
from ..core.frames.sums import choose_sum_type
from ..core.io.archives import find_reading_plugin
from ..core.io.errors import FormatError, OptionError
from ..core.io.export_marks import TIFF_EXTENSIONS, read_export_marks
from ..core.io.files import extension_of
from ..core.options.given import Options
from ..core.options.option import SIGNAL, Stage, Trait
from ..core.options.table import READING
from ..core.plan.plan import Plan
from ..core.registry import Plugin
from ..core.routes.opening import plan_one
from ..core.routes.signals import make_signal
from ..core.signal.axes import Axis
from ..core.signal.metadata import get_number
from ..core.types import Array, Tree
from ..exports.reading_back import restore_export
from .series import Tilt

_MAKES_NO_SUM = Trait.COMBINES_FRAMES | Trait.CUTS_TIME | Trait.MAKES_SPECTRA


@dataclass(frozen=True)
class SummedMovie:
    """A movie whose sum is described, but not yet made."""

    lazy_sum: Any
    make_sum: Callable[[], Array]
    """It uses all threads, which one task of dask does not."""
    axes: list[Axis]
    metadata: Tree
    original_metadata: Tree
    share: float
    """The part of the movie's frames that the sum holds."""
    plan: Plan | None = None


def open_movie(tilt: Tilt, keywords: Tree) -> SummedMovie:
    """Open the movie of a tilt with the user's options."""
    assert tilt.path is not None
    plugin = find_reading_plugin(tilt.path)
    if plugin is None:
        return _open_exported_movie(tilt.path, keywords)
    plan = _plan_sum(tilt.path, plugin, keywords)
    if not plan.pixels.stored_axes[-1].units and (size := _find_pixel_size(tilt)):
        with_size = _plan_sum(tilt.path, plugin, keywords | {"pixel_size": size})
        plan = replace(with_size, load=plan.load)
    signal = make_signal(plan, Delivery.LAZY)
    if signal["data"].ndim != 2:
        raise FormatError(
            tilt.path, "each of its frames has several images; layout= assembles the chips into one"
        )
    share = math.nan
    if plan.recording.intact is None:
        share = len(plan.frames.range) / plan.frames.frame_count
    return SummedMovie(
        lazy_sum=signal["data"],
        make_sum=lambda: np.asarray(make_data(plan, Delivery.EAGER).values),
        axes=plan.pixels.axes,
        metadata=signal["metadata"],
        original_metadata=signal["original_metadata"],
        share=share,
        plan=plan,
    )


def _plan_sum(path: str, plugin: Plugin, keywords: Tree) -> Plan:
    options = Options.check(keywords | {"sum_frames": None}, plugin, SIGNAL)
    refused = options.names_with(_MAKES_NO_SUM)
    if options.view != "image":
        refused.append("view")
    if refused:
        cause = (
            f"{refused[0]} does not apply to a tilt series, which has the sum of each movie; load "
            "one movie, or convert the series into a folder for the fractions of all"
        )
        raise OptionError(refused[0], cause)
    summing = keywords | {"sum_frames": True, "chunks": None}
    with plan_one(path, Options.check(summing, plugin, SIGNAL), delivery=Delivery.LAZY) as plan:
        return plan


def _find_pixel_size(tilt: Tilt) -> str | None:
    """Return the mdoc's pixel size if it is the movie's too, and not that of a binned stack."""
    items = tilt.section.items
    spacing = get_number(items, "PixelSpacing")
    if spacing and spacing > 0 and get_number(items, "Binning") == 1:
        return f"{spacing / 10!r} nm"
    return None


def _open_exported_movie(path: str, keywords: Tree) -> SummedMovie:
    """Open fractions that were converted here. Those of other programs do not state their hand."""
    if not read_export_marks(path).is_exported:
        cause = "a tilt series needs movies in a detector format, or fractions converted from those"
        raise FormatError(path, cause)
    for name, value in keywords.items():
        is_harmless = name in READING and READING[name].stage is Stage.FILE
        if value is not None and not is_harmless:
            cause = (
                f"{name} applies only to the detector formats; give it when converting the movies"
            )
            raise OptionError(name, cause)
    api = "rsciio.tiff" if extension_of(path) in TIFF_EXTENSIONS else "rsciio.mrc"
    (signal,) = import_module(api).file_reader(path, lazy=True)
    restore_export(signal, path)
    frames = signal["data"]
    frames = frames.reshape(-1, *frames.shape[-2:])
    lazy_sum = frames.sum(0, choose_sum_type(frames.dtype, None, len(frames))).rechunk(-1)
    axes = []
    for name, axis, size in zip("yx", signal["axes"][-2:], lazy_sum.shape, strict=True):
        axes.append(replace(Axis.from_dict(axis, size), name=name, navigate=False))
    return SummedMovie(lazy_sum, lazy_sum.compute, axes, {}, {}, share=math.nan)
