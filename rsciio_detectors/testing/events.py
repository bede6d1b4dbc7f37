"""What every format of events must do, held against plain NumPy on the example's own events."""

from typing import Any

import numpy as np
import pytest

from ..core.registry import plugins
from ..core.types import Array, Columns
from ..events import iter_events, read_events
from .example import Example

_CLUSTER_NS = 200


def _features(example: Example) -> frozenset[str]:
    return plugins()[example.plugin].features


def _read(example: Example, **options: Any) -> Columns:
    return read_events(example.path, file_format=example.plugin, **options)


def _summed(example: Example, **options: Any) -> Array:
    """Return the image of all events."""
    whole = {"frame_time": None} if "time" in example.events else {"sum_frames": True}
    return np.asarray(example.read(**whole, **options)["data"])


def _value(events: Columns) -> Array:
    return events.get("value", events.get("tot", np.ones(len(events["x"]), int)))


def _rows(events: Columns, kept: Array) -> Columns:
    return {name: values[kept] for name, values in events.items()}


def _image(example: Example, events: Columns, weights: Any = 1, upsampling: int = 1) -> Array:
    image = np.zeros([side * upsampling for side in example.data.shape[-2:]])
    y, x = (np.floor((events[name] + 0.5) * upsampling).astype(int) for name in "yx")
    np.add.at(image, (y, x), weights)
    return image


def _clusters(events: Columns) -> Array:
    """Label the clusters: those that are stored, or else by comparing every two events."""
    if "cluster" in events:
        joined = events["cluster"][:, None] == events["cluster"]
    else:
        y, x = (events[name].astype(int) for name in "yx")
        joined = (np.abs(y[:, None] - y) <= 1) & (np.abs(x[:, None] - x) <= 1)
    if "time" in events:
        joined &= np.abs(events["time"][:, None] - events["time"]) <= _CLUSTER_NS
    else:
        joined &= events["frame"][:, None] == events["frame"]
    labels = np.arange(len(joined))
    while (labels != (least := np.where(joined, labels, len(labels)).min(1))).any():
        labels = least
    return np.unique(labels, return_inverse=True)[1]


def _particles(events: Columns) -> Columns:
    labels, values = _clusters(events), _value(events).astype(float)
    total = np.bincount(labels, values)
    weights = np.where(total[labels] > 0, values, 1)
    found = {
        k: np.bincount(labels, weights * events[k]) / np.bincount(labels, weights) for k in "yx"
    }
    return found | {"size": np.bincount(labels), "value": total}


def _sorted_table(events: Columns) -> Array:
    table = np.column_stack([events["size"], events["y"], events["x"]])
    return table[np.lexsort(table.round(6).T)]


class EventChecks:
    """Checks for a file of events from one chip. An option that cannot apply must be refused."""

    def test_columns(self, example: Example) -> None:
        found = _read(example)
        assert found.keys() >= set(plugins()[example.plugin].columns)
        for name, values in example.events.items():
            np.testing.assert_array_equal(found[name], values, name)

    def test_pieces_join_to_the_whole(self, example: Example) -> None:
        pieces = list(iter_events(example.path, file_format=example.plugin))
        for name, values in _read(example).items():
            joined = np.concatenate([piece[name] for piece in pieces])
            np.testing.assert_array_equal(joined, values, name, strict=True)

    def test_the_image_is_that_of_the_events(self, example: Example) -> None:
        """A format's short cut to images must agree with its list of events."""
        events = _read(example)
        weights = 1 if "time" in events else _value(events)
        np.testing.assert_allclose(_summed(example), _image(example, events, weights), 1e-12)

    def test_a_mask_leaves_events_out(self, example: Example) -> None:
        hidden = np.random.default_rng(1).random(example.data.shape[-2:]) < 0.4
        found, events = _read(example, mask=hidden), example.events
        for name, values in _rows(events, ~hidden[events["y"], events["x"]]).items():
            np.testing.assert_array_equal(found[name], values, name)

    def test_time_window(self, example: Example) -> None:
        if "time" not in _features(example):
            with pytest.raises(TypeError, match="time_window does not apply"):
                _read(example, time_window=("0 s", "1 s"))
            return
        time = example.events["time"]
        low, high = np.sort(time)[[len(time) // 4, len(time) // 2]].tolist()
        window = f"{low!r} ns", f"{high!r} ns"
        kept = _rows(example.events, (time >= low) & (time < high))
        np.testing.assert_array_equal(_read(example, time_window=window)["time"], kept["time"])
        np.testing.assert_array_equal(_summed(example, time_window=window), _image(example, kept))

    def test_values(self, example: Example) -> None:
        if "value" not in _features(example):
            for option in ({"value_window": (0, 1)}, {"view": "spectrum"}, {"weight": "value"}):
                with pytest.raises((TypeError, ValueError), match="does not apply"):
                    example.read(**option)
            return
        events, values = example.events, _value(example.events)
        tested = _particles(events)["value"][_clusters(events)] if "cluster" in events else values
        window = np.median(tested), None
        kept = _rows(events, tested >= window[0])
        np.testing.assert_array_equal(_read(example, value_window=window)["x"], kept["x"])
        summed = _summed(example, value_window=window, weight="value")
        np.testing.assert_allclose(summed, _image(example, kept, _value(kept)), 1e-12)

        bins = np.floor(values).astype(int)
        spectrum = example.read(view="spectrum", frame_time=None)["data"]
        np.testing.assert_array_equal(spectrum, np.bincount(bins - min(0, bins.min())))
        cube = example.read(view="spectrum_image", frame_time=None, lazy=True)["data"]
        np.testing.assert_array_equal(cube.sum(-1), _image(example, events))

    @pytest.mark.parametrize("masked", [False, True], ids=["whole", "masked"])
    def test_counting(self, example: Example, masked: bool) -> None:
        """A mask also turns off a format's short cut to particles."""
        if "countable" not in _features(example):
            with pytest.raises(TypeError, match="counting does not apply"):
                example.read(counting=True)
            return
        events, options = example.events, {"counting": True}
        if masked:
            hidden = np.random.default_rng(2).random(example.data.shape[-2:]) < 0.2
            events = _rows(events, ~hidden[events["y"], events["x"]])
            options |= {"mask": hidden}  # type: ignore[dict-item]
        particles = _particles(events)
        found = _sorted_table(_read(example, **options))
        np.testing.assert_allclose(found, _sorted_table(particles), 1e-12)
        for factor in (1, 3):
            image = _summed(example, upsampling=factor, **options)
            np.testing.assert_array_equal(image, _image(example, particles, 1, factor))
        single = _rows(particles, particles["size"] == 1)
        image = _summed(example, size_window=(None, 2), **options)
        np.testing.assert_array_equal(image, _image(example, single))
