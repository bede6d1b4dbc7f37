"""``remainder="spread"`` gives the last fractions one more frame each."""

import hyperspy.api as hs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from support import eer_files

from rsciio_detectors import OptionError, read_events
from rsciio_detectors.core.maps.frame_map import FrameMap


def movie(folder, frames):
    """Write frames of 4 ms, in each of which every pixel has one electron."""
    events = [(pixel, 0, 0) for pixel in range(16)]
    return eer_files.movie(folder / "a.eer", [events] * frames, (4, 4))


@pytest.mark.parametrize("count", range(1, 14))
def test_the_map_for_every_number_of_fractions(count):
    for fractions in range(1, count + 1):
        sizes = sorted(map(len, np.array_split(np.arange(count), fractions)))
        slots = np.repeat(np.arange(fractions), sizes)
        frames = FrameMap(count + 5, 2, count + 2, count // fractions, spread=count % fractions)
        assert (frames.image_count, frames.most_per_image) == (fractions, sizes[-1])
        assert_array_equal(frames.slots(), slots)
        values = np.arange(count + 5) ** 2
        assert_array_equal(frames.sum_over_images(values), np.bincount(slots, values[2:-3]))
        for image in range(fractions):
            rows = frames.members(image, image + 1).rows
            assert_array_equal(np.arange(count + 5)[rows], 2 + np.flatnonzero(slots == image))


@pytest.mark.parametrize("lazy", [False, True])
def test_the_type_holds_the_longer_fractions(lazy, tmp_path):
    signal = hs.load(movie(tmp_path, 767), fractions=3, remainder="spread", lazy=lazy)
    assert np.asarray(signal.data)[:, 0, 0].tolist() == [255, 256, 256]
    found = signal.metadata.Acquisition_instrument.Detector
    assert (found.frames, found.summed_frames, found.frames_in_last_fraction) == (767, 255, 256)


@pytest.mark.parametrize("frames", [12, 13, 14, 15])
def test_the_axis_is_time_only_if_the_fractions_begin_at_even_steps(frames, tmp_path):
    signal = hs.load(movie(tmp_path, frames), fractions=4, remainder="spread")
    (axis,) = signal.axes_manager.navigation_axes
    if frames < 14:
        assert (axis.name, axis.units) == ("time", "s")
        assert axis.axis == pytest.approx([0, 0.012, 0.024, 0.036])
    else:
        assert (axis.name, axis.axis.tolist()) == ("fraction", [0, 1, 2, 3])
        assert not isinstance(axis.units, str)


def test_a_table_with_fractions_of_one_and_two_frames(tmp_path):
    events = read_events(movie(tmp_path, 6), fractions=4, remainder="spread")
    assert np.bincount(events["frame"]).tolist() == [16, 16, 32, 32]


def test_unequal_fractions_are_written_without_one_exposure_for_all(tmp_path):
    hs.load(movie(tmp_path, 12), fractions=5, remainder="spread").save(tmp_path / "b.pmf")
    assert "0.008" not in (tmp_path / "b.pmf.dsc").read_text()


def test_the_flag(run, tmp_path):
    run("convert", movie(tmp_path, 14), "b.tif", "--fractions", 4, "--remainder", "spread")
    assert tifffile.imread("b.tif")[:, 0, 0].tolist() == [3, 3, 4, 4]


@pytest.mark.parametrize("options", [{}, {"group_frames": 4}, {"group_dose": "4 e/pixel"}])
def test_it_needs_fractions(options, tmp_path):
    with pytest.raises(OptionError, match="needs fractions="):
        hs.load(movie(tmp_path, 14), remainder="spread", **options)
