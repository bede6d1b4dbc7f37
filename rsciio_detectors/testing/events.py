"""What every format of events must do, held against plain NumPy on the example's own events."""

import math
from typing import Any

import numpy as np
import pytest
from dask.base import compute

from ..core.registry import plugins
from ..core.types import Array, Columns, Tree
from ..events import iter_events, read_events
from .example import Example

_CLUSTER_NS = 200
"""By default, touching hits belong to one particle if their times differ by at most this."""


def _has_feature(example: Example, feature: str) -> bool:
    return feature in plugins()[example.plugin].narrow(example.path).features


def _read_table(example: Example, **options: Any) -> Columns:
    return read_events(example.path, file_format=example.plugin, **options)


def _read_summed_image(example: Example, **options: Any) -> Array:
    """Return the reader's image of all events."""
    summing = {"frame_time": None} if "time" in example.events else {"sum_frames": True}
    signal = example.read(**summing, **options)
    return np.asarray(signal["data"])


def _get_values(events: Columns) -> Array:
    """Return the column ``value``, or else ``tot``, or else a 1 for each event."""
    for name in ("value", "tot"):
        if name in events:
            return events[name]
    return np.ones(len(events["x"]), int)


def _select_rows(events: Columns, kept: Array) -> Columns:
    return {name: values[kept] for name, values in events.items()}


def _draw_mask(example: Example, fraction: float, seed: int) -> Array:
    """Return a random mask that hides about this fraction of the pixels."""
    return np.random.default_rng(seed).random(example.data.shape[-2:]) < fraction


def _apply_mask(events: Columns, hidden: Array) -> Columns:
    """Return the events whose pixels are not hidden."""
    return _select_rows(events, ~hidden[events["y"], events["x"]])


def _make_image(
    example: Example, events: Columns, weights: Array | int = 1, upsampling: int = 1
) -> Array:
    """Return the sum of the events' weights in each pixel."""
    image = np.zeros([side * upsampling for side in example.data.shape[-2:]])
    # A whole coordinate is the centre of its pixel.
    y = np.floor((events["y"] + 0.5) * upsampling).astype(int)
    x = np.floor((events["x"] + 0.5) * upsampling).astype(int)
    np.add.at(image, (y, x), weights)
    return image


def _label_clusters(events: Columns) -> Array:
    """Return the number of each event's cluster: as stored, or by comparing every two events."""
    if "cluster" in events:
        joined = events["cluster"][:, None] == events["cluster"]
    else:
        y = events["y"].astype(int)
        x = events["x"].astype(int)
        joined = (np.abs(y[:, None] - y) <= 1) & (np.abs(x[:, None] - x) <= 1)
    if "time" in events:
        joined &= np.abs(events["time"][:, None] - events["time"]) <= _CLUSTER_NS
    else:
        joined &= events["frame"][:, None] == events["frame"]

    # Each event takes the lowest label among its neighbours, until no label changes.
    count = len(joined)
    labels = np.arange(count)
    while True:
        lowest = np.where(joined, labels, count).min(axis=1)
        if np.array_equal(lowest, labels):
            break
        labels = lowest
    _, numbers = np.unique(labels, return_inverse=True)
    return numbers


def _find_particles(events: Columns) -> Columns:
    """Return the centroid, the number of pixels and the summed value of each cluster."""
    labels = _label_clusters(events)
    values = _get_values(events).astype(float)
    totals = np.bincount(labels, weights=values)
    weights = np.where(totals[labels] > 0, values, 1)  # without a positive sum, all count alike
    summed_weights = np.bincount(labels, weights=weights)
    return {
        "y": np.bincount(labels, weights=weights * events["y"]) / summed_weights,
        "x": np.bincount(labels, weights=weights * events["x"]) / summed_weights,
        "size": np.bincount(labels),
        "value": totals,
    }


def _sort_particles(particles: Columns) -> Array:
    """Return rows of size, y and x, in an order that rounding errors do not change."""
    table = np.column_stack([particles["size"], particles["y"], particles["x"]])
    order = np.lexsort(table.round(6).T)
    return table[order]


