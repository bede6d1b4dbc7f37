"""A simulated camera that writes tpx3 streams, and the truth about them.

Times are in the 25 ns of the ToA, and those of triggers in steps of a 96th of that.
"""

from dataclasses import dataclass, field

import numpy as np

from . import tpx3_files as asi

SECOND = 40_000_000
ROLLOVER = 2**30
DISORDER = SECOND * 12 // 10_000
OTHER_WORDS = (0x50 << 56 | 77, 0x71 << 56 | 0xB0 << 48, 0x5C << 56, 0x45 << 56 | 9 << 16)
"""A packet count, control words, and half a global time."""


@dataclass(frozen=True)
class Acquisition:
    """What happens between two resets of the clock. Times are in seconds."""

    start: float = 0
    duration: float = 40
    """Without the pauses."""
    pauses: tuple[float, ...] = ()
    """The lengths of the times without hits and triggers. Global times go on."""
    first_global: float | None = 0.001
    """After the start. With None there is no global time."""
    global_interval: float = np.inf
    hit_rate: float = 30
    trigger_rate: float = 10
    first_counter: int = 1
    failures: float = 0
    """The share of the triggers whose time is not measured."""
    strays: int = 0
    """The number of hits with a random time. Their ToT is 1, and they are not in the truth."""


@dataclass
class Truth:
    """The rows of what really happened."""

    hits: list = field(default_factory=list)
    """The run, the ToA and the chip."""
    triggers: list = field(default_factory=list)
    """The run, the time in steps, the number in the run, and whether it was measured."""


def simulate(path, random, acquisitions, chips=1):
    """Write a stream in which every chip repeats the triggers, and return its `Truth`."""
    truth = Truth()
    rows = []
    now = 0
    for run, acquisition in enumerate(acquisitions):
        own = _acquire(random, acquisition, run, chips, truth)
        # Each chip's words are in order across a reset, but the chips lag behind each other.
        own.sort(key=lambda row: row[0])
        first = own[0][0]
        rows += [(now + time - first, chip, words) for time, chip, words in own]
        now = rows[-1][0] + 1
    lags = random.integers(0, DISORDER, chips).tolist()
    rows.sort(key=lambda row: row[0] + lags[row[1]])

    chunks = []
    for _, chip, words in rows:
        if not chunks or chunks[-1][1] != chip or random.random() < 0.1:
            chunks.append(([], chip))
        chunks[-1][0].extend(words)
        if random.random() < 0.02:
            chunks[-1][0].append(OTHER_WORDS[random.integers(len(OTHER_WORDS))])
    path.write_bytes(b"".join(asi.chunk(words, chip) for words, chip in chunks))
    return truth


def _acquire(random, acquisition, run, chips, truth):
    """Return rows of the time when words are sent, their chip and the words."""
    start = round(acquisition.start * SECOND)
    duration = round(acquisition.duration * SECOND)
    count = len(acquisition.pauses)
    pause_starts = (np.arange(count) + random.uniform(0.2, 0.8, count)) * duration / max(count, 1)
    paused = np.append(0, np.cumsum(acquisition.pauses) * SECOND).astype(np.int64)

    def spread(rate):
        """Return times at a rate, with some jitter."""
        number = round(rate * acquisition.duration)
        times = (np.arange(number) + random.uniform(0.1, 0.9, number)) / number * duration
        return (start + times.astype(np.int64) + paused[pause_starts.searchsorted(times)]).tolist()

    def send(time):
        return time + int(random.integers(DISORDER))

    rows = []
    hits = spread(acquisition.hit_rate)
    for toa in hits:
        chip = int(random.integers(chips))
        truth.hits.append((run, toa, chip))
        rows.append((send(toa), chip, [asi.hit(1, 2, toa)]))
    for number in range(1, acquisition.strays + 1):
        toa = hits[number * len(hits) // (acquisition.strays + 1)]
        rows.append((send(toa), 0, [asi.hit(1, 2, int(random.integers(ROLLOVER)), tot=1)]))

    measured_steps = 0
    for number, toa in enumerate(spread(acquisition.trigger_rate)):
        steps = 96 * toa + int(random.integers(96))
        is_measured = random.random() >= acquisition.failures
        if is_measured:
            measured_steps = steps
        word = asi.trigger(measured_steps, acquisition.first_counter + number)
        if not is_measured:
            word = asi.with_fine_time(word, int(random.choice([0, 0, 13, 15])))
        truth.triggers.append((run, steps, number, is_measured))
        rows += [(send(toa), chip, [word]) for chip in range(chips)]

    seconds = acquisition.first_global
    while seconds is not None and seconds * SECOND <= duration + paused[-1]:
        for chip in range(chips):
            time = send(start + round(seconds * SECOND))
            rows.append((time, chip, asi.global_time(time)))
        seconds += acquisition.global_interval
    return rows
