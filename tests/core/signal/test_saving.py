"""Every reader against every writer, the sidecar, and writes that fail."""

import datetime
import errno
import json
import os
import shutil
from pathlib import Path

import dask.array as da
import hyperspy.api as hs
import numpy as np
import pint
import pytest
from support import ROOT, assert_same, catalogue

from rsciio_detectors import FormatError, FormatWarning, write_events
from rsciio_detectors.core.signal import output as writing
from rsciio_detectors.core.signal.dictionary import dictionary_of

WRITERS = ["rpl", "den", "eer", "deep", "pmf", "clog"]
VALUES = {
    "text": '試料 α; "b"\t<c>\n',
    "none": None,
    "nan": float("nan"),
    "nested": [1, [2.5, "three", None], {"four": float("inf")}],
    "tuple": (1, "a"),
    "array": np.arange(6, dtype=">i2").reshape(2, 3),
    "long": np.linspace(0, 1, 100, dtype=np.float32),
    "words": np.array(["a", "ßc"]),
    "scalar": np.uint8(7),
    "big": 2**70,
    "complex": 1 + 2j,
    "bytes": b"\0\xff",
    "moment": datetime.datetime(2024, 1, 2, 3, 4, 5),
    "quantity": pint.Quantity(3.5, "nm / s"),
    "node": {"$type": "not ours"},
}


def rich_signal(shape=(2, 1, 4, 6)):
    signal = hs.signals.Signal2D(np.random.default_rng(1).integers(0, 2, shape).astype(np.uint16))
    for k, axis in enumerate(signal.axes_manager._axes):
        axis.name, axis.units, axis.scale, axis.offset = f"ось {k}", "μs", 0.1 * (k + 1), -1 / 3
    signal.axes_manager[-1].is_binned = True
    signal.metadata.add_dictionary({"General": {"title": VALUES["text"]}, "Sample": VALUES})
    signal.original_metadata.add_dictionary({"Vendor": VALUES})
    return signal


def without_history(signal):
    metadata = signal.metadata.as_dictionary()
    for key in ("FileIO", "original_filename"):
        metadata["General"].pop(key, None)
    return metadata


def assert_contains(tree, part, skip=()):
    for key in part.keys() - skip:
        assert_same(part[key], tree[key], key)


def assert_preserved(before, after, own_node=None):
    assert type(after) is type(before)
    assert_same(np.asarray(after.data), np.asarray(before.data))
    assert dictionary_of(after)["axes"] == dictionary_of(before)["axes"]
    ours, theirs = without_history(before), without_history(after)
    if own_node == "Ripple":  # which always has these
        ours["General"] = {"date": "", "time": ""} | ours["General"]
    assert_same(ours, theirs)
    original = before.original_metadata.as_dictionary()
    header = original.keys() if own_node == "Ripple" and "width" in original else {own_node}
    assert_contains(after.original_metadata.as_dictionary(), original, header)


NODES = dict(
    zip(WRITERS, ["Ripple", "DEN", "EER", "DEEP", "TimepixFrames", "TimepixClusters"], strict=True)
)


def is_refused(signal, extension):
    data, images = signal.data, signal.axes_manager.signal_dimension == 2
    return {
        "eer": not images or not np.isin(data, (0, 1)).all(),
        "deep": not images or data.dtype.kind == "f" or data.min() < 0,
        "pmf": not images,
        "clog": not images,
    }.get(extension, False)


@pytest.mark.thorough
@pytest.mark.parametrize("name", catalogue.ALL)
def test_every_reader_against_every_writer(name, tmp_path):
    case = catalogue.build(name, tmp_path / "source")
    signal = hs.load(case.path, file_format=case.plugin, **case.options)
    for extension in [*WRITERS, "hspy", "zspy"]:
        target = tmp_path / f"b.{extension}"
        if is_refused(signal, extension):
            with pytest.raises((FormatError, TypeError), match="holds|must be|[Ss]upport"):
                signal.save(target)
            assert not target.exists()
            continue
        signal.save(target)
        if extension in WRITERS:
            assert_preserved(signal, hs.load(target), NODES[extension])
            continue
        back = hs.load(target)
        np.testing.assert_array_equal(back.data, signal.data)
        assert dictionary_of(back)["axes"] == dictionary_of(signal)["axes"]
        np.testing.assert_equal(without_history(back), without_history(signal))
        np.testing.assert_equal(
            back.original_metadata.as_dictionary(), signal.original_metadata.as_dictionary()
        )


@pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
@pytest.mark.parametrize("extension", ["hspy", "zspy"])
def test_real_files_survive_hyperspys_formats(extension, samples, tmp_path):
    entries = json.loads((samples / "expected.json").read_text())
    folders = {str(Path(e["path"]).parent): e for e in entries if not e.get("error")}
    for entry in folders.values():
        signal = hs.load(samples / entry["path"], **entry["options"])
        signal.save(tmp_path / f"a.{extension}", overwrite=True)
        back = hs.load(tmp_path / f"a.{extension}")
        np.testing.assert_array_equal(back.data, signal.data)
        np.testing.assert_equal(without_history(back), without_history(signal))
        np.testing.assert_equal(
            back.original_metadata.as_dictionary(), signal.original_metadata.as_dictionary()
        )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("extension", WRITERS)
def test_everything_comes_back(extension, lazy, tmp_path):
    signal = rich_signal((1, 4, 6) if extension == "rpl" else (2, 1, 4, 6))
    signal = signal.as_lazy() if lazy else signal
    signal.save(tmp_path / f"a.{extension}")
    copied = shutil.copytree(tmp_path, tmp_path / "copy", copy_function=shutil.copyfile)
    assert_preserved(signal, hs.load(copied / f"a.{extension}", lazy=lazy), NODES[extension])


def test_signal_type_comes_back(tmp_path):
    signal = hs.signals.Signal1D(np.ones((2, 3, 5)))
    signal.set_signal_type("EDS_SEM")
    signal.add_elements(["Fe"])
    signal.save(tmp_path / "a.den")
    assert_preserved(signal, hs.load(tmp_path / "a.den"))


@pytest.mark.parametrize("extension", WRITERS)
def test_restored_axes_follow_the_options(extension, tmp_path):
    signal = rich_signal((8, 4, 6))
    signal.save(tmp_path / f"a.{extension}")
    loaded = hs.load(tmp_path / f"a.{extension}", first_frame=2, group_frames=3, binning=2)
    expected = signal.inav[2:].rebin(scale=(3, 2, 2))
    np.testing.assert_array_equal(loaded.data, expected.data)
    for ours, theirs in zip(
        dictionary_of(loaded)["axes"], dictionary_of(expected)["axes"], strict=True
    ):
        assert (ours["name"], ours["scale"]) == (theirs["name"], pytest.approx(theirs["scale"]))
        # A group of frames begins with its first frame, while pixels are placed by their centres.
        assert ours["offset"] == pytest.approx(
            -1 / 3 + 0.2 if ours["navigate"] else theirs["offset"]
        )


def test_own_header_is_merged_over_the_restored_items(tmp_path):
    signal = rich_signal()
    signal.original_metadata.add_dictionary({"DEN": {"y_major": False, "note": "kept"}})
    signal.save(tmp_path / "a.den", y_major=True)
    node = hs.load(tmp_path / "a.den").original_metadata.DEN
    assert (node.y_major, node.note) == (True, "kept")


def test_a_value_that_cannot_be_stored_is_named(tmp_path):
    signal = rich_signal()
    signal.metadata.Sample.holder = object()
    with pytest.warns(FormatWarning, match="metadata.Sample.holder"):
        signal.save(tmp_path / "a.den")
    assert hs.load(tmp_path / "a.den").metadata.Sample.big == 2**70


@pytest.mark.parametrize("extension", WRITERS)
def test_stale_and_old_sidecars(extension, tmp_path):
    path, sidecar = tmp_path / f"a.{extension}", tmp_path / f"a.{extension}.hsmeta.json"
    rich_signal((3, 4, 6)).save(path)
    old = sidecar.read_bytes()
    assert json.loads(old)["format_version"] == 1
    hs.signals.Signal2D(np.ones((3, 4, 6), np.uint16)).save(path, overwrite=True, sidecar=False)
    assert not sidecar.exists()
    for content, problem in (
        (old, "stale"),
        (old[:90], "damaged"),
        (b'{"format_version": 2}', "not a complete sidecar of version 2"),
        (b'{"format_version": 3}', "version 3, which needs a later"),
    ):
        sidecar.write_bytes(content)
        with pytest.warns(FormatWarning, match=problem):
            assert "Sample" not in hs.load(path).metadata


