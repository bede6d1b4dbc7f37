"""Making what is attached to the frames follow the options: a variance, markers, defects."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..events.source import EventSource
from ..frames.raw import RawArray
from ..frames.recording import Recording
from ..frames.source import HeldFrames
from ..frames.stack import load_stack
from ..io.errors import collecting_warnings, warn
from ..io.unread import is_lazy
from ..options.given import Options
from ..signal import attached, units
from ..signal.arrays import StoredArray, open_arrays
from ..signal.attached import DEFECTS, NOISE, VARIANCE, drop
from ..signal.axes import Axis
from ..signal.metadata import DETECTOR, NAVIGATOR, copy_of, get_item, get_number, set_item
from ..types import Array, Tree

_WINDOWS = ("value_window", "tot_window", "energy_window", "size_window", "time_window")
_CHANGING_VALUES = ("counting", "weight", "calibration", *_WINDOWS)


def with_attached(signal: Tree, recording: Recording, options: Options) -> Tree:
    """Return a finished signal whose metadata fit its data. `recording` is as the file has it."""
    metadata = copy_of(signal["metadata"])
    if options.view == "image":
        _follow_pixels(metadata, recording, options)
    lazy = is_lazy(signal["data"])
    if attached.markers_of(metadata) or get_item(metadata, NOISE):
        axes = [Axis.from_dict(axis, axis["size"]) for axis in signal["axes"]]
        _follow_noise(metadata, recording, options, lazy)
        _follow_markers(metadata, recording, options, axes)
    before = get_item(recording.metadata, NAVIGATOR)
    if before and not attached.is_made_here(before):
        now = get_item(metadata, NAVIGATOR)
        if not now or attached.is_made_here(now):
            warn("the result has left out the navigator, which would not fit the data")
    if navigator := get_item(metadata, NAVIGATOR):
        set_item(metadata, NAVIGATOR, open_arrays(navigator, False))
    signal = signal | {
        "metadata": open_arrays(metadata, lazy),
        "original_metadata": open_arrays(signal["original_metadata"], lazy),
    }
    watched = (NAVIGATOR, VARIANCE, DEFECTS, "Markers", f"{DETECTOR}.total_dose")
    if any(get_item(metadata, path) is not None for path in watched):
        signal["post_process"] = [_watch]
    return signal


def _watch(signal: Any) -> Any:
    from .in_hyperspy import watch  # only HyperSpy calls this, so it is imported already

    return watch(signal)


def _follow_pixels(metadata: Tree, recording: Recording, options: Options) -> None:
    """Give the doses and the defects in the pixels of the result."""
    area = (options.binning / options.upsampling) ** 2
    for path in (f"{DETECTOR}.total_dose", f"{DETECTOR}.dose_rate"):
        is_per_pixel = "/pixel" in str(get_item(metadata, f"{path}_units"))
        if area != 1 and is_per_pixel and (dose := get_number(metadata, path)) is not None:
            set_item(metadata, path, units.tidy(dose * area))
    defects = open_arrays(get_item(metadata, DEFECTS), False)
    if defects is None or (options.binning == options.upsampling == 1 and not recording.turn):
        return
    if not (isinstance(defects, np.ndarray) and defects.shape[1:] == (2,)):
        drop(metadata, DEFECTS, "the list of defects")
        return
    is_stored = get_item(recording.new_metadata, DEFECTS) is None
    y, x = finer_pixels(defects, options.upsampling if is_stored else 1).T
    shape = tuple(axis.size * options.upsampling for axis in recording.axes[-2:])
    if turn := recording.turn:
        moved, shape = turn.move({"y": y, "x": x}, shape), turn.result(shape, None)[0]
        y, x = moved["y"], moved["x"]
    binned = np.stack([y, x], 1) // options.binning
    inside = (binned < np.array(shape) // options.binning).all(1)
    set_item(metadata, DEFECTS, np.unique(binned[inside], axis=0).astype(np.int32))


def finer_pixels(pixels: Array, factor: int) -> Array:
    """Return the rows and columns that some pixels cover on a grid so many times as fine."""
    within = np.indices((factor, factor), pixels.dtype).reshape(2, -1).T
    finer: Array = (pixels[:, None] * factor + within).reshape(-1, 2)
    return finer


def _follow_noise(metadata: Tree, recording: Recording, options: Options, lazy: bool) -> None:
    """Sum the variance as the frames were summed, which holds for independent pixels."""
    if not get_item(metadata, NOISE):
        return
    picks_events = any(getattr(options, name) not in (None, False) for name in _CHANGING_VALUES)
    if picks_events or recording.corrections or options.upsampling > 1 or options.view != "image":
        drop(metadata, NOISE, "the noise variance")
        return
    summed = [
        get_number(tree, f"{DETECTOR}.summed_frames") or 1
        for tree in (metadata, recording.metadata)
    ]
    terms = round(summed[0] / summed[1]) * options.binning**2
    for path in (f"{NOISE}.variance", f"{NOISE}.Variance_linear_model.gain_offset"):
        if terms > 1 and (value := get_number(metadata, path)):
            if options.remainder == "keep" and (options.group_frames or options.fractions):
                drop(metadata, path, "the noise variance")
            else:
                set_item(metadata, path, value * terms)
    variance = get_item(metadata, VARIANCE)
    if variance is None or isinstance(recording.source, RawArray):
        return
    frame, values = tuple(axis.size for axis in recording.axes), get_item(variance, "data")
    shape = attached.shape_of(variance) or ()
    fits = shape[-2:] == frame and math.prod(shape[:-2]) == len(recording.source)
    if not fits or (isinstance(recording.source, EventSource) and recording.leading is None):
        drop(metadata, VARIANCE, "the noise variance")
        return
    source: Any
    if isinstance(values, StoredArray):
        source = RawArray(values.file, values.offset, values.dtype, shape).frames()
    else:
        source = HeldFrames.of(values.reshape(-1, *frame), recording.source.path)
    own: Any = {"source": source, "metadata": {}, "sidecar": None, "new_quantity": None}
    with collecting_warnings():  # the frames have given the same
        followed = load_stack(replace(recording, **own), options, lazy)
    set_item(metadata, VARIANCE, variance | {key: followed[key] for key in ("data", "axes")})


def _follow_markers(
    metadata: Tree, recording: Recording, options: Options, axes: list[Axis]
) -> None:
    """Keep the markers whose coordinates still hold. Binning and upsampling change none."""
    moving = options.pixel_size, options.beam_center, recording.turn
    have_moved = options.view != "image" or any(value is not None for value in moving)
    same_frames = recording.leading in (None, axes[: -len(recording.axes)])
    for name, marker in list(attached.markers_of(metadata).items()):
        if have_moved or (attached.marker_shape(marker) and not same_frames):
            attached.drop_from(attached.markers_of(metadata), name, f"the marker {name!r}")
