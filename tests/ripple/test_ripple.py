import os
from importlib.resources import files

import dask.array as da
import hyperspy.api as hs
import numpy as np
import pytest
from rsciio import ripple as built_in
from rsciio.exceptions import VisibleDeprecationWarning
from support import assert_same, calibration_of, read
from support.processes import assert_tests_pass

from rsciio_detectors import FormatError, FormatWarning, ripple

TYPES = ["i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]
KEYS = {"width": 3, "height": 2, "depth": 4, "offset": 0, "data-length": 2, "data-type": "signed"}
KEYS |= {"byte-order": "little-endian", "record-by": "vector"}
CUBE = np.arange(24, dtype="<i2").reshape(2, 3, 4)


def text_of(changes=None):
    keys = KEYS | (changes or {})
    return "key\tvalue\n" + "".join(f"{k}\t{v}\n" for k, v in keys.items() if v is not None)


@pytest.fixture
def make(tmp_path):
    def write(header=None, data=CUBE):
        content = header if isinstance(header, str | bytes) else text_of(header)
        (tmp_path / "a.rpl").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        data.tofile(tmp_path / "a.raw")
        return tmp_path / "a.rpl"

    return write


@pytest.mark.thorough
def test_rosettasciio_own_tests_pass(samples, tmp_path):
    source = (files("rsciio.tests") / "test_ripple.py").read_text()
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "ripple").symlink_to(samples / "ripple" / "rosettasciio")
    guard = "import rsciio\nassert 'rsciio.ripple' not in [p['api'] for p in rsciio.IO_PLUGINS]\n"
    (tmp_path / "test_theirs.py").write_text(f"{source}\n{guard}")
    assert "skipped" not in assert_tests_pass(tmp_path / "test_theirs.py", tmp_path)


def test_same_result_as_the_built_in_reader(samples):
    paths = sorted((samples / "ripple" / "rosettasciio").glob("*.rpl"))
    assert paths
    for path in [*paths, *(samples / "ripple" / "bruker-esprit").glob("*.rpl")]:
        ours, (theirs,) = read("ripple", path), built_in.file_reader(str(path))
        assert_same(ours["data"], theirs["data"])
        assert_same(ours["original_metadata"], theirs["original_metadata"])
        assert hs.load(path).metadata.General.title == theirs["metadata"]["General"]["title"]
        for mine, other in zip(ours["axes"], theirs["axes"], strict=True):
            assert {key: mine[key] for key in other} == other


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", TYPES)
def test_every_type_both_ways(code, order, make, tmp_path):
    data = CUBE.astype(order + code)
    keys = {
        "data-type": {"i": "signed", "u": "unsigned", "f": "float"}[code[0]],
        "data-length": code[1],
    }
    path = make(keys | {"byte-order": "big-endian" if order == ">" else "little-endian"}, data)
    assert_same(read("ripple", path)["data"], data)
    hs.signals.Signal1D(da.from_array(data, 1)).as_lazy().save(tmp_path / "b.rpl")
    assert_same(built_in.file_reader(str(tmp_path / "b.rpl"))[0]["data"], data)
    lines = (tmp_path / "b.rpl").read_text().splitlines()
    assert lines[0] == "key\tvalue"
    assert all(line.count("\t") == 1 and not line.startswith(";") for line in lines)
    assert ("byte-order\tdont-care" in lines) == (code[1] == "1")


LISP = "(\n" + "".join(
    f"(MLX::{k.upper()} {':' * isinstance(v, str)}{v})\n" for k, v in KEYS.items()
)
DIALECTS = {
    "upper case": text_of().upper(),
    "bracket in line 1": "; made by (someone)\n" + text_of(),
    "Ctrl-Z": text_of() + "\x1a",
    "spaces": text_of().replace("\t", "   "),
    "doubled tabs": text_of().replace("\t", "\t\t"),
    "lines of spaces": text_of().replace("\n", "\n   \n"),
    "indented comments": text_of().replace("\n", "\n  ; width\t9\n"),
    "inline comments": text_of().replace("\n", " ; note\n"),
    "more cells": text_of().replace("\n", "\tother\t5\n"),
    "no column names": text_of().partition("\n")[2],
    "no offset": text_of({"offset": None}),
    "empty value": text_of({"beam-energy": "", "title": ""}),
    "offset twice": text_of() + "offset\t0\n",
    "Oxford": LISP + ")\n",
    "Oxford in lower case, with a label": LISP.lower().replace("vector", 'vector "a (b)"') + ")",
    "Oxford on one line": LISP.replace("\n", " ") + ")",
}


