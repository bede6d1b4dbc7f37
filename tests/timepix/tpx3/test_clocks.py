"""Resets, pauses, rollovers and bad words, against the truth of simulated streams."""

import warnings
from dataclasses import replace

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import tpx3_files as asi
from support.tpx3_streams import ROLLOVER, SECOND, Acquisition, simulate

from rsciio_detectors import FormatWarning, read_events, read_triggers

RISING = {"trigger": "tdc1_rising"}
INTERVALS = [0.1, 1, 10, 20, 60, np.inf]
SEEDS = range(6)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tpx3"


def check_times(path, truth):
    hits = read_events(path)
    rows = np.stack([hits["run"], hits["toa"], hits["chip"]], 1)[hits["tot"] > 1]
    assert_array_equal(sorted(rows.tolist()), sorted(truth.hits))
    triggers = read_triggers(path)
    runs, steps, _, is_measured = np.array(truth.triggers, np.int64).reshape(-1, 4).T
    assert_allclose(triggers["time"], steps[is_measured == 1] * 25 / 96, rtol=1e-15)
    assert_array_equal(triggers.get("run", 0), runs[is_measured == 1])


def draw_acquisition(random, **fixed):
    drawn = Acquisition(
        duration=random.uniform(12, 40),
        pauses=tuple(random.uniform(0.2, 26, random.integers(4))),
        first_global=random.choice([0.001, 0.785, 9]),
        trigger_rate=random.choice([0, 5]),
        first_counter=int(random.integers(4096)),
        failures=random.choice([0, 0.1]),
    )
    return replace(drawn, **fixed)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("interval", [*INTERVALS, None])
def test_pauses_and_rollovers_at_any_rate_of_global_times(interval, seed, path):
    random = np.random.default_rng(seed)
    if interval is None:
        acquisition = draw_acquisition(random, first_global=None)
    else:
        start = random.choice([0, random.uniform(0, 1e5)])
        acquisition = draw_acquisition(random, start=start, global_interval=interval)
    check_times(path, simulate(path, random, [acquisition], chips=random.choice([1, 4])))


@pytest.mark.parametrize("seed", [*SEEDS, 8])
@pytest.mark.parametrize("interval", INTERVALS)
def test_each_word_is_in_the_run_of_its_clock(interval, seed, path):
    random = np.random.default_rng(seed)
    acquisitions = [
        draw_acquisition(random, start=start, global_interval=interval)
        for start in (random.uniform(100, 1e5), 0, 0)
    ]
    if interval > 10:  # no step back shows a reset unless the later global time is early
        acquisitions[2] = replace(acquisitions[2], first_global=0.001)
    check_times(path, simulate(path, random, acquisitions, chips=random.choice([1, 4])))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("first_global", [0, 0.0005, 0.01])
def test_chips_that_are_reset_one_after_another(first_global, seed, path):
    random = np.random.default_rng(seed)
    busy = Acquisition(0, 0.02, (), first_global, 0.005, hit_rate=20_000, trigger_rate=2000)
    check_times(path, simulate(path, random, [replace(busy, start=61_091), busy], chips=4))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("interval", [0.1, 1, 10])
def test_frequent_global_times_bridge_any_pause(interval, seed, path):
    random = np.random.default_rng(seed)
    acquisition = draw_acquisition(
        random, pauses=(27, 110), global_interval=interval, first_global=0.001
    )
    acquisition = replace(acquisition, hit_rate=random.choice([0.2, 30]))
    check_times(path, simulate(path, random, [acquisition], chips=2))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("interval", INTERVALS)
def test_a_hit_with_a_random_time_moves_no_other(interval, seed, path):
    random = np.random.default_rng(seed)
    acquisition = draw_acquisition(random, pauses=(), global_interval=interval, strays=7)
    check_times(path, simulate(path, random, [acquisition], chips=random.choice([1, 4])))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("offset", [0, -30, 20])