def test_version_1_keeps_opening():
    loaded = hs.load(ROOT / "tests/data/version_1.den")
    assert_same(loaded.data, np.arange(24, dtype=">u2").reshape(1, 4, 6))
    assert_same(loaded.metadata.Sample.as_dictionary(), VALUES)
    assert_same(loaded.original_metadata.Vendor.as_dictionary(), VALUES)
    axis = loaded.axes_manager[-1]
    assert (axis.name, axis.units, axis.scale, axis.offset, axis.is_binned) == (
        "ось 1",
        "μs",
        0.2,
        -1 / 3,
        True,
    )


@pytest.mark.parametrize("extension", WRITERS)
def test_lazy_signal_is_saved_over_its_own_source(extension, tmp_path):
    path, signal = tmp_path / f"a.{extension}", rich_signal((5, 4, 6))
    signal.save(path)
    hs.load(path, lazy=True).inav[::-1].save(path, overwrite=True)
    assert_same(hs.load(path).data, signal.data[::-1])


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("extension", WRITERS)
def test_failing_source_leaves_the_old_files(extension, error, tmp_path):
    def fail(block, block_id):
        if block_id[0] == 2:
            raise error
        return block

    rich_signal((5, 4, 6)).save(tmp_path / f"a.{extension}")
    before = snapshot(tmp_path)
    data = da.ones((3, 4, 6), dtype="u2", chunks=(1, 4, 6))
    with pytest.raises(error):
        hs.signals.LazySignal2D(data.map_blocks(fail, meta=data._meta)).save(
            tmp_path / f"a.{extension}", overwrite=True
        )
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("extension", ["eer", "deep", "clog", "t3pa", "t3p"])
def test_interrupted_events_leave_the_old_files(extension, tmp_path):
    piece = {key: [1] for key in ("frame", "y", "x", "value", "toa", "tot")}
    options = {} if extension.startswith("t3") else {"frame_shape": (4, 4)}

    def pieces():
        yield piece
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="left out"):  # the piece has the columns of every format
        write_events(tmp_path / f"a.{extension}", piece, **options)
    before = snapshot(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write_events(tmp_path / f"a.{extension}", pieces(), **options)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("extension", WRITERS)
def test_full_disk_leaves_the_old_files(extension, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # or an import could truncate a pyc
    rich_signal((5, 4, 6)).save(tmp_path / f"a.{extension}")
    before, limits = snapshot(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    large = hs.signals.Signal2D(np.ones((40, 64, 64), np.uint16))
    resource.setrlimit(resource.RLIMIT_FSIZE, (9000, limits[1]))
    try:
        with pytest.raises(OSError) as caught:
            large.save(tmp_path / f"a.{extension}", overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("step", range(4))
def test_interrupted_renaming_restores_the_old_files(step, tmp_path, monkeypatch):
    rich_signal((5, 4, 6)).save(tmp_path / "a.pmf")
    before, calls, replace = snapshot(tmp_path), iter(range(9)), os.replace

    def interrupted(source, target):
        if next(calls) == step:
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(writing.os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rich_signal((2, 4, 6)).save(tmp_path / "a.pmf", overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("extension", ["pmf", "eer", "t3pa"])
@pytest.mark.parametrize(
    "text", ['a\n\n[F1]\nType=x\n"b" ("c"):\n</item><&;\t\0', '"a" ("b"):', "[F1]", "double[1]", ""]
)
def test_text_changes_no_structure(extension, text, tmp_path):
    signal, path = (
        hs.signals.Signal2D(np.ones((12, 256, 256), np.uint8)),
        tmp_path / f"a.{extension}",
    )
    signal.metadata.set_item(
        "Acquisition_instrument.Detector", {"model": text, "serial_number": "7"}
    )
    if extension == "t3pa":
        write_events(
            path, {key: [1] for key in ("y", "x", "toa", "tot")}, like=signal, sidecar=False
        )
    else:
        signal.save(path, sidecar=False)
    detector = hs.load(path).metadata.Acquisition_instrument.Detector
    assert (detector.model.split(), detector.serial_number) == (text.replace("\0", "").split(), "7")
