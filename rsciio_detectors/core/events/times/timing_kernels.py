"""The kernels that assign events to frames and to triggers by their time."""

from ...jit import U, Word, inlined, kernel
from ...types import Array

_SEARCH, _NO_EDGE = -2, 2**63 - 1


@kernel
def _last_begun(starts: Array, row: int, tick: int) -> int:
    """Return the last frame from `row` on that has begun by `tick`, by steps that double."""
    step = 1
    while row + step < len(starts) and starts[row + step] <= tick:
        row, step = row + step, 2 * step
    while step > 1:
        step //= 2
        if row + step < len(starts) and starts[row + step] <= tick:
            row += step
    return row


@kernel
def _slot(starts: Array, stops: Array, slots: Array, row: int, tick: int) -> Word:
    """Return the slot of a tick, given the last frame that has begun by then."""
    return slots[row] if starts[row] <= tick < stops[row] else -1


@kernel
def _next_edge(starts: Array, stops: Array, row: int, tick: int) -> Word:
    """Return the first start or end of a frame after a tick, given the same."""
    if tick < starts[row]:
        return starts[row]
    if tick < stops[row]:
        return stops[row]
    return starts[row + 1] if row + 1 < len(starts) else _NO_EDGE


@kernel
def assign(
    ticks: Array,
    low: int,
    high: int,
    starts: Array,
    stops: Array,
    slots: Array,
    guide: Array,
    found: Array,
) -> None:
    """Write the slot of each tick's frame to `found`, or -1 for a tick that lies in no frame.

    The ticks reach from `low` to `high`. There is at least one frame, and none overlap. Time is
    divided into equal stretches, each shorter than a frame. `guide` is room for four numbers about
    each: the slots before and after its one edge, that edge, and the frame to search from if it
    has more edges.
    """
    row = _last_begun(starts, 0, low)
    stretches = min(len(guide) // 4, 3 * (_last_begun(starts, row, high) - row + 1))
    shift = 0
    while (high - low) >> shift >= stretches:
        shift += 1
    for stretch in range(((high - low) >> shift) + 1):
        begin, at = low + (stretch << shift), 4 * stretch
        last = begin + min(high - begin, (1 << shift) - 1)
        row = guide[at + 3] = _last_begun(starts, row, begin)
        guide[at] = guide[at + 1] = _slot(starts, stops, slots, row, begin)
        edge = guide[at + 2] = _next_edge(starts, stops, row, begin)
        if edge <= last:
            row = _last_begun(starts, row, edge)
            is_only = _next_edge(starts, stops, row, edge) > last
            guide[at + 1] = _slot(starts, stops, slots, row, edge) if is_only else _SEARCH

    for event in range(len(ticks)):
        tick = ticks[event]
        entry = min(U(tick - low), U(high - low)) >> U(shift) << U(2)
        # The comparison is part of the address, because no branch could predict it.
        slot = guide[entry + U(tick >= guide[entry + U(2)])]
        if slot == _SEARCH:
            slot = _slot(starts, stops, slots, _last_begun(starts, guide[entry + U(3)], tick), tick)
        found[event] = slot


@inlined
def _find_trigger(times: Array, row: Word, time: Word) -> Word:
    """Return the row of the latest of `times` up to a time, or 0.

    Events are nearly in order, so the search begins at the `row` where the last one ended.
    """
    step = 1
    while row > 0 and times[row] > time:
        row = max(0, row - step)
        step *= 2
    if row + 1 < len(times) and times[row + 1] <= time:
        row = _last_begun(times, row, time)
    return row


@kernel
def delay(
    ticks: Array, scale: int, starts: Array, lead: int, at_least: int, delays: Array
) -> tuple[Word, Word]:
    """Write the time since the latest of `starts`, less `lead`. Return the least and the most."""
    row = 0
    begin = end = starts[0]
    low = _NO_EDGE
    high = at_least
    for event in range(len(ticks)):
        time = ticks[event] * scale
        if not begin <= time < end:
            row = _find_trigger(starts, row, time)
            begin = starts[row]
            end = starts[row + 1] if row + 1 < len(starts) else _NO_EDGE
        elapsed = max(time - begin - lead, at_least) if time >= begin else at_least
        delays[event] = elapsed
        low = min(low, elapsed)
        high = max(high, elapsed)
    return low, high


@kernel
def since(
    ticks: Array, scale: int, times: Array, labels: Array, never: int, found: Array, delays: Array
) -> None:
    """Find for each tick the label of the latest of `times`, which are `scale` times as fine.

    Before the first of them, the label is -1 and the delay is `never`.
    """
    row = 0
    for event in range(len(ticks)):
        time = ticks[event] * scale
        row = _find_trigger(times, row, time)
        is_early = time < times[row]
        found[event] = -1 if is_early else labels[row]
        delays[event] = never if is_early else time - times[row]
