"""Placing the chips of a tpx3 file: named layouts, Serval's JSON, and gaps."""

import json

import hyperspy.api as hs
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import timepix_files as tpx
from support import tpx3_files as asi

from rsciio_detectors import FormatError, OptionError, read_events, read_sparse
from rsciio_detectors.cli import main

GAP = {"layout": "quad", "chip_gap": 3}


def write_hits(path, chip, y, x, toa, tot):
    rows = np.stack(np.broadcast_arrays(chip, y, x, toa, tot), 1).tolist()
    if path.suffix == ".tpx3":
        chunks = [asi.chunk([asi.hit(y, x, toa, 0, tot)], chip) for chip, y, x, toa, tot in rows]
        path.write_bytes(b"".join(chunks))
    else:
        lines = ["Index\tMatrix Index\tToA\tToT\tFToA\tOverflow\n"]
        for k, (chip, y, x, toa, tot) in enumerate(rows):
            lines.append(f"{k}\t{(chip * 256 + y) * 256 + x}\t{toa}\t{tot}\t0\t{chip}\n")
        path.write_text("".join(lines))
    return path


def write_quad(path, row, column, toa, tot):
    """Write hits that are given by their place in a quad without gaps."""
    row, column = np.asarray(row), np.asarray(column)
    chip = np.array([[3, 0], [2, 1]])[row // 256, column // 256]
    y = np.where(row < 256, row, 511 - row)
    x = np.where(row < 256, column, 511 - column) % 256
    return write_hits(path, chip, y, x, toa, tot)


def write_json(path, document):
    path.write_text(json.dumps(document))
    return path


def test_a_real_row_of_chips(samples):
    path = samples / "timepix/tpx3/four_in_a_row.tpx3"
    chip, y, x = asi.decode(path)[:, :3].T
    hits = read_events(path, layout="row")
    assert_array_equal(hits["x"], x + 256 * ((chip + 3) % 4))
    assert_array_equal(hits["y"], y)
    image = hs.load(path, layout="row").data
    assert image.shape == (256, 1024) and image.sum() == len(x)
    assert hs.load(path, layout="row", chip_gap=4).data.shape == (256, 1036)


@pytest.mark.parametrize("extension", ["tpx3", "t3pa"])
def test_each_orientation_runs_as_its_name_says(extension, random, tmp_path):
    names = ["LtRBtT", "RtLBtT", "LtRTtB", "RtLTtB", "BtTLtR", "TtBLtR", "BtTRtL", "TtBRtL"]
    chips = [(7 - k, k % 4 * 256, k // 4 * 256, name) for k, name in enumerate(names)]
    layout = write_json(tmp_path / "a.json", asi.canvas(chips[::-1]))
    chip, (y, x) = np.arange(80) % 8, random.integers(0, 256, (2, 80))
    path = write_hits(tmp_path / f"a.{extension}", chip, y, x, np.arange(80), 5)
    hits, image = read_events(path, layout=layout), np.zeros((512, 1024))
    for number, left, bottom, name in chips:
        own = chip == number
        along = {name[:3]: x[own], name[3:]: y[own]}
        column = left + (along["LtR"] if "LtR" in along else 255 - along["RtL"])
        row = bottom + (along["BtT"] if "BtT" in along else 255 - along["TtB"])
        assert_array_equal([hits["y"][own], hits["x"][own]], [row, column])
        np.add.at(image, (row, column), 1)
    assert_array_equal(hs.load(path, layout=layout).data, image)


def test_a_rotated_layout_turns_the_whole_quad(random, tmp_path):
    path = write_quad(tmp_path / "a.tpx3", *random.integers(0, 512, (2, 99)), np.arange(99), 5)
    quad = hs.load(path, layout="quad").data
    left = [(0, 256, 256, "BtTRtL"), (1, 0, 256, "TtBLtR"), (2, 0, 0, "TtBLtR")]
    both = {"Original": asi.canvas(), "Rotated": asi.canvas([*left, (3, 256, 0, "BtTRtL")])}
    for document in (both, {"Layout": both}, {"Detector": {"Layout": both}}):
        turned = hs.load(path, layout=write_json(tmp_path / "a.json", document)).data
        assert_array_equal(turned[::-1], np.rot90(quad[::-1]))  # as Serval shows them
    original = write_json(tmp_path / "a.json", {"Original": asi.canvas()})
    assert_array_equal(hs.load(path, layout=original).data, quad)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ([], "has no Layout"),
        ({"Chips": 4}, "not a list of chips"),
        ({"Chips": [], "Width": 0, "Height": 0}, "do not cover"),
        (asi.canvas() | {"Width": "512"}, "Width is not a whole number"),
        (asi.canvas(asi.QUAD[:3]), "3 chips do not cover"),
        (asi.canvas([*asi.QUAD[:3], (3, 256, 0, "LtRBtT")]), "4 chips do not cover"),
        (asi.canvas([*asi.QUAD[:3], (0, 0, 0, "LtRBtT")]), "each chip once"),
        (asi.canvas([(0, 0, 0, "LtRLtR")]), "chip 0.*is not one of LtRBtT"),
        (asi.canvas([(0, 0, 0, "LtRBtT"), (1, 260, 0, "LtRBtT")]), "give chip_gap="),
    ],
)
def test_a_wrong_json_is_refused(document, message, tmp_path):
    path = write_hits(tmp_path / "a.tpx3", [0], 1, 2, 3, 4)
    with pytest.raises((FormatError, OptionError), match=message):
        hs.load(path, layout=write_json(tmp_path / "a.json", document))


@pytest.mark.parametrize("extension", ["tpx3", "t3pa"])
def test_every_route_has_the_gap(extension, random, tmp_path):
    row, column = random.integers(0, 512, (2, 400))
    row[:2], column[:2] = (255, 256), (256, 255)
    path = write_quad(tmp_path / f"a.{extension}", row, column, 100 * np.arange(400), 50)
    y, x = row + 3 * (row > 255), column + 3 * (column > 255)
    image = np.zeros((515, 515))
    np.add.at(image, (y, x), 1)
    hits = read_events(path, **GAP)
    assert_array_equal([hits["y"], hits["x"]], [y, x])
    assert_array_equal(hs.load(path, **GAP).data, image)
    assert_array_equal(hs.load(path, counting=True, **GAP).data, image)
    timed = GAP | {"frame_time": "0.5 ms"}
    assert_array_equal(hs.load(path, lazy=True, **timed).data.sum(0), image)
    assert_array_equal(read_sparse(path, **timed).sum(0).reshape(515, 515), image)
    centre = hs.load(path, view="center_of_mass", beam_center=(0, 0), **GAP).data
    assert_allclose(
        sorted(centre.ravel() / centre.sum()), sorted([x.sum(), y.sum()] / (x + y).sum())
    )
    main(["convert", str(path), str(tmp_path / "a.hspy"), "--layout", "quad", "--chip-gap", "3"])
    assert_array_equal(hs.load(tmp_path / "a.hspy").data, image)

    by_chip = read_events(path)
    on_chip = by_chip["chip"], by_chip["y"], by_chip["x"]
    for shape, at in (((4, 256, 256), on_chip), ((512, 512), (row, column)), ((515, 515), (y, x))):
        slope = random.uniform(1, 2, shape)
        energy = read_events(path, calibration=(slope, 0, 0, 0), **GAP)["energy"]
        assert_allclose(energy, 50 / slope[at])
        summed = hs.load(path, calibration=(slope, 0, 0, 0), weight="energy", **GAP).data
        assert_allclose(summed[y, x], energy * image[y, x], rtol=1e-6)
        masked = slope > 1.7
        for mask in (masked, 1 - masked):
            assert_array_equal(read_events(path, mask=mask, **GAP)["x"], x[~masked[at]])


def test_a_gap_in_the_layout_of_a_calibration(random, tmp_path):
    path = tpx.hit_file(tmp_path / "a.t3pa", tpx.random_hits(random, 99, 9000, chips=2))
    xml = tmp_path / "a.xml"
    tpx.device_xml(xml, tpx.random_calibration(random, 2), (1, 2), (1, 0), (0, 2))
    close, apart = (read_events(path, calibration=xml, chip_gap=gap) for gap in (0, 5))
    assert_array_equal(apart["x"], close["x"] + 5 * (close["x"] > 255))
    assert_array_equal(apart["energy"], close["energy"])


def test_particles_join_across_the_gap(tmp_path):
    row = [9, 9, 255, 256, 255, 256, 30, 30]
    column = [255, 256, 40, 41, 255, 256, 254, 256]
    toa = [0, 0, 100, 100, 200, 200, 300, 300]
    path = write_quad(tmp_path / "a.tpx3", row, column, toa, [10, 30, 5, 5, 5, 5, 5, 5])
    found = read_events(path, counting=True, shapes=True, **GAP)
    assert found["size"].tolist() == [2, 2, 2, 1, 1]
    assert found["x"].tolist() == [258, 40.5, 257, 254, 259]
    assert found["y"].tolist() == [9, 257, 257, 30, 30]
    assert found["width"].tolist() == [5, 2, 5, 1, 1]
    fine = hs.load(path, counting=True, upsampling=3, mask=np.ones((4, 256, 256)), **GAP).data
    assert fine.shape == (1545, 1545) and fine.sum() == 5
    assert fine[28, 775] == fine[772, 772] == 1


def test_delays_stay_with_their_pixels(random, tmp_path):
    path = write_quad(tmp_path / "a.tpx3", *random.integers(0, 512, (2, 99)), 9, 5)
    delays, stored = 25 * random.integers(0, 4, (4, 256, 256)), read_events(path)
    expected = 225 - delays[stored["chip"], stored["y"], stored["x"]]
    assert_array_equal(read_events(path, pixel_delay=delays, **GAP)["time"], expected)


def test_real_particles_are_the_same_with_a_gap(samples):
    path = samples / "timepix/tpx3/background.tpx3"
    close = read_events(path, counting=True, layout="quad", mask="auto")
    apart = read_events(path, counting=True, mask="auto", **GAP)
    for name in ("size", "time", "tot"):
        assert_array_equal(apart[name], close[name])
    assert ((apart["x"] > 255) & (apart["x"] < 259)).any()


def test_a_spot_on_a_seam_is_not_hot(tmp_path):
    row = np.repeat([9, 9, 10, 10, 300], 200)
    column = np.repeat([255, 256, 255, 256, 400], 200)
    path = write_quad(tmp_path / "a.tpx3", row, column, np.arange(1000), 5)
    detector = hs.load(path, mask="auto", **GAP).metadata.Acquisition_instrument.Detector
    assert detector.hot_pixels.tolist() == [[303, 403]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chip_gap": 2}, "needs layout="),
        (GAP | {"chip_gap": -1}, "0 to 256"),
        (GAP | {"chip_gap": 257}, "0 to 256"),
    ],
)
def test_a_wrong_gap_is_refused(options, message, tmp_path):
    with pytest.raises(OptionError, match=message):
        hs.load(write_hits(tmp_path / "a.tpx3", [0], 1, 2, 3, 4), **options)
