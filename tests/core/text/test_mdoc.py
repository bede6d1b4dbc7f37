"""The parser of mdoc files."""

from datetime import datetime

import pytest
from support import companion_files

from rsciio_detectors import FormatError
from rsciio_detectors.core.text.mdoc import base_name, read_mdoc

SERIES = companion_files.series_mdoc(["a.eer", "b c.eer"])


def parse(folder, text, encoding="utf-8"):
    (folder / "a.mdoc").write_bytes(text.encode(encoding))
    return read_mdoc(folder / "a.mdoc")


def compare_with_mdocfile(path):
    table = pytest.importorskip("mdocfile").read(path)
    mdoc = read_mdoc(path)
    assert len(mdoc.sections) == len(table)
    for section, (_, row) in zip(mdoc.sections, table.iterrows(), strict=True):
        assert int(section.label) == row[section.kind]
        assert section.movie_name == row["SubFramePath"].name
        compared = [key for key, value in section.items.items() if not isinstance(value, str)]
        compared = [key for key in compared if key in row and not isinstance(row[key], str)]
        assert len(compared) >= 9
        for key in compared:
            theirs = row[key][0] if key == "FrameDosesAndNumber" else row[key]
            assert theirs == pytest.approx(section.items[key]), key


def test_a_series_agrees_with_mdocfile(tmp_path):
    parse(tmp_path, SERIES.replace("ë", "e"))
    compare_with_mdocfile(tmp_path / "a.mdoc")


@pytest.mark.parametrize("name", ["one_movie.mdoc", "tilt_series.mdoc"])
def test_real_files_agree_with_mdocfile(samples, name):
    compare_with_mdocfile(samples / "eer" / "companions" / name)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \t\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be"])
def test_line_ends_and_encodings(tmp_path, line_end, encoding):
    expected = parse(tmp_path, SERIES).as_tree()
    assert expected["ZValue"]["1"]["SubFramePath"] == "X:\\Zoë\\frames\\b c.eer"
    assert parse(tmp_path, SERIES.replace("\n", line_end), encoding).as_tree() == expected


def test_values(tmp_path):
    text = "T = a = b\n[ZValue=0]\nA =\nB=0,5 2\nC = 33,000\nNavigatorLabel = 07\n"
    mdoc = parse(tmp_path, text + "DateTime = 08-Oct-21  07:39:08")
    (section,) = mdoc.sections
    assert mdoc.titles == ["a = b"]
    assert list(section.items.values())[:4] == ["", [0.5, 2], "33,000", "07"]
    assert section.start == datetime(2021, 10, 8, 7, 39, 8)


def test_replacing_a_value_changes_nothing_else(tmp_path):
    text = SERIES.replace("\n", "\r\n")
    mdoc = parse(tmp_path, text)
    replaced = mdoc.replace_values({mdoc.sections[1].lines["TiltAngle"]: "7"})
    assert replaced == text.replace("TiltAngle = 3", "TiltAngle = 7")


@pytest.mark.parametrize("text", ["A = 1\nwords", "A = 1\nA = 2", "[Z = 0]\n[Z = 0]", "\n[Z = 0"])
def test_damage_is_placed(tmp_path, text):
    with pytest.raises(FormatError, match="a.mdoc: line 2"):
        parse(tmp_path, text)


def test_a_name_cannot_lead_elsewhere():
    paths = ["\\\\host\\a\\b.eer", "../../b.eer", "C:b.eer", "a/..", ""]
    assert list(map(base_name, paths)) == ["b.eer", "b.eer", "b.eer", None, None]
