"""From the options to the selection: the mask, the windows, and joining pixels into particles."""

import math
from dataclasses import replace

from ..events.selection import OPEN, Selection, Window
from ..events.source import EventSource, Measure, TimedEvents
from ..frames.mask import Mask, mark_listed_pixels, read_pixel_list
from ..io.errors import OptionError
from ..options.given import Options
from ..plan.plan import Setup
from ..signal import units
from ..types import ImageLike, Quantity
from .times import exact_ticks


def read_mask(given: ImageLike, shape: tuple[int, ...], setup: Setup) -> Mask:
    """Return the user's mask, for stored frames of `shape`."""
    values = read_pixel_list(given, shape)
    if values is None:
        values = setup.read_mask(given)
        if (listed := mark_listed_pixels(values, shape, "mask", given)) is not None:
            values = listed
    return Mask.of(given, values, shape)


def find_measure(source: EventSource, name: str, option: str, subject: str = "") -> Measure:
    """Return the measure that an option refers to, or explain why the file has none."""
    subject = subject or option
    if name in source.measures:
        return source.measures[name]
    if name == "energy" and "tot" in source.measures:
        raise OptionError(option, f"{subject} needs calibration=; without it, the values are ToT")
    held = "its events have no values"
    if value := source.measures.get("value"):
        held = f"its values are {value.unit or value.name}"
    raise OptionError(option, f"the file has no {name} for {subject}: {held}")


def select_events(source: EventSource, options: Options) -> Selection:
    """Return the selection without its mask, after checking it against what the events have."""
    windows = []
    cluster_windows = []
    given = {
        "value": options.value_window,
        "tot": options.tot_window,
        "energy": _in_kev(options.energy_window),
    }
    for name, window in given.items():
        if window is None:
            continue
        column = find_measure(source, name, f"{name}_window").column
        # Stored clusters are picked by their stored sums, even where their pixels are kept.
        is_for_clusters = name != "energy" if source.stores_clusters else options.clusters
        if window != OPEN and is_for_clusters:
            cluster_windows.append((column, window))
        elif window != OPEN:
            windows.append((column, window))
    if options.size_window is not None:
        if not (options.counting or options.clusters or source.stores_clusters):
            raise OptionError("size_window", "size_window needs counting=True")
        if options.size_window != OPEN:
            cluster_windows.append(("size", options.size_window))

    selection = Selection(
        counting=options.counting,
        shapes=options.shapes,
        numbering=options.clusters and not options.counting,
        cluster_windows=tuple(cluster_windows),
        windows=tuple(windows),
    )
    if isinstance(source, TimedEvents):
        return _select_times(selection, source, options)
    return selection


def _in_kev(window: tuple[Quantity | None, Quantity | None] | None) -> Window | None:
    def convert(energy: Quantity | None) -> float | None:
        if energy is None:
            return None
        return units.magnitude(energy, "keV", "energy_window", positive=False)

    if window is None:
        return None
    low, high = window
    return convert(low), convert(high)


def _select_times(selection: Selection, source: TimedEvents, options: Options) -> Selection:
    reach = math.floor(exact_ticks(options.cluster_window, source.detector, "cluster_window"))
    if reach < 0:
        cause = f"cluster_window cannot be negative, as {options.cluster_window!r} is"
        raise OptionError("cluster_window", cause)
    selection = replace(selection, reach=reach)
    low, high = options.time_window or (None, None)
    if low is not None:
        start = math.ceil(exact_ticks(low, source.detector, "time_window"))
        selection = replace(selection, start=start)
    if high is not None:
        stop = math.ceil(exact_ticks(high, source.detector, "time_window"))
        selection = replace(selection, stop=stop)
    return selection
