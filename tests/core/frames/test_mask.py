"""Masks that list their pixels."""

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import catalogue
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, OptionError, read_events


def load_ones(folder, text, shape=(6, 8)):
    """Return the rows and columns that a text masks in a frame of ones."""
    path = tpx.pmf(folder / "a.pmf", np.ones((1, *shape), "int16"))
    (folder / "mask.txt").write_text(text)
    return np.argwhere(hs.load(path, mask=folder / "mask.txt").data.squeeze() == 0).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "7\t1\t1\n2\t5\t1\n",
        "7 1 0\n2 5 0\n",
        "x,y,counts\n7,1,900\n2,5,12.5 # noisy\n",
        "row col value\n1 7 1\n5 2 1\n",
    ],
)
def test_a_list_may_have_a_value_after_x_and_y(text, tmp_path):
    assert load_ones(tmp_path, text) == [[1, 7], [5, 2]]


def test_three_columns_are_a_matrix_where_the_frames_have_three(tmp_path):
    assert load_ones(tmp_path, "1 1 1\n1 0 1\n", shape=(2, 3)) == [[1, 1]]
    assert load_ones(tmp_path, "x y value\n2 0 1\n", shape=(2, 3)) == [[0, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("7 1 1\n2 5 0\n", "list only the masked ones"),
        ("7 1 1\n2 5\n", "line 2: '2 5' is not a pixel"),
        ("7 1 1\n8 5 1\n", "line 2: '8 5 1' is not a pixel of the 8 x 6"),
    ],
)
def test_an_unclear_list_is_refused(text, message, tmp_path):
    with pytest.raises(FormatError, match=message):
        load_ones(tmp_path, text)


def test_a_sparse_frame_of_the_good_pixels_gives_a_warning(tmp_path):
    text = "".join(f"{x} {y} 1\n" for y in range(6) for x in range(1, 8))
    with pytest.warns(FormatWarning, match="hides 88% of the pixels"):
        load_ones(tmp_path, text)


@pytest.mark.parametrize("chips", [1, 2])
def test_hot_pixels_can_be_given_back(chips, random, tmp_path):
    hits = tpx.random_hits(random, 600, 10**6, chips)
    hits["index"][::2] = hits["index"][::2] // 256**2 * 256**2 + 7 * 256 + 200
    path = tpx.hit_file(tmp_path / "a.t3pa", hits)
    found = hs.load(path, mask="auto")
    hot = found.metadata.Acquisition_instrument.Detector.hot_pixels
    assert hot[:, -2:].tolist() == [[7, 200]] * chips
    np.save(tmp_path / "hot.npy", hot)
    for mask in (hot, hot.tolist(), tmp_path / "hot.npy"):
        assert_array_equal(hs.load(path, mask=mask).data, found.data)
        assert len(read_events(path, mask=mask)["x"]) == 300
    for nothing in (hot[:0], []):
        assert hs.load(path, mask=nothing).data.sum() == 600


def test_defects_can_be_given_back(tmp_path):
    movie = catalogue.build("eer", tmp_path)
    gain = catalogue.build("gain", tmp_path).path
    listed = hs.load(movie.path, gain=gain).metadata.Acquisition_instrument.Detector.defects
    is_defect = np.zeros((48, 64), bool)
    is_defect[4, 3] = True
    is_defect[7:9] = True
    assert_array_equal(hs.load(movie.path, mask=listed).data, movie.data * ~is_defect)
    filled = hs.load(movie.path, defects=is_defect)
    assert_array_equal(hs.load(movie.path, defects=listed).data, filled.data)


@pytest.mark.parametrize("option", ["mask", "defects"])
@pytest.mark.parametrize("pixel", [(48, 0), (-1, 0), (0, 64)])
def test_a_listed_pixel_outside_the_frame_is_refused(option, pixel, tmp_path):
    with pytest.raises(OptionError, match=rf"{option} lists the pixel .* have \(48, 64\)"):
        hs.load(catalogue.build("eer", tmp_path).path, **{option: [(1, 1), pixel]})
