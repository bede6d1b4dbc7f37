"""From frames and what is known about them to a signal dictionary."""

import math
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any, Self

import numpy as np

from ..io import limits
from ..io.chunking import CHUNK_BYTES
from ..io.errors import FormatError, warn
from ..io.unread import UNREAD, Unread
from ..io.workers import Workers
from ..options.given import Options
from ..signal import units
from ..signal.axes import Axis, stack_axis, with_pixel_size
from ..signal.dictionary import navigator, signal_dict
from ..signal.metadata import NAVIGATOR, get_item, set_item
from ..types import Array, Tree
from .layout import frame_axes, groups_in, leading_axes, note_geometry, stack_metadata
from .ranges import rearranges
from .raw import RawArray
from .recording import Recording
from .rendering import Recipe, render, render_lazily
from .scan import arranged
from .source import FrameSource


def needs_frames(options: Options) -> bool:
    """Tell whether any option needs a raw array to be taken as a stack of images."""
    given = options.mask, options.beam_center, options.scan_step
    if any(value is not None for value in given) or rearranges(options) or options.binning > 1:
        return True
    return bool(options.view != "image")


def raw_as_frames(recording: Recording, options: Options) -> Recording:
    """Return the recording of a raw array as one of its images."""
    # A volume's pixel size also covers its z, which is no axis of a frame.
    axes = with_pixel_size(recording.axes, options.pixel_size, None)
    if sum(not axis.navigate for axis in axes) != 2:
        cause = "the frame options need a file of images; slice the signal instead"
        raise FormatError(recording.source.file.path, cause)
    source = recording.source.frames()
    return replace(recording, source=source, axes=axes[-2:], leading=axes[:-2], sidecar=None)


def load_raw(recording: Recording, options: Options, lazy: bool) -> Tree:
    """Return the signal dictionary of a whole raw array."""
    raw, axes = recording.source, with_pixel_size(recording.axes, options.pixel_size, None)
    signal_dimension = sum(not axis.navigate for axis in axes)
    if options.frame_time is not None:
        if len(axes) - signal_dimension != 1:
            raise ValueError("frame_time needs a file with one navigation axis")
        period = units.magnitude(options.frame_time, "s", "frame_time")
        axes = [stack_axis(axes[0].size, period), *axes[1:]]
    data: Any
    if lazy == UNREAD and raw.ndim >= 2 and math.prod(raw.shape[-2:]) <= limits.FRAME_SIDE**2:
        data = Unread(raw.shape, raw.dtype, partial(_images_of, raw))
    else:
        data = raw.lazy(options.chunks, signal_dimension) if lazy else raw.read(options.workers)
    if recording.sidecar is not None:
        data = recording.sidecar.in_original_type(data)
    note_geometry(recording.metadata, options)
    _mark_diffraction(recording.metadata, axes, options)
    return signal_dict(data, axes, recording.metadata, recording.original_metadata)


def _images_of(raw: RawArray, first: int, last: int, workers: Workers) -> Array:
    return replace(raw, shape=(math.prod(raw.shape[:-2]), *raw.shape[-2:]))[first:last]