@pytest.mark.parametrize("name", DIALECTS)
def test_dialect(name, make):
    signal = read("ripple", make(DIALECTS[name]))
    assert_same(signal["data"], CUBE)
    assert [axis["navigate"] for axis in signal["axes"]] == [True, True, False]


def test_oxford_headers(samples, tmp_path):
    header = (samples / "ripple" / "oxford-header-only" / "TiFeNi_012.rpl").read_bytes()
    (tmp_path / "a.rpl").write_bytes(header)
    with open(tmp_path / "a.raw", "wb") as raw:
        raw.truncate(128 * 96 * 1024 * 2)
    signal = read("ripple", tmp_path / "a.rpl", lazy=True)
    assert (signal["data"].shape, signal["data"].dtype) == ((1024, 96, 128), "<i2")
    assert signal["original_metadata"]["record-by-label"] == "Slice_0012"


def test_pymca_spellings(make):
    data = CUBE[..., 0].astype(">f8")
    keys = {"depth": None, "offset": None, "data-type": "double", "data-length": 8}
    assert_same(read("ripple", make(keys | {"byte-order": "high-endian"}, data))["data"], data)


@pytest.mark.parametrize("order", ["image", "vector", "dont-care"])
def test_depth_1_is_an_image(order, make):
    assert (
        type(hs.load(make({"depth": 1, "record-by": order}, CUBE[..., 0]))) is hs.signals.Signal2D
    )


def test_single_column_and_single_value(make):
    column = read("ripple", make({"width": 1, "depth": 1, "record-by": "dont-care"}, CUBE[:, 0, 0]))
    assert [(axis["name"], axis["navigate"]) for axis in column["axes"]] == [("height", False)]
    one = hs.load(make(dict.fromkeys(("width", "height", "depth"), 1), CUBE[1, 1, 1:2]))
    assert one.data.tolist() == [17]


@pytest.mark.parametrize(
    ("changes", "depth"),
    [
        (
            {"Depth-Scale": "0,01", "depth-origin": "-0,5", "depth-units": "keV"},
            (0.01, -0.5, "keV"),
        ),
        ({"ev-per-chan": 10}, (10, 0, "eV")),
        ({"ev-per-chan": 10, "depth-units": "keV"}, (0.01, 0, "keV")),
        ({"ev-per-chan": 0}, (1, 0, "")),
        ({"ev-per-chan": 10, "depth-scale": 3}, (3, 0, "")),
        ({"depth-units": "µm"}, (1, 0, "µm")),
        ({"depth-units": "None"}, (1, 0, None)),
    ],
)
def test_depth_calibration(changes, depth, make):
    assert calibration_of(read("ripple", make(changes)))[-1] == ("depth", *depth)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"width-scale": "1,024"}, "ambiguous"),
        ({"width-scale": 2, "width-scale ": 3}, "both 2.0 and 3.0, and is left out"),
        ({"Width": 4}, "Width is kept as a separate key from width"),
    ],
)
def test_a_bad_optional_key_costs_a_warning(header, cause, make):
    with pytest.warns(FormatWarning, match=cause):
        axes = read("ripple", make(header))["axes"]
    assert [(axis["size"], axis["scale"]) for axis in axes if axis["name"] == "width"] == [(3, 1)]


def test_bruker_xrf_energy_axis(samples):
    with pytest.warns(FormatWarning, match="108 bytes, but the file has 288"):
        signal = read("ripple", samples / "ripple" / "bruker-xrf" / "spectral.rpl")
    assert calibration_of(signal)[-1] == ("depth", 0.010002, -0.956, "keV")


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ({"record-by": "dont-care"}, "record-by must say"),
        ({"width": 0}, "width is 0"),
        ({"height": None}, "has no height"),
        ({"width ": 4}, "line 10: width is given as both 3 and 4"),
        ({"width": "1,024"}, "ambiguous"),
        ({"width": "1 024"}, "not a number"),
        ({"data-type": "float"}, "4 or 8"),
        ({"data-type": "complex"}, "line 7: data-type is 'complex'"),
        ({"offset": -2}, "offset is -2"),
    ],
)
def test_bad_header(header, cause, make):
    with pytest.raises(FormatError, match=cause):
        read("ripple", make(header))


@pytest.mark.parametrize("lazy", [False, True])
def test_short_raw_file(lazy, make):
    path = make({}, CUBE.ravel()[:17])
    with pytest.raises(FormatError, match="48 bytes, but the file has 34"):
        read("ripple", path, lazy=lazy)
    with pytest.warns(FormatWarning, match="salvaged 3"):
        np.testing.assert_array_equal(
            read("ripple", path, lazy=lazy, salvage=True)["data"], CUBE[:1]
        )


