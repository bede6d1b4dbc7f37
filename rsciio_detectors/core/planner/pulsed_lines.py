"""``frame_time="auto"``: a scan whose lines each last as long as a pulse."""

from fractions import Fraction

import numpy as np

from ..events.source import TimedEvents
from ..events.times.timing import Pulsed
from ..events.times.triggers import Edge
from ..io.errors import OptionError, warn
from ..options.given import Options
from .scans import count_frames_in_line

_MOST_UNEVEN = 20
"""A pulse that is this many times shorter than another is hardly a line of the same scan."""


def time_by_pulses(source: TimedEvents, edge: Edge, offset: Fraction, options: Options) -> Pulsed:
    """Return the timing of such a scan, and warn of pulses that are no good as lines."""
    timing = Pulsed(offset, count_frames_in_line(options), edge)
    microseconds_per_step = float(source.detector.tick / edge.steps_per_tick) / 1000
    if edge.ends is None or not timing.widths.any():
        cause = (
            f'frame_time="auto" needs the opposite edge of {options.trigger} to end each line, '
            "and the file has none; give the dwell time as frame_time"
        )
        if len(edge.times) > 1:
            longest = np.diff(edge.times).min() * microseconds_per_step / timing.line
            cause += f", of which up to {longest:.6g} us would fit between the triggers"
        raise OptionError("frame_time", cause, source.path)

    endless = edge.numbers[timing.widths == 0]
    if len(endless):
        warn(
            f"the opposite edge is missing for {len(endless)} lines, of which the first is number "
            f"{endless[0]}; their length is not known, so their hits are left out"
        )
    widths = timing.widths[timing.widths > 0] * microseconds_per_step
    if widths.min() * _MOST_UNEVEN < widths.max():
        warn(
            f"the lines last from {widths.min():.3g} us to {widths.max():.3g} us; if the short "
            "pulses are ringing, trigger_holdoff ignores them"
        )
    return timing