@dataclass(frozen=True)
class Stack:
    """Frames and all that is to be done to them, before any is decoded."""

    source: FrameSource
    recipe: Recipe
    leading: list[Axis]
    axes: list[Axis]
    """Those of one frame."""
    metadata: Tree
    original_metadata: Tree

    @classmethod
    def of(cls, recording: Recording, options: Options) -> Self:
        """Apply the options to a source of frames."""
        source, binning = recording.source, options.binning
        groups = groups_in(recording, options, len(source))
        leading = leading_axes(recording, options, groups, len(source))
        axes = frame_axes(recording, options)
        metadata = stack_metadata(recording, options, groups, len(source), leading)
        _mark_diffraction(metadata, axes, options)
        # A mask and a gain are in stored order, so they come before the turn.
        steps = (*recording.corrections, recording.mask(options.mask), recording.turn)
        corrections = tuple(step for step in steps if step is not None)
        if binning > 1 and not corrections and (direct := source.binned(binning)):
            source, binning = direct, 1
        source = arranged(source, groups)
        recipe = Recipe.make(source, groups.per_result, corrections, binning)
        return cls(source, recipe, leading, axes, metadata, recording.original_metadata)

    def data(self, options: Options, lazy: bool, smaller: str, chunks: Any) -> Any:
        """Decode the frames, or return a dask array. `smaller` names what would make them so."""
        source, recipe = self.source, self.recipe
        shape = tuple(axis.size for axis in self.leading)
        size = math.prod((*shape, *recipe.shape)) * recipe.dtype.itemsize
        if is_too_large(size, lazy, source.path) and size > 1.01 * source.stored_bytes().sum():
            warn(
                f"the frames would take {size / 2**30:.1f} GiB, so the signal is lazy; "
                f"{smaller} makes it smaller, and with stack=True it stays lazy only by lazy=True"
            )
            lazy = True
        if not lazy:
            return render(source, recipe, options.workers).reshape(*shape, *recipe.shape)
        if lazy == UNREAD and len(recipe.shape) == 2:
            summed = math.prod(source.shape) * (recipe.summed_type.itemsize + recipe.dtype.itemsize)
            return Unread((*shape, *recipe.shape), recipe.dtype, self._rendered, summed)
        if size > CHUNK_BYTES and self.leading and not self.axes[0].navigate:
            self._add_navigator()
        return render_lazily(source, recipe, shape, chunks)

    def _rendered(self, first: int, last: int, workers: Workers) -> Array:
        return render(self.recipe.frames_of(self.source, first, last), self.recipe, workers)

    def _add_navigator(self) -> None:
        """Spare HyperSpy from decoding every frame before it shows the first."""
        activity = self.source.navigator_values()
        if activity is None or len(self.leading) > 2 or get_item(self.metadata, NAVIGATOR):
            return
        name, values = activity
        firsts = np.arange(0, len(values), self.recipe.group)
        grouped = np.add.reduceat(values, firsts, dtype=np.float64)
        set_item(self.metadata, NAVIGATOR, navigator(name, grouped, self.leading))


def load_stack(
    recording: Recording, options: Options, lazy: bool, made: Array | None = None
) -> Tree:
    """Return the signal dictionary of a source of frames. They may have been `made` already."""
    stack = Stack.of(recording, options)
    if made is None:
        data = stack.data(options, lazy, "sum_frames or group_frames", options.chunks)
    else:
        data = made.astype(stack.recipe.dtype).reshape([a.size for a in stack.leading + stack.axes])
    is_as_stored = (
        stack.recipe.group == options.repeats == options.binning == 1 and not options.fractions
    )
    if recording.sidecar and is_as_stored and not recording.new_quantity:
        data = recording.sidecar.in_original_type(data)
    return signal_dict(data, stack.leading + stack.axes, stack.metadata, stack.original_metadata)


def is_too_large(size: int, lazy: bool, path: str) -> bool:
    """Tell whether a decoded result of `size` bytes has to be lazy although that was not asked."""
    limits.require_at_most(size, limits.RESULT_BYTES, "the decoded size in bytes", path)
    return not lazy and size > limits.EAGER_BYTES


def _mark_diffraction(metadata: Tree, axes: list[Axis], options: Options) -> None:
    """Make patterns load as pyxem's class. Without pyxem, HyperSpy would warn of the name."""
    if options.pixel_size is None or get_item(metadata, "Signal.signal_type"):
        return
    are_images = sum(not axis.navigate for axis in axes) == 2
    if are_images and units.is_of_diffraction(axes[-1].units) and find_spec("pyxem"):
        set_item(metadata, "Signal.signal_type", "diffraction")