def test_missing_raw_file_is_an_os_error(make):
    path = make()
    path.with_suffix(".raw").unlink()
    with pytest.raises(OSError, match="a.rpl: a.raw is missing"):
        read("ripple", path)


def test_raw_path_and_mixed_case(make):
    path = make()
    raw = path.with_suffix(".raw").rename(path.with_suffix(".Raw"))
    assert_same(hs.load(path.rename(path.with_suffix(".Rpl"))).data, CUBE)
    assert_same(hs.load(raw, file_format="Ripple").data, CUBE)


def test_rpl_info_replaces_the_header_and_is_not_changed(make):
    path, info = make("nonsense"), KEYS | {"data-length": "2"}
    assert_same(ripple.file_reader(str(path), False, info)[0]["data"], CUBE)
    assert info == KEYS | {"data-length": "2"}


def test_encoding_and_deprecated_keywords(make):
    path = make(text_of({"title": "Привет"}).encode("cp1251"))
    assert read("ripple", path, encoding="cp1251")["metadata"]["General"]["title"] == "Привет"
    for keyword in ("mmap_mode", "distributed"):
        with pytest.warns(VisibleDeprecationWarning, match=keyword):
            read("ripple", path, **{keyword: None})


@pytest.mark.parametrize(
    ("kind", "node"), [("EDS_SEM", "SEM"), ("EDS_TEM", "TEM"), ("EELS", "TEM")]
)
def test_instrument_metadata(kind, node, make):
    keys = {"signal": kind, "beam-energy": 15, "energy-resolution": 1, "date": "2021-3-4"}
    signal = hs.load(make(keys | {"detector-peak-width-ev": 128}))
    assert type(signal).__name__ == f"{kind.replace('_', '')}Spectrum"
    instrument = signal.metadata.Acquisition_instrument[node]
    assert (instrument.beam_energy, instrument.Detector.EDS.energy_resolution_MnKa) == (15, 128)
    assert signal.metadata.General.date == "2021-03-04"


@pytest.mark.parametrize(
    ("title", "kept"),
    [
        ("a;b", "a;b"),
        ("a\tb\nwidth\t7", "a b width 7"),
        ("試料 α", "試料 α"),
        ('"x"', '"x"'),
        ("Ã©", "Ã©"),
    ],
)
def test_text_survives_in_the_header(title, kept, tmp_path):
    signal = hs.signals.Signal1D(CUBE, metadata={"General": {"title": title}})
    signal.save(tmp_path / "a.rpl", sidecar=False)
    back = hs.load(tmp_path / "a.rpl")
    assert (back.metadata.General.title, back.data.shape) == (kept, CUBE.shape)


def test_header_of_axes_and_untyped_instrument(tmp_path):
    signal = hs.signals.Signal1D(CUBE)
    signal.axes_manager[0].units = "\N{GREEK SMALL LETTER MU}m"
    signal.axes_manager[-1].units, signal.axes_manager[-1].scale = "keV", 0.0025
    signal.metadata.set_item("Acquisition_instrument.TEM.beam_energy", 200)
    signal.save(tmp_path / "a.rpl", sidecar=False)
    (theirs,) = built_in.file_reader(str(tmp_path / "a.rpl"))
    assert [axis["units"] for axis in theirs["axes"]] == ["", "µm", "keV"]
    assert "None" not in (tmp_path / "a.rpl").read_text("latin-1")
    assert theirs["original_metadata"]["ev-per-chan"] == 2.5
    assert theirs["original_metadata"]["beam-energy"] == 200


def test_stack_of_one_image(tmp_path):
    hs.signals.Signal2D(CUBE[:1]).save(tmp_path / "a.rpl")
    assert_same(hs.load(tmp_path / "a.rpl").data, CUBE[:1])
    assert_same(built_in.file_reader(str(tmp_path / "a.rpl"))[0]["data"], CUBE[0])


def test_refusals_leave_no_file(tmp_path):
    with pytest.raises(OSError, match="float16"):
        hs.signals.Signal1D(CUBE.astype("f2")).save(tmp_path / "a.rpl")
    (tmp_path / "a.raw").write_text("other data")
    with pytest.raises(FileExistsError, match="a.raw exists without a.rpl"):
        hs.signals.Signal1D(CUBE).save(tmp_path / "a.rpl")
    assert os.listdir(tmp_path) == ["a.raw"]
    assert (tmp_path / "a.raw").read_text() == "other data"