def test_hits_keep_the_numbers_of_their_triggers(offset, seed, path):
    random = np.random.default_rng(seed)
    acquisition = Acquisition(duration=30, first_counter=4000, failures=0.3, global_interval=1)
    runs = [replace(acquisition, start=5000, first_counter=900), acquisition]
    truth = simulate(path, random, runs, chips=random.choice([1, 4]))
    options = {"time_offset": f"{offset} ms", **RISING}
    for run in range(2):
        ours = [row[1:] for row in truth.triggers if row[0] == run]
        steps, numbers, _ = np.array([row for row in ours if row[2]]).T
        hits = 96 * np.array([toa for own, toa, _ in truth.hits if own == run])
        owners = steps.searchsorted(hits - offset * 96 * SECOND // 1000, "right") - 1
        with pytest.warns(FormatWarning, match=f"shows {len(ours) - len(steps)} lost"):
            counts = hs.load(path, view="virtual", run=run, **options)
        expected = np.bincount(numbers[owners[owners >= 0]], minlength=len(ours))
        assert_array_equal(counts.data, expected)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("failed", [(0,), (2,), (4,), (3, 4), (1, 3)])
@pytest.mark.parametrize("falling", [False, True])
def test_a_failed_trigger_leaves_its_line_empty(failed, falling, lazy, path):
    words = []
    for line in range(5):
        toa = 4000 * (line + 1)
        word = asi.trigger(96 * toa, 4094 + line * (1 + falling))
        words += [asi.with_fine_time(word, 0) if line in failed else word]
        words += [asi.hit(0, 0, toa + 100), *[asi.hit(0, 0, toa + 500)] * line]
        if falling:
            words.append(asi.trigger(96 * (toa + 800), 4095 + 2 * line, "tdc1_falling"))
    scan = {"frame_time": "10 us", "navigation_shape": (2, 5), **RISING}
    with pytest.warns(FormatWarning, match=f"{len(failed)} lost .* first is number {failed[0]}"):
        image = hs.load(asi.write(path, words), view="virtual", lazy=lazy, **scan)
    expected = [[0, 0] if line in failed else [1, line] for line in range(5)]
    assert_array_equal(image.data, expected)
    assert image.metadata.Acquisition_instrument.Trigger.lost_triggers == len(failed)


def test_a_trigger_that_another_chip_measured_is_not_lost(path):
    words = [asi.trigger(96_000 * number, number) for number in range(1, 5)]
    spoilt = [*words[:2], asi.with_fine_time(words[2], 0), words[3], asi.hit(0, 0, 5000)]
    path.write_bytes(asi.chunk(spoilt) + asi.chunk(words, chip=1))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_events(path, **RISING)["trigger"].tolist() == [3]


def test_words_left_without_a_global_time_are_an_earlier_run(path):
    words = [asi.trigger(96 * 70 * SECOND, 900), asi.trigger(96_000, 1), asi.hit(0, 0, 2000)]
    asi.write(path, words + asi.global_time(SECOND))
    assert read_triggers(path)["run"].tolist() == [0, 1]
    assert read_events(path, run=1)["toa"].tolist() == [2000]


def test_very_late_hits_among_frequent_global_times(path):
    words = []
    expected = []
    for time in range(ROLLOVER - 3 * SECOND, ROLLOVER + 4 * SECOND, SECOND):
        expected += [time + 9, time - SECOND // 2, time - SECOND // 3]
        words += asi.global_time(time) + [asi.hit(0, 0, toa) for toa in expected[-3:]]
    assert read_events(asi.write(path, words))["toa"].tolist() == expected


def test_two_real_acquisitions_with_one_global_time_each(samples, path):
    sample = samples / "timepix/tpx3/Tantalum_IronPowder.tpx3"
    path.write_bytes(2 * sample.read_bytes())
    for run in range(2):
        assert_array_equal(read_events(path, run=run)["time"], read_events(sample)["time"])
