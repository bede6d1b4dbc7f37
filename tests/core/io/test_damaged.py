"""Cut files, absurd claims, and the quick form of the fuzz run."""

import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, catalogue, eer_files, read
from support import timepix_files as tpx

from rsciio_detectors import FormatError, FormatWarning
from rsciio_detectors.core.io import limits


@pytest.mark.thorough
def test_fuzz():
    command = [sys.executable, ROOT / "tests/fuzz.py", "--rounds", "2000"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "'read'" in result.stdout and "'refused'" in result.stdout


def cannot_show_the_cut(name, content, length):
    """Tell whether the cut file is a valid file of its format, with less in its last frame."""
    kept, in_last_frame = content[:length], b"#" not in content[length:]
    if name in ("pmf", "pmf-bare"):
        return kept[-1:] not in b"\n" and b" " not in content[length:].partition(b"\n")[0]
    if name in ("pmf-x", "pmf-xy", "txt-series"):
        return in_last_frame
    if name.startswith("pmf-binary-"):
        return length > len(content) - 400
    if name.startswith("tpx"):
        return content[length : length + 3] == b"TPX"
    if name == "den-legacy":
        return length - 6 == (len(content) - 6) // 2
    return name.startswith("t3") or (name == "clog" and b"F" not in content[length:])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize("name", catalogue.STACKS)
def test_cut_at_many_points(name, tmp_path):
    case = catalogue.build(name, tmp_path)
    path = case.path.with_suffix(".raw") if name == "rpl" else case.path
    content, salvaged = path.read_bytes(), 0
    lengths = {
        *range(0, len(content), max(1, len(content) // 150) | 1),
        *range(len(content) - 20, len(content)),
    }
    for length in sorted(lengths):
        path.write_bytes(content[:length])
        refused = False
        for salvage in (False, True):
            try:
                data = case.read(salvage=salvage)["data"]
            except FormatError as error:
                assert error.place or length < 200 or name == "h5", (length, error)
                refused = True
                continue
            salvaged += refused
            if refused or not cannot_show_the_cut(name, content, length):
                frames = data.reshape(-1, *case.data.shape[1:])
                np.testing.assert_array_equal(frames, case.data[: len(frames)], f"cut at {length}")
    # HDF5 opens no truncated file.
    assert salvaged or name in ("h5", "den-legacy", "txt-series") or name.startswith("nx5")


def peak_memory_of_refusal(cause, plugin, path, **options):
    tracemalloc.start()
    try:
        with pytest.raises(FormatError, match=cause):
            read(plugin, path, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


HUGE = 2**32 - 1
CLAIMS = {
    "a.den": (
        "den",
        struct.pack("<5H16I", 0, 16, 8, 0, 7, *[HUGE] * 16).ljust(5000, b"\0"),
        "calls for",
    ),
    "a.deep": (
        "deep",
        struct.pack("<IHIIHI", 13240, 1, HUGE, 1, 8, 1).ljust(200, b"\0"),
        "1 to 8192",
    ),
    "a.bmf": ("timepix.advapix", struct.pack("<IIIB", HUGE, HUGE, 0, 9), "a side is 1 to"),
    "a.amf": ("timepix.advapix", b"AMF\2" + b"\xff" * 2000, "number of chips"),
    "a.eer": (
        "eer",
        b"II+\0\x08\0\0\0" + struct.pack("<2Q", 16, 2**60),
        "chain of TIFF directories",
    ),
    "a.clog": ("timepix.clusters", b"Frame 1 (0, 0 s)\n[4000000000, 1, 1]\n", "is not a pixel"),
    "a.txt": ("timepix.frames", b"4000000000\t1\t1\n", "is not a pixel"),
}


@pytest.mark.parametrize("name", CLAIMS)
def test_absurd_sizes_are_refused_before_allocating(name, tmp_path):
    plugin, content, cause = CLAIMS[name]
    (tmp_path / name).write_bytes(content)
    peak_memory_of_refusal(cause, plugin, tmp_path / name)  # which may load kernels
    assert peak_memory_of_refusal(cause, plugin, tmp_path / name) < 20 * limits.MiB


@pytest.mark.filterwarnings("ignore:.*steps back")
def test_a_stray_time_does_not_make_endless_frames(random, tmp_path):
    hits = tpx.random_hits(random, 10, 1000)
    hits["toa"][4] = 2**47
    path = tpx.hit_file(tmp_path / "a.t3p", hits)
    with pytest.raises(FormatError, match="without last_frame, the number of frames"):
        read("timepix.events", path, frame_time="1 ms")
    assert read("timepix.events", path, frame_time="1 ms", last_frame=2)["data"].sum() == 9


def test_endless_line(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "LINE_BYTES", 4096)
    (tmp_path / "a.txt").write_text("1 " * 100_000)
    with pytest.raises(FormatError, match="a line is longer than the limit"):
        read("timepix.frames", tmp_path / "a.txt")


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        ('<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d SYSTEM "other.txt">]><a>&b;&d;</a>', "entities"),
        ("<a>" * 5000 + "</a>" * 5000, "nested more deeply"),
    ],
    ids=["entities", "nesting"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_hostile_xml(xml, cause, encoding, tmp_path):
    (tmp_path / "a.xml").write_text(xml, encoding)
    with pytest.raises(FormatError, match=cause):
        catalogue.build("t3p", tmp_path).read(calibration=tmp_path / "a.xml")
    page = eer_files.page([eer_files.encode([], 4)], (2, 2), tags={65001: xml.encode(encoding)})
    with pytest.warns(FormatWarning, match=cause):
        read("eer", eer_files.tiff(tmp_path / "a.eer", [page]))


@pytest.mark.parametrize("depth", [100, 100_000])
def test_deeply_nested_json(depth, tmp_path):
    case = catalogue.build("den", tmp_path)
    for name in ("a.den.params", "a.den.hsmeta.json"):
        (tmp_path / name).write_text("[" * depth + "]" * depth)
    with pytest.warns(FormatWarning, match="hsmeta.json.*nest.*params: .*nest"):
        np.testing.assert_array_equal(case.read()["data"], case.data)


def test_a_name_in_a_file_stays_in_the_folder(random, tmp_path, monkeypatch):
    from rsciio_detectors.cli import main

    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    tpx.pmf(Path("a.pmf"), tpx.random_frames(random, (2, 4, 4)), names=["../../x", "/y"])
    assert main(["convert", "a.pmf", "b.den"]) == 0
    assert {path.parent.name for path in tmp_path.rglob("*.den")} == {"work"}


def test_a_scale_that_overflows_is_left_out(tmp_path):
    case = catalogue.build("rpl", tmp_path)
    case.path.write_bytes(case.path.read_bytes().replace(b"0.25", b"1e308"))
    with pytest.warns(FormatWarning, match="axis width exceeds the largest float"):
        axis = case.read()["axes"][-1]
    assert (axis["scale"], axis["units"]) == (1, None)
