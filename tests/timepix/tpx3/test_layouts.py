"""Placing the chips of a tpx3 file: named layouts, Serval's JSON, and gaps."""

from numpy.testing import assert_array_equal
from support import tpx3_files as asi

from rsciio_detectors import read_events
from rsciio_detectors.timepix.tpx3 import file_reader


def test_a_real_row_of_chips(samples):
    path = samples / "timepix/tpx3/four_in_a_row.tpx3"
    chip, y, x = asi.decode(path)[:, :3].T
    hits = read_events(path, layout="row")
    assert_array_equal(hits["x"], x + 256 * ((chip + 3) % 4))
    assert_array_equal(hits["y"], y)
    image = file_reader(path, layout="row")[0]["data"]
    assert image.shape == (256, 1024) and image.sum() == len(x)
