"""Where a file leaves something open, a reader goes by the evidence, and warns if there is none."""

import logging
from pathlib import Path

import hyperspy.api as hs
import mrcfile
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from rsciio.ripple import file_reader as built_in_reader
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning, eer, read_events, ripple
from rsciio_detectors.cli import main

ROWS = {
    "Index": [0, 1, 2],
    "Matrix Index": [5, 261, 6],
    "ToA": [100, 9000, 101],
    "ToT": [7, 8, 9],
    "FToA": [0, 16, 0],
    "Overflow": [0, 0, 0],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def t3pa(columns, separator="\t"):
    rows = [columns, *zip(*columns.values(), strict=True)]
    Path("a.t3pa").write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return "a.t3pa"


@pytest.mark.parametrize("separator", "\t,; ")
@pytest.mark.parametrize("order", [(5, 4, 3, 2, 1, 0), (0, 1, 3, 2, 4, 5), (2, 1, 3, 4)])
def test_columns_are_read_by_their_names(order, separator):
    path = t3pa({name: ROWS[name] for name in np.array(list(ROWS))[list(order)]}, separator)
    hits = read_events(path)
    assert (hits["tot"].tolist(), hits["time"].tolist()) == ([7, 8, 9], [2500, 224975, 2525])
    assert np.flatnonzero(hs.load(path).data).tolist() == [5, 6, 261]


@pytest.mark.parametrize("name", ["Energy", "ToT (keV)", "energy [keV]"])
def test_a_column_of_energies(name):
    path = t3pa({name if k == "ToT" else k: v for k, v in (ROWS | {"ToT": [1.5, 8, 9.25]}).items()})
    assert "tot" not in read_events(path)
    assert read_events(path, counting=True)["energy"].tolist() == [10.75, 8]
    assert hs.load(path, weight="energy", frame_time="100 us").data.sum((1, 2)).tolist() == [
        *(10.75, 0, 8)
    ]
    assert hs.load(path, view="spectrum").axes_manager[0].units == "keV"
    with pytest.raises(ValueError, match="no tot"):
        hs.load(path, weight="tot")


@pytest.mark.filterwarnings("ignore:.*left out the columns .'Amplitude'")
def test_an_unknown_column_is_no_tot():
    path = t3pa({"Amplitude" if name == "ToT" else name: rows for name, rows in ROWS.items()})
    with pytest.warns(FormatWarning, match="Amplitude"):
        assert "tot" not in read_events(path)
    assert hs.load(path, counting=True).data.sum() == 2
    with pytest.raises(ValueError, match="no values"):
        hs.load(path, view="spectrum")
    with pytest.raises(FormatError, match="needs one column named ToA"):
        read_events(t3pa({"ToA (ns)" if name == "ToA" else name: v for name, v in ROWS.items()}))


def clog(starts, duration=0, pixel="1, 2, 30", info=None):
    lines = (f"Frame {k} ({s:.6f}, {duration} s)\n[{pixel}] \n\n" for k, s in enumerate(starts))
    Path("a.clog").write_text("".join(lines))
    if info:
        Path("a.clog.info").write_text(f"[FileInfo]\n{tpx.item(*info)}")
    return "a.clog"


@pytest.mark.parametrize(
    ("first", "step", "more", "period"),
    [
        (1_700_000_000.123456, 2, {"duration": 1}, 2),
        (1_700_000_000.123456, 0.25, {"pixel": "1, 2, 30, 0"}, 0.25),
        (1_700_000_001, 10**6, {"duration": 0.001}, 1e-3),
        (1_700_000_001, 500, {"pixel": "1, 2, 30, 0"}, 5e-7),
        (1_700_000_000, 25, {}, 25e-9),
        (1_700_000_000, 25, {"info": ("Start time", "double[1]", 1_700_000_000.0)}, 25),
        (2_000_000_001, 3, {"info": ("Start time", "double[1]", 1_700_000_000.0)}, 3e-9),
        (0, 0.5, {"duration": 0.4}, 0.5),
    ],
)
def test_the_starts_of_a_log(first, step, more, period):
    path = clog(first + step * np.arange(4), **more)
    assert hs.load(path).axes_manager[0].scale == pytest.approx(period, rel=1e-5)


def test_what_a_log_leaves_open_has_a_warning_and_an_option():
    path = clog(1_700_000_001 + 3 * np.arange(4))
    with pytest.warns(FormatWarning, match="start_unit"):
        assert hs.load(path).axes_manager[0].scale == 3
    assert hs.load(path, start_unit="ns").axes_manager[0].scale == pytest.approx(3e-9)

    path = clog([0, 50], pixel="1, 2, 30, 4")
    with pytest.warns(FormatWarning, match="fourth_value"):
        assert "toa" in read_events(path)
    assert read_events(path, fourth_value="count")["count"].tolist() == [4, 4]
    clog([0, 50], pixel="1, 2, 30, 4", info=("Operation mode", "char[10]", "Event+iToT"))
    assert main(["convert", path, "b.clog"]) == 0
    assert "toa" not in read_events(path) and "[1, 2, 30, 4" in Path("b.clog").read_text()


def gain_file(values, defects=b"<defects><area>1,2,3,2</area></defects>", **options):
    tags = [(65100, 7, len(defects), defects, True)]
    tifffile.imwrite("a.gain", values.astype("f4"), extratags=tags, **options)
    return "a.gain"


@pytest.mark.parametrize("extension", ["mrc", "tif", "hspy", "den"])
def test_a_converted_gain_gives_the_same_image(extension, random):
    hs.signals.Signal2D(random.integers(0, 2, (9, 8, 12), "u1")).save("a.eer")
    path, target = gain_file(0.5 + random.random((8, 12))), f"b.{extension}"
    assert main(["convert", path, target]) == 0
    converted = target if extension in ("mrc", "tif") else hs.load(target)
    images = [hs.load("a.eer", gain=gain, sum_frames=True).data for gain in (path, converted)]
    assert_allclose(*images, rtol=1e-6)


def test_a_signal_that_may_not_be_the_gain_it_was(random):
    hs.signals.Signal2D(np.ones((2, 4, 6), "u1")).save("a.eer")
    mrcfile.write("a.mrc", np.ones((4, 6), "f4"))
    with pytest.warns(FormatWarning, match="gain_mode"):
        hs.load("a.eer", gain=hs.load("a.mrc"))
    with pytest.warns(FormatWarning, match="cropped or binned"):
        hs.load("a.eer", gain=hs.load(gain_file(np.ones((8, 12)))).isig[6:, 4:])


def test_a_malformed_defect_costs_only_itself():
    path = gain_file(np.ones((8, 12)), b"<defects><point>x</point><point>3,1</point></defects>")
    with pytest.warns(FormatWarning, match="1 malformed"):
        assert np.argwhere(eer.defect_mask(path)).tolist() == [[1, 3]]


def test_missing_strips_are_noticed_without_logging():
    path = gain_file(np.ones((8, 12)), compression="zlib", rowsperstrip=4)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages.first.tags["RowsPerStrip"].overwrite(2)
    logging.disable()
    try:
        with pytest.raises(FormatError, match="strips"):
            hs.load(path)
    finally:
        logging.disable(logging.NOTSET)


def test_histograms_are_no_frame():
    np.savetxt("a.txt", [np.arange(20), np.arange(20) % 3] * 2, "%d")
    with pytest.warns(FormatWarning, match="histograms"):
        hs.load("a.txt", file_format="TimepixFrames")
    np.savetxt("a.txt", np.arange(80).reshape(4, 20), "%d")
    assert hs.load("a.txt", file_format="TimepixFrames").data.shape == (4, 20)


HEADER = {"width": 4, "height": 3, "depth": 5, "offset": 0, "data-length": "2"}
HEADER |= {"data-type": "unsigned", "byte-order": "little-endian", "record-by": "vector"}


def assert_as_rosettasciio(**options):
    np.arange(60, dtype="<u2").tofile("a.raw")
    (ours,) = ripple.file_reader("a.rpl", **options)
    (theirs,) = built_in_reader("a.rpl", **options)
    assert_array_equal(ours["data"], theirs["data"])
    assert [(axis["scale"], axis["offset"]) for axis in ours["axes"]] == [
        (axis["scale"], axis["offset"]) for axis in theirs["axes"]
    ]
    for node in ("General", "Signal"):
        assert ours["metadata"][node] == theirs["metadata"][node]


@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize(
    "lines",
    [
        "Width\t12.5",
        "width 2\tof the slit",
        "depth of field\t3",
        "offset, in mm\t7",
        "Title of the talk\tGold\ntitle\tA\ntitle\tB",
        "Beam-Energy\tunknown",
        "note\tfrom (MLX::DEPTH-SCALE 9)",
        ";depth-scale\t9",
        "depth-scale\t1_0",
        "signal to noise\t12",
        "date\t2020-01-02\ndate of birth\tnone",
    ],
)
def test_a_header_loads_as_in_rosettasciio(lines):
    rows = "".join(f"{key}\t{value}\n" for key, value in HEADER.items())
    Path("a.rpl").write_text(f"key\tvalue\n{rows}{lines}\n")
    assert_as_rosettasciio()


@pytest.mark.parametrize(
    "items",
    [
        {"data-length": 2.0, "width": np.int64(4)},
        {"byte-order": None, "Width": "wide", 7: "seven"},
        {"data-type": "float"},
        {"depth": 0, "record-by": "dont-care", "width": 20},
    ],
)
def test_rpl_info_loads_as_in_rosettasciio(items):
    assert_as_rosettasciio(rpl_info=HEADER | items)