class EventChecks:
    """Conformance tests for a single-chip event file. Inapplicable options must be refused."""

    def test_columns(self, example: Example) -> None:
        found = _read_table(example)
        assert found.keys() >= set(plugins()[example.plugin].narrow(example.path).columns)
        for name, values in example.events.items():
            np.testing.assert_array_equal(found[name], values, err_msg=name)

    def test_pieces_join_to_the_whole(self, example: Example) -> None:
        pieces = list(iter_events(example.path, file_format=example.plugin))
        for name, values in _read_table(example).items():
            joined = np.concatenate([piece[name] for piece in pieces])
            np.testing.assert_array_equal(joined, values, err_msg=name, strict=True)

    def test_the_image_is_that_of_the_events(self, example: Example) -> None:
        """A format's fast path to images must agree with its list of events."""
        events = _read_table(example)
        # By default hits are counted, and the pixels of stored frames add their values.
        weights = 1 if "time" in events else _get_values(events)
        expected = _make_image(example, events, weights)
        np.testing.assert_allclose(_read_summed_image(example), expected, rtol=1e-12)

    def test_a_mask_leaves_events_out(self, example: Example) -> None:
        hidden = _draw_mask(example, fraction=0.4, seed=1)
        found = _read_table(example, mask=hidden)
        for name, values in _apply_mask(example.events, hidden).items():
            np.testing.assert_array_equal(found[name], values, err_msg=name)

    def test_time_window(self, example: Example) -> None:
        if not _has_feature(example, "time"):
            with pytest.raises(TypeError, match="time_window does not apply"):
                _read_table(example, time_window=("0 s", "1 s"))
            return
        time = example.events["time"]
        # Both ends are the times of events, which shows that only the first end is included.
        sorted_times = np.sort(time).tolist()
        low = sorted_times[len(time) // 4]
        high = sorted_times[len(time) // 2]
        window = (f"{low!r} ns", f"{high!r} ns")
        kept = _select_rows(example.events, (time >= low) & (time < high))
        found = _read_table(example, time_window=window)
        np.testing.assert_array_equal(found["time"], kept["time"])
        image = _read_summed_image(example, time_window=window)
        np.testing.assert_array_equal(image, _make_image(example, kept))

    def test_values(self, example: Example) -> None:
        if not _has_feature(example, "value"):
            for option in ({"value_window": (0, 1)}, {"view": "spectrum"}, {"weight": "value"}):
                with pytest.raises((TypeError, ValueError), match="does not apply"):
                    example.read(**option)
            return
        events = example.events
        values = _get_values(events)
        tested = values
        if "cluster" in events:  # a stored cluster is kept or dropped whole, by its sum
            totals = _find_particles(events)["value"]
            tested = totals[_label_clusters(events)]
        threshold = np.median(tested)
        window = (threshold, None)
        kept = _select_rows(events, tested >= threshold)
        found = _read_table(example, value_window=window)
        np.testing.assert_array_equal(found["x"], kept["x"])
        image = _read_summed_image(example, value_window=window, weight="value")
        expected = _make_image(example, kept, weights=_get_values(kept))
        np.testing.assert_allclose(image, expected, rtol=1e-12)

        bins = np.floor(values).astype(int)
        first_bin = min(0, bins.min())
        spectrum = example.read(view="spectrum", frame_time=None)["data"]
        np.testing.assert_array_equal(spectrum, np.bincount(bins - first_bin))
        cube = example.read(view="spectrum_image", frame_time=None, lazy=True)["data"]
        places = np.array([events["y"], events["x"], bins - first_bin], int)
        filled, counts = np.unique(places, axis=1, return_counts=True)
        image, found_counts = compute(cube.sum(axis=-1), cube.vindex[tuple(filled)])
        np.testing.assert_array_equal(image, _make_image(example, events))
        np.testing.assert_array_equal(found_counts, counts)

    def test_frame_spectra(self, example: Example) -> None:
        if not _has_feature(example, "value"):
            with pytest.raises((TypeError, ValueError), match="does not apply"):
                example.read(view="frame_spectra")
            return
        events = example.events
        options = {}
        if "time" in events:
            start = math.floor(events["time"].min())
            period = math.ceil((events["time"].max() - start + 1) / 5)
            options = {"time_offset": f"{start} ns", "frame_time": f"{period} ns"}
            frames = ((events["time"] - start) // period).astype(int)
            frame_count = frames.max() + 1
        else:
            frames = events["frame"]
            frame_count = len(example.data)
        bins = np.floor(_get_values(events)).astype(int)
        bins -= min(0, bins.min())
        covered = _draw_mask(example, fraction=0.5, seed=3)
        expected = np.zeros((frame_count, bins.max() + 1), int)
        np.add.at(expected, (frames, bins), covered[events["y"], events["x"]])
        for lazy in (False, True):
            signal = example.read(view="frame_spectra", detector=covered, lazy=lazy, **options)
            np.testing.assert_array_equal(np.asarray(signal["data"]), expected)

    @pytest.mark.parametrize("masked", [False, True], ids=["whole", "masked"])
    def test_counting(self, example: Example, masked: bool) -> None:
        """A mask also turns off a format's fast path to particles."""
        if not _has_feature(example, "countable"):
            with pytest.raises(TypeError, match="counting does not apply"):
                example.read(counting=True)
            return
        events = example.events
        options: Tree = {"counting": True}
        if masked:
            hidden = _draw_mask(example, fraction=0.2, seed=2)
            events = _apply_mask(events, hidden)
            options["mask"] = hidden
        particles = _find_particles(events)
        found = _read_table(example, **options)
        np.testing.assert_allclose(_sort_particles(found), _sort_particles(particles), rtol=1e-12)
        for factor in (1, 3):
            image = _read_summed_image(example, upsampling=factor, **options)
            np.testing.assert_array_equal(image, _make_image(example, particles, upsampling=factor))
        single_pixels = _select_rows(particles, particles["size"] == 1)
        image = _read_summed_image(example, size_window=(None, 2), **options)
        np.testing.assert_array_equal(image, _make_image(example, single_pixels))
