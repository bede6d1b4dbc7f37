"""What every reader of frames must do."""

import os
from collections.abc import Callable, Iterator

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

_GEOMETRY = {"pixel_size": ("1 um", "1 um"), "beam_center": (1.25, 2.375)}
"""No pixel is a whole number of pixels away from this centre, so none lies between two rings."""


def _find_positions(example: Example) -> tuple[Array, Array]:
    """Return x and y of each pixel from the beam, in µm, by the axes of the frames."""
    positions = []
    for axis in example.read(lazy=True, **_GEOMETRY)["axes"][-2:]:
        values = axis["offset"] + axis["scale"] * np.arange(axis["size"])
        positions.append(pint.Quantity(values, axis["units"]).to("um").magnitude)
    y, x = np.meshgrid(*positions, indexing="ij")
    return x, y


def _draw_detector(example: Example) -> Array:
    """Return a virtual detector that covers a random half of the pixels."""
    return np.random.default_rng(3).random(example.data.shape[1:]) < 0.5


def _read_views(example: Example, view: str, **options: object) -> Iterator[Array]:
    """Yield a view as it is loaded at once, and as it is computed lazily."""
    for lazy in (False, True):
        yield np.asarray(example.read(view=view, lazy=lazy, **_GEOMETRY, **options)["data"])


def _assert_sums(found: Array, expected: Array, terms: Array) -> None:
    """Compare sums to within their rounding, which goes by the size of the `terms`."""
    largest = np.abs(terms).sum(axis=(1, 2)).max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12 * largest)


class StackChecks:
    """Conformance tests for a file with 12 frames."""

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

    def test_virtual_view(self, example: Example) -> None:
        frames = example.data.astype(float)
        radius = np.hypot(*_find_positions(example))
        outer = max(2, frames.shape[-1] // 2)
        spots = _draw_detector(example)
        ring = (radius >= 1) & (radius < outer)
        expected = np.array([frames[:, covered].sum(axis=1) for covered in (ring, spots)])
        for found in _read_views(example, "virtual", detector={"ring": (1, outer), "spots": spots}):
            _assert_sums(found, expected, frames)

    def test_center_of_mass_view(self, example: Example) -> None:
        frames = example.data.astype(float)
        positions = np.array(_find_positions(example))
        totals = frames.sum(axis=(1, 2))
        has_centre = totals != 0
        # Signed frames can sum to nearly nothing, so the centres are compared as moments.
        moments = np.tensordot(positions, frames[has_centre], axes=((1, 2), (1, 2)))
        for found in _read_views(example, "center_of_mass"):
            assert np.isnan(found[:, ~has_centre]).all()
            found_moments = found[:, has_centre] * totals[has_centre]
            _assert_sums(found_moments, moments, frames * np.abs(positions).max())

    def test_radial_view(self, example: Example) -> None:
        frames = example.data.astype(float)
        rings = (np.hypot(*_find_positions(example)) // 2).astype(int)
        expected = np.array([np.bincount(rings.ravel(), frame.ravel()) for frame in frames])
        for found in _read_views(example, "radial", bin_width=2):
            _assert_sums(found, expected, frames)

    def test_profile_view(self, example: Example) -> None:
        frames = example.data.astype(float)
        spots = _draw_detector(example)
        expected = (frames * spots).sum(axis=1)
        for found in _read_views(example, "profile", detector=spots):
            _assert_sums(found, expected, frames)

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
