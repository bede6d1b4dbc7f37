"""What every reader of frames must do."""

import os
from collections.abc import Callable

import numpy as np
import pint
import pytest

from ..core.io.errors import FormatError, FormatWarning
from ..core.types import Array, Tree
from .example import Example


def _bin_pixels(data: Array, factor: int) -> Array:
    """Return the sum of each square of `factor` × `factor` pixels."""
    *frames, height, width = data.shape
    squares = data.reshape(*frames, height // factor, factor, width // factor, factor)
    summed: Array = squares.sum(axis=(-3, -1))
    return summed


_Operation = Callable[[Array], Array]
_OPERATIONS: list[tuple[Tree, _Operation]] = [
    ({"first_frame": 2, "last_frame": 7}, lambda data: data[2:7]),
    ({"first_frame": -5, "last_frame": -1}, lambda data: data[-5:-1]),
    ({"first_frame": 4, "last_frame": 5}, lambda data: data[4]),
    ({"sum_frames": True}, lambda data: data.sum(0)),
    (
        {"sum_frames": True, "first_frame": 3, "binning": 2},
        lambda data: _bin_pixels(data[3:].sum(0), 2),
    ),
    ({"group_frames": 3}, lambda data: data.reshape(4, 3, *data.shape[1:]).sum(1)),
    ({"group_frames": 5, "remainder": "keep"}, lambda data: np.add.reduceat(data, [0, 5, 10])),
    ({"navigation_shape": (4, 3)}, lambda data: data.reshape(3, 4, *data.shape[1:])),
    (
        {"navigation_shape": (3, 2), "group_frames": 2, "chunks": (1, 2)},
        lambda data: data.reshape(2, 3, 2, *data.shape[1:]).sum(2),
    ),
    ({"binning": 2}, lambda data: _bin_pixels(data, 2)),
    ({"chunks": (5, 4, 4), "threads": 1}, lambda data: data),
]
"""Options, and what NumPy does to the 12 frames to get the same result."""


class StackChecks:
    """Checks for a file of 12 frames."""

    @pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
    @pytest.mark.parametrize(
        ("options", "operation"), _OPERATIONS, ids=[str(options) for options, _ in _OPERATIONS]
    )
    def test_frame_option_equals_numpy(
        self, example: Example, options: Tree, operation: _Operation, lazy: bool
    ) -> None:
        signal = example.read(lazy=lazy, **options)
        expected = operation(example.data.astype(float))
        np.testing.assert_array_equal(np.asarray(signal["data"]), expected)
        assert [axis["size"] for axis in signal["axes"]] == list(expected.shape)

    @pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
    def test_mask(self, example: Example, lazy: bool) -> None:
        hidden = np.random.default_rng(0).random(example.data.shape[1:]) < 0.4
        masked = example.read(mask=hidden, lazy=lazy)["data"]
        np.testing.assert_array_equal(masked, np.where(hidden, 0, example.data))

    def test_short_group_is_dropped_with_one_warning(self, example: Example) -> None:
        with pytest.warns(FormatWarning, match="last 2 frames") as caught:
            signal = example.read(group_frames=5)
        assert len(caught) == 1
        expected = np.add.reduceat(example.data[:10].astype(float), [0, 5])
        np.testing.assert_array_equal(signal["data"], expected)

    def test_options_rescale_the_axes(self, example: Example) -> None:
        pixel_size = (pint.Quantity(2, "um"), "2 um")  # both ways to give a quantity
        period = example.options.get("frame_time", "1 ms")
        options = {"first_frame": 3, "group_frames": 3, "binning": 2, "frame_time": period}
        time, y, x = example.read(pixel_size=pixel_size, **options)["axes"]
        seconds = 3 * pint.Quantity(period).to("s").magnitude
        assert (time["name"], time["units"]) == ("time", "s")
        assert (time["scale"], time["offset"]) == pytest.approx((seconds, seconds))
        for axis in (y, x):
            scale = pint.Quantity(axis["scale"], axis["units"]).to("um").magnitude
            offset = pint.Quantity(axis["offset"], axis["units"]).to("um").magnitude
            # The first binned pixel lies midway between the stored pixels at 0 and 2 µm.
            assert [scale, offset] == pytest.approx([4, 1])

    def test_chunks_are_as_asked(self, example: Example) -> None:
        data = example.read(lazy=True, chunks=(5, -1, -1))["data"]
        frames_per_chunk, *_ = data.chunks
        assert frames_per_chunk == (5, 5, 2)

    @pytest.mark.parametrize("change", ["replace", "remove"])
    def test_lazy_signal_notices_a_changed_file(self, example: Example, change: str) -> None:
        lazy = example.read(lazy=True)["data"]
        for path in list(example.path.parent.iterdir()):
            if change == "remove":
                path.unlink()
            else:
                path.write_bytes(path.read_bytes()[::-1])
                os.utime(path, (0, 0))  # a coarse clock may not have moved since it was written
        with pytest.raises(FormatError, match="since it was loaded"):
            lazy.compute()

    def test_progress_is_shown_on_request_only(
        self, example: Example, capsys: pytest.CaptureFixture[str]
    ) -> None:
        example.read(sum_frames=True)
        assert not capsys.readouterr().err
        example.read(sum_frames=True, progress=True)
        assert "frame" in capsys.readouterr().err
