"""From ``pixel_delay`` and ``time_walk`` to events whose times are corrected."""

from typing import NamedTuple

import numpy as np

from ..events.delays.corrected import CorrectedEvents, Delays
from ..events.delays.steps import CLOCK_NS, find_steps
from ..events.detector import Detector
from ..events.source import TimedEvents
from ..frames.images import image_values
from ..io.errors import OptionError, warn
from ..options.given import Options
from ..options.option import SIGNAL, Trait
from ..signal import units
from ..types import Array, ImageLike, PintQuantity
from .selection import find_measure
from .times import take_run

_LONGEST_NS = 10**9


class Corrected(NamedTuple):
    """Events with the user's corrections, and what "auto" found, for `Load.found`."""

    source: TimedEvents
    found: dict[str, Array]


def finds_delays(options: Options) -> bool:
    """Tell whether the delays of the columns are to be found from the hits."""
    return isinstance(options.pixel_delay, str) and options.pixel_delay == "auto"


def correct_times(
    source: TimedEvents, stored: TimedEvents, run: int | None, options: Options
) -> Corrected:
    """Return a source with its times corrected. `stored` is the same before any layout."""
    detector = source.detector
    found = {}
    by_pixel = by_tot = None
    if options.pixel_delay is not None:
        places = source.locate_pixels()
        if finds_delays(options):
            by_column, undecided = _find_column_delays(take_run(stored, run))
            late = np.argwhere(by_column)
            found["pixel_delay"] = np.column_stack([late, by_column[by_column != 0]])
            found["undecided_borders"] = undecided
            places = places[: len(by_column)]  # a layout may have chips without hits
            nanoseconds = by_column[:, None, :]
        else:
            nanoseconds = _read_pixel_delays(options.pixel_delay, places.shape)
        ticks = _round_to_ticks(nanoseconds, detector)
        if ticks.any():
            by_pixel = np.zeros(np.prod(detector.shape), ticks.dtype)
            by_pixel[places] = ticks
    if options.time_walk is not None:
        find_measure(source, "tot", "time_walk")
        by_tot = _round_to_ticks(_read_time_walk(options.time_walk), detector)

    uses_times = options.use != SIGNAL or options.has(Trait.NEEDS_TIMES)
    if uses_times and (by_pixel is not None or by_tot is not None):
        source = CorrectedEvents.of(source, Delays(detector, by_pixel, by_tot))
    return Corrected(source, found)


def _read_nanoseconds(given: ImageLike, name: str) -> Array:
    if isinstance(given, PintQuantity):
        unit = f"{given.units:~C}"
        if not units.converts(unit, "ns"):
            raise OptionError(
                name, f"{name} takes times, or plain numbers of ns, not {given.units}"
            )
        values = np.asarray(given.magnitude) * units.convert(1.0, unit, "ns")
    else:
        values = image_values(given)
    if values.dtype.kind not in "iuf":
        raise OptionError(name, f"{name} takes numbers of ns, not values of type {values.dtype}")
    values = values.astype(np.float64)
    if not (np.abs(values) <= _LONGEST_NS).all():
        raise OptionError(name, f"{name} takes finite numbers of ns, of at most one second")
    return values


def _as_line(values: Array) -> Array:
    """Return a single row or column, as a text file gives it, with one axis."""
    if values.ndim == 2 and 1 in values.shape:
        return values.reshape(-1)
    return values


def _read_pixel_delays(given: ImageLike, shape: tuple[int, ...]) -> Array:
    """Return the user's ns in a form that broadcasts to `shape`, which is (chips, y, x)."""
    chips, height, width = shape
    values = _read_nanoseconds(given, "pixel_delay")
    if values.shape in ((height, width), shape):
        return values
    if values.shape == (chips, width):
        return values[:, None, :]
    if _as_line(values).shape == (width,):
        return _as_line(values)
    fitting = f"({width},) for the columns of a chip or {(height, width)} for its pixels"
    if chips > 1:
        fitting += f", or {(chips, width)} or {shape} for each of the {chips} chips"
    cause = f"pixel_delay has the shape {values.shape}; give {fitting}"
    raise OptionError("pixel_delay", cause)


def _read_time_walk(given: ImageLike) -> Array:
    values = _read_nanoseconds(given, "time_walk")
    if _as_line(values).ndim != 1 or not values.size:
        cause = (
            f"time_walk has the shape {values.shape}; give one row or one column of ns, whose "
            "entry k is for a ToT of k, counting from 0"
        )
        raise OptionError("time_walk", cause)
    return _as_line(values)


def _round_to_ticks(nanoseconds: Array, detector: Detector) -> Array:
    """Return the nearest whole ticks, in the smallest type, since each event looks one up."""
    tick = detector.tick
    ticks = np.rint(nanoseconds * float(tick.denominator) / float(tick.numerator))
    largest = int(np.abs(ticks).max())
    rounded: Array = ticks.astype(np.min_scalar_type(-largest - 1))
    return rounded


def _find_column_delays(stored: TimedEvents) -> tuple[Array, Array]:
    """Return for each chip the ns by which its columns are late, and its undecided borders."""
    steps = find_steps(stored)
    clocks = np.pad(steps.clocks.cumsum(axis=1), ((0, 0), (1, 0)))
    undecided = np.count_nonzero(~steps.is_decided, axis=1)
    for chip, of_chip in enumerate(clocks):
        if of_chip[-1] and undecided[chip]:  # the step back may lie at any of those borders
            warn(
                f'pixel_delay="auto" leaves chip {chip} uncorrected: some of its columns are '
                "late, but it has too few hits to tell which; give pixel_delay as an array"
            )
            of_chip[:] = 0
        levels, counts = np.unique(of_chip, return_counts=True)
        of_chip -= levels[counts.argmax()]
    return clocks * CLOCK_NS, undecided
