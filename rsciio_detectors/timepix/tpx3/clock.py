"""The clock of a tpx3 file: the run of each word, and how often its time has rolled over.

The pass over a file cuts its words into passages, within which time plainly goes on. What happened
between two of them may be a rollover, a reset or a stray word, and often only a later global time
tells which. So that is decided here, once all are known. Times are in the 25 ns of the ToA.
"""

from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise

from .kernels import LATE, NEVER_WRAPS, TOA_PERIOD

_NEAR = 2**26
"""The words of different chips lie within these 1.7 s."""
_MANY_WORDS = 8
"""This many words in order are not a coincidence."""


@dataclass(slots=True, eq=False)
class Passage:
    """Consecutive words whose times are known relative to each other. Sets of chips are bits."""

    period: int
    """Its first word, a hit, a trigger or a global time, tells the time up to multiples of this."""
    first: int
    last: int
    previous: int
    """The latest time before `last`."""
    words: int
    first_chip: int
    chips: int
    timed_chips: int
    """Those that sent a global time."""
    global_count: int
    last_global: int
    global_before: int
    """If it begins with a global time, the one before on that chip."""

    _: KW_ONLY
    is_stray: bool = False
    shift: int = 0
    """The rollovers that its times lack."""
    run: int = 0

    @property
    def is_absolute(self) -> bool:
        """Whether it begins with a global time."""
        return self.period == NEVER_WRAPS

    def place_from(self, earliest: int) -> None:
        """Choose the rollovers with which it begins as soon as possible from a time on."""
        self.shift = -((self.first - earliest) // self.period) * self.period

    def place_near(self, time: int) -> None:
        """Choose the rollovers with which it begins nearest to a time."""
        self.place_from(time - self.period // 2)


def _distance(one: int, other: int, period: int = TOA_PERIOD) -> int:
    """Return how far two times are apart at least, if their rollovers are not known."""
    return abs((one - other + period // 2) % period - period // 2)


@dataclass
class _Run:
    """The passages between two resets of the clock."""

    passages: list[Passage] = field(default_factory=list)
    waiting: list[Passage] = field(default_factory=list)
    """Those since the last global time, which the next one will help to place."""
    start: int = 0
    clock: int = 0
    period: int = 0
    """The longest of its passages."""
    chips: int = 0
    waiting_chips: int = 0
    timed_chips: int = 0
    global_count: int = 0
    first_global: int = 0
    last_global: int = 0

    def add(self, passage: Passage) -> None:
        """Add a passage that has been placed."""
        if not self.passages:
            self.start = passage.first + passage.shift
        self.passages.append(passage)
        if passage.is_stray:
            return
        self.clock = passage.last + passage.shift
        self.period = max(self.period, passage.period)
        self.chips |= passage.chips
        if passage.is_absolute:
            if not self.global_count:
                self.first_global = passage.first
            self.timed_chips |= passage.timed_chips
            self.global_count += passage.global_count
            self.last_global = passage.last_global

    def find_interval(self) -> int | None:
        """Return the mean time between the global times of a chip, if they come repeatedly."""
        rounds = self.global_count // max(1, self.timed_chips.bit_count())
        if rounds < 2:
            return None
        return (self.last_global - self.first_global) // (rounds - 1)

    def is_reset_before(self, passage: Passage) -> bool:
        """Tell whether a passage that begins with a global time has a new clock."""
        is_repeated = passage.first_chip & self.timed_chips
        if is_repeated and passage.first < passage.global_before:
            return True
        if passage.first < self.last_global - _NEAR:
            return True
        if self.find_interval() is not None:
            return False
        # If each acquisition has one global time, only the words between them show a step back.
        earliest = self.last_global - _NEAR
        tolerance = LATE if is_repeated else _NEAR
        latest = passage.first + tolerance
        return any(
            earliest + (other.previous - earliest) % other.period > latest
            for other in (self.passages[-1], *self.waiting)
            if other.words >= _MANY_WORDS
        )

    def place_waiting(self, next_global: int | None) -> None:
        """Place the waiting passages by the global times around them, or else by steps back."""
        if next_global is None:
            next_global = self._expect_global_time()
        middle = None
        if next_global is not None and next_global - self.last_global + 2 * _NEAR < TOA_PERIOD:
            middle = (self.last_global + next_global) // 2
        for passage in self.waiting:
            if middle is not None:
                passage.place_near(middle)
            elif self.passages:
                self._place_next(passage)
            self.add(passage)
        self.waiting = []
        self.waiting_chips = 0

    def _expect_global_time(self) -> int | None:
        """Return when the next global time was due, unless the words went on without it."""
        interval = self.find_interval()
        if interval is None:
            return None
        middle = self.last_global + interval // 2
        times = [self.clock]
        for passage in self.waiting:
            if not passage.is_stray:
                times += [passage.first, passage.last]
        if any(_distance(time, middle) > interval // 2 + _NEAR for time in times):
            return None
        return self.last_global + interval

    def _place_next(self, passage: Passage) -> None:
        """Place a passage after the others, taking a step back for a rollover."""
        if passage.is_stray:
            passage.place_near(self.clock)
        elif self.global_count and not passage.first_chip & self.chips:
            passage.place_from(max(self.clock - _NEAR, -LATE))
        else:
            passage.place_from(self.clock - LATE)
        if passage.period > self.period and not passage.is_stray:
            # The first trigger tells of rollovers that the hits before it could not count.
            skipped = (passage.first + passage.shift - self.clock + LATE) // TOA_PERIOD
            for earlier in self.passages:
                earlier.shift += skipped * TOA_PERIOD

    def split_off_start(self, timed: Passage) -> "_Run":
        """Return the run of a new clock's first global time, with the words that lead up to it.

        Going back from that time, they end where the clock would be below 0. Chips are reset one
        by one, so others may still have words of the new clock before that.
        """
        leading = []
        strays: list[Passage] = []
        later = timed
        old_chips = 0
        for passage in reversed(self.passages + self.waiting):
            clock = later.first + later.shift
            may_be_old = _distance(passage.first, self.clock) <= LATE
            tolerance = LATE if may_be_old or passage.chips & later.first_chip else _NEAR
            shift = (clock + tolerance - passage.last) // passage.period * passage.period
            is_new = not (passage.is_absolute or passage.chips & old_chips)
            if is_new and passage.is_stray and not old_chips:
                passage.place_near(clock)
                strays.append(passage)
                continue
            is_new = is_new and passage.first + shift >= -LATE
            if is_new and (not old_chips or passage.last + shift >= clock - _NEAR):
                passage.shift = shift
                # A stray is of the new clock if its chip had been reset before it.
                leading += [stray for stray in strays if stray.chips & passage.chips]
                strays = [stray for stray in strays if not stray.chips & passage.chips]
                leading.append(passage)
                later = passage
                continue
            old_chips |= passage.chips
            if passage.last - passage.first > _NEAR:
                break

        moved = set(leading)
        for stray in strays:
            if 0 <= stray.first + stray.shift <= timed.first + LATE:
                moved.add(stray)
                leading.insert(0, stray)
        self.passages = [passage for passage in self.passages if passage not in moved]
        self.waiting = [passage for passage in self.waiting if passage not in moved]
        run = _Run()
        for passage in (*reversed(leading), timed):
            run.add(passage)
        return run

    def is_left_over(self, passage: Passage, before: "_Run") -> bool:
        """Tell whether a passage is of a chip that still sends words of the run before this one."""
        if passage.chips & (self.chips | self.waiting_chips) or not before.passages:
            return False
        latest = (self.waiting or self.passages)[-1]
        if _distance(latest.last, self.start, latest.period) > _NEAR:
            return False
        from_old = _distance(passage.first, before.clock, passage.period)
        from_new = _distance(passage.first, latest.last, min(passage.period, latest.period))
        if passage.is_absolute:
            from_new = abs(passage.first - self.clock)
            if passage.first < passage.global_before:
                return False
        return from_old <= _NEAR and from_old < from_new


def _is_dense(passage: Passage) -> bool:
    """Tell whether words come so often that a lone one between two pauses is not credible."""
    return passage.words >= 3 and passage.previous - passage.first <= 2 * LATE * passage.words


def _mark_strays(passages: list[Passage]) -> None:
    """Keep the clock from following a single word after which it goes on as before."""
    for passage, following in pairwise(passages):
        jumps = passage.last - passage.previous > LATE
        if jumps and _is_dense(passage) and _distance(passage.previous, following.first) <= LATE:
            passage.last = passage.previous
    for before, passage, following in zip(passages, passages[1:], passages[2:], strict=False):
        if passage.words == 1 and not passage.is_absolute and _is_dense(before):
            jumps = _distance(before.last, passage.first, min(before.period, passage.period)) > LATE
            passage.is_stray = jumps and _distance(before.last, following.first) <= LATE


def place_passages(passages: list[Passage]) -> None:
    """Set the `run` and the `shift` of all passages of a file. A run may be left empty."""
    _mark_strays(passages)
    runs = [_Run()]
    for passage in passages:
        run = runs[-1]
        if len(runs) > 1 and run.is_left_over(passage, runs[-2]):
            passage.place_near(runs[-2].clock)
            runs[-2].add(passage)
        elif not passage.is_absolute:
            run.waiting.append(passage)
            run.waiting_chips |= passage.chips
        elif not run.global_count or run.is_reset_before(passage):
            runs.append(run.split_off_start(passage))
            run.place_waiting(next_global=None)
        else:
            run.place_waiting(next_global=passage.first)
            run.add(passage)
    runs[-1].place_waiting(next_global=None)
    for number, run in enumerate(runs):
        for passage in run.passages:
            passage.run = number
