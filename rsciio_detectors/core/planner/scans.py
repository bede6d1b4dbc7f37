"""From the options to a scan: its size, its flyback, its order, and what a short file lacks."""

import math
import os
from dataclasses import replace

import numpy as np

from ..frames.images import image_values
from ..io import limits
from ..io.errors import SALVAGED, OptionError, unusable_option, warn, wrong_value
from ..io.files import extension_of
from ..maps.frame_map import FrameMap
from ..options.given import Options
from ..types import Array, ImageLike


def count_frames_in_line(options: Options) -> int:
    """Return how many frames a line of the scan has, without its flyback."""
    assert options.navigation_shape
    if options.navigation_shape[0] == -1:
        cause = "the length of a line cannot be found from the file; give it, as in (256, -1)"
        raise OptionError("navigation_shape", f"navigation_shape=(-1,) has no lines, and {cause}")
    return options.navigation_shape[0] * (options.group_frames or 1)


def count_frames_of_scan(scan: tuple[int, ...], size: int, options: Options) -> int:
    """Return the frames from a scan's first to its last, with `size` of them at each position."""
    lines = math.prod(scan[1:]) * options.repeats
    return lines * scan[0] * size + (lines - 1) * (options.flyback_frames or 0)


def lay_out_scan(frames: FrameMap, options: Options) -> FrameMap:
    """Return the map of a scan, given one that has all picked frames in groups."""
    assert options.navigation_shape
    frames = replace(frames, scan=options.navigation_shape, flyback=options.flyback_frames or 0)
    may_be_truncated = options.salvage and frames.stop == frames.frame_count
    keeps_short_group = options.remainder != "drop" and options.repeats == 1
    positions, rest = divmod(frames.used_count, frames.size)
    if rest and keeps_short_group:
        positions += 1
    scan = frames.scan
    if scan[-1] == -1:
        scan = _find_last_size(scan, positions, may_be_truncated, options)

    available = len(frames.range)
    needed = count_frames_of_scan(scan, frames.size, options)
    if positions >= math.prod(scan) * options.repeats:
        if available > needed + frames.flyback:
            beyond = available - needed - frames.flyback
            warn(f"dropped the last {beyond} frames, which lie beyond navigation_shape")
        needed = min(needed, available)
    elif may_be_truncated and needed <= limits.FRAMES_OF_HITS:
        warn(
            f"{SALVAGED} {available} of the scan's {needed} frames; the rest are empty, and "
            "metadata.Acquisition_instrument.Scan.unfinished_positions lists their positions"
        )
    else:
        cause = f"navigation_shape={scan} needs {needed} frames, but there are {available}"
        advice = suggest_scan(scan, positions, options)
        raise OptionError("navigation_shape", f"{cause}; {advice}")
    order = _read_order(options.scan_order, scan)
    return replace(frames, stop=frames.start + needed, scan=scan, order=order)


def _find_last_size(
    scan: tuple[int, ...], positions: int, may_be_truncated: bool, options: Options
) -> tuple[int, ...]:
    """Return a scan's shape with its -1 replaced by what the file's `positions` fill."""
    whole, rest = divmod(positions, math.prod(scan[:-1]))
    if rest and may_be_truncated:
        whole += 1
    if options.repeats > 1 and (options.salvage or whole % options.repeats):
        cause = f"the file does not show where each of the {options.repeats} repeats ends"
        raise OptionError("navigation_shape", f"{cause}; give navigation_shape without -1")
    return (*scan[:-1], max(1, whole // options.repeats))


def suggest_scan(scan: tuple[int, ...], positions: int, options: Options) -> str:
    """Say what would fit a file that has only `positions` groups of frames."""
    if passes := positions // math.prod(scan):
        return f"repeats={passes} would fit"
    if positions < options.repeats:
        return f"without repeats, a scan of {positions} positions would fit"
    positions //= options.repeats
    if lines := positions // math.prod(scan[:-1]):
        return f"navigation_shape={(*scan[:-1], lines)} would fit"
    return f"a scan of {positions} positions would fit"


def _read_order(given: ImageLike | None, scan: tuple[int, ...]) -> Array | None:
    """Return the flat index of each position in the order of the visits."""
    if given is None:
        return None
    count = math.prod(scan)
    if isinstance(given, str) and given == "serpentine":
        lines = np.arange(count).reshape(-1, (*scan, 1)[1], scan[0])
        lines[:, 1::2] = lines[:, 1::2, ::-1].copy()
        return lines.reshape(-1)
    if isinstance(given, str) and not extension_of(given) and not os.path.exists(given):
        raise wrong_value("scan_order", '"serpentine", an array or a file', given)
    order = image_values(given).reshape(-1)
    if fault := _find_fault_of_order(order, count):
        wanted = f"each whole number from 0 to {count - 1} once, as y * {scan[0]} + x"
        cause = f"scan_order {fault}; navigation_shape={scan} needs {wanted}"
        raise unusable_option("scan_order", given, cause)
    return order.astype(np.int64)


def _find_fault_of_order(order: Array, count: int) -> str | None:
    if len(order) != count:
        return f"has {len(order)} entries and not {count}"
    is_position = np.isin(order, np.arange(count))
    if not is_position.all():
        if order.min() == 1 and order.max() == count:
            return "counts from 1"
        entry = int(is_position.argmin())
        return f"has {order[entry]} as its entry {entry}"
    visits = np.bincount(order.astype(np.int64), minlength=count)
    if visits.all():
        return None
    return f"repeats position {visits.argmax()} and misses position {visits.argmin()}"
