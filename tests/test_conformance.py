"""What every plugin must do. A new plugin needs a case in support/catalogue.py."""

import os
import pickle
from importlib import import_module

import dask.array as da
import hyperspy.api as hs
import numpy as np
import pint
import psutil
import pytest
from support import assert_same, catalogue

from rsciio_detectors import FormatError, FormatWarning
from rsciio_detectors.core.io import limits
from rsciio_detectors.core.registry import ROSETTASCIIO_KEYS, specifications
from rsciio_detectors.core.signal.metadata import table


@pytest.fixture(scope="module", params=catalogue.ALL)
def case(request, tmp_path_factory):
    return catalogue.build(request.param, tmp_path_factory.mktemp("case"))


@pytest.fixture(scope="module", params=catalogue.STACKS)
def stack(request, tmp_path_factory):
    return catalogue.build(request.param, tmp_path_factory.mktemp("stack"))


def test_every_plugin_has_a_case(tmp_path):
    covered = {catalogue.build(name, tmp_path / name).plugin for name in catalogue.ALL}
    assert covered == set(specifications())


@pytest.mark.parametrize("name", specifications())
def test_specification(name):
    specification = specifications()[name]
    assert set(ROSETTASCIIO_KEYS) <= specification.keys()
    assert specification["file_extensions"][specification["default_extension"]]
    module = import_module(specification["api"])
    assert "Parameters\n" in module.file_reader.__doc__
    assert hasattr(module, "file_writer") == bool(specification["writes"])
    for row in table(name):
        assert {"key", "path"} <= row.keys()
        assert ("unit" in row) == ("file_unit" in row)
        if "unit" in row:
            assert pint.Quantity(1, row["file_unit"]).is_compatible_with(row["unit"])


def test_dictionary(case):
    signal = case.read()
    assert type(signal["data"]) is np.ndarray
    assert signal["data"].flags.writeable
    np.testing.assert_array_equal(signal["data"], case.data)
    assert [axis["size"] for axis in signal["axes"]] == list(case.data.shape)
    assert [axis["index_in_array"] for axis in signal["axes"]] == list(range(case.data.ndim))
    assert all({"name", "scale", "offset", "units", "navigate"} <= a.keys() for a in signal["axes"])
    assert signal["metadata"]["General"]["original_filename"] == case.path.name
    assert "title" in signal["metadata"]["General"]
    assert case.plugin in signal["original_metadata"] or case.plugin == "Ripple"


def test_hyperspy_finds_the_reader(case):
    named = {"file_format": case.plugin} if case.path.suffix == ".h5" else {}
    np.testing.assert_array_equal(hs.load(case.path, **case.options, **named).data, case.data)


def test_lazy_equals_eager_and_can_be_pickled(case):
    eager, lazy = case.read(), case.read(lazy=True)
    assert isinstance(lazy["data"], da.Array)
    assert lazy["data"].dtype == eager["data"].dtype
    computed = pickle.loads(pickle.dumps(lazy["data"])).compute()
    np.testing.assert_array_equal(computed, eager["data"], strict=True)
    for key in ("axes", "metadata", "original_metadata"):
        assert_same(lazy[key], eager[key])


def test_leaves_nothing_open_and_writes_nothing(case):
    before = sorted(os.listdir(case.path.parent))
    kept = [case.read(), case.read(lazy=True)]
    kept[1]["data"].compute()
    process, folder = psutil.Process(), str(case.path.parent)
    held = [*process.open_files(), *getattr(process, "memory_maps", list)()]
    assert not [each.path for each in held if each.path.startswith(folder)]
    assert sorted(os.listdir(folder)) == before


def test_unknown_option(case):
    with pytest.raises(TypeError, match="colour"):
        case.read(colour="red")


def test_missing_file(case, tmp_path):
    with pytest.raises(FileNotFoundError):
        catalogue.Case(case.plugin, tmp_path / case.path.name, None, case.options).read()


def test_salvage_changes_nothing_in_a_whole_file(case):
    np.testing.assert_array_equal(case.read(salvage=True)["data"], case.data)


def _binned(data, n):
    height, width = data.shape[-2:]
    return data.reshape(*data.shape[:-2], height // n, n, width // n, n).sum((-3, -1))


OPERATIONS = [
    ({"first_frame": 2, "last_frame": 7}, lambda data: data[2:7]),
    ({"first_frame": -5, "last_frame": -1}, lambda data: data[-5:-1]),
    ({"first_frame": 4, "last_frame": 5}, lambda data: data[4]),
    ({"sum_frames": True}, lambda data: data.sum(0)),
    (
        {"sum_frames": True, "first_frame": 3, "binning": 2},
        lambda data: _binned(data[3:].sum(0), 2),
    ),
    ({"group_frames": 3}, lambda data: data.reshape(4, 3, *data.shape[1:]).sum(1)),
    ({"group_frames": 5, "remainder": "keep"}, lambda data: np.add.reduceat(data, [0, 5, 10])),
    ({"navigation_shape": (4, 3)}, lambda data: data.reshape(3, 4, *data.shape[1:])),
    (
        {"navigation_shape": (3, 2), "group_frames": 2, "chunks": (1, 2)},
        lambda data: data.reshape(2, 3, 2, *data.shape[1:]).sum(2),
    ),
    ({"binning": 2}, lambda data: _binned(data, 2)),
    ({"chunks": (5, 4, 4), "threads": 1}, lambda data: data),
]


@pytest.mark.parametrize("lazy", [False, True], ids=["eager", "lazy"])
@pytest.mark.parametrize(
    ("options", "operation"), OPERATIONS, ids=[str(each) for each, _ in OPERATIONS]
)
def test_frame_option_equals_numpy(stack, options, operation, lazy):
    signal = stack.read(lazy=lazy, **options)
    expected = operation(stack.data.astype(float))
    np.testing.assert_array_equal(np.asarray(signal["data"]), expected)
    assert [axis["size"] for axis in signal["axes"]] == list(expected.shape)


def test_short_group_is_dropped_with_one_warning(stack):
    with pytest.warns(FormatWarning, match="last 2 frames") as caught:
        signal = stack.read(group_frames=5)
    assert len(caught) == 1
    np.testing.assert_array_equal(
        signal["data"], np.add.reduceat(stack.data[:10].astype(float), [0, 5])
    )


def test_options_rescale_the_axes(stack):
    options = {"pixel_size": (pint.Quantity(2, "um"), "2 um"), "frame_time": "1 ms"}
    time, y, x = stack.read(first_frame=3, group_frames=3, binning=2, **options)["axes"]
    assert (time["name"], time["units"]) == ("time", "s")
    assert (time["scale"], time["offset"]) == pytest.approx((0.003, 0.003))
    for axis in (y, x):
        step, start = (
            pint.Quantity(axis[key], axis["units"]).to("um").m for key in ("scale", "offset")
        )
        assert (step, start) == pytest.approx((4, 1))


def test_chunks_are_as_asked(stack):
    assert stack.read(lazy=True, chunks=(5, -1, -1))["data"].chunks[0] == (5, 5, 2)


@pytest.mark.parametrize("name", ["eer", "deep", "pmf-x", "t3p-frames", "clog"])
def test_a_large_result_comes_back_lazy(name, tmp_path, monkeypatch):
    case = catalogue.build(name, tmp_path)
    monkeypatch.setattr(limits, "EAGER_BYTES", 1000)
    with pytest.warns(FormatWarning, match="sum_frames or group_frames") as caught:
        signal = hs.load(case.path, **case.options)
    assert len(caught) == 1
    assert isinstance(signal, hs.signals.LazySignal2D)
    np.testing.assert_array_equal(signal.data, case.data)


@pytest.mark.parametrize("change", ["replace", "remove"])
@pytest.mark.parametrize("name", catalogue.STACKS)
def test_lazy_signal_notices_a_changed_file(name, change, tmp_path):
    case = catalogue.build(name, tmp_path)
    lazy = case.read(lazy=True)["data"]
    for path in list(tmp_path.iterdir()):
        if change == "remove":
            path.unlink()
        else:
            path.write_bytes(path.read_bytes()[::-1])
            os.utime(path, (0, 0))
    with pytest.raises(FormatError, match="since it was loaded"):
        lazy.compute()


@pytest.mark.parametrize("name", catalogue.ALL)
def test_upper_case_extensions_in_a_read_only_folder_of_any_name(name, tmp_path):
    case = catalogue.build(name, tmp_path / "données 測定")

    def shouted(path):
        stem, _, extensions = path.name.partition(".")
        return path.with_name(f"{stem}.{extensions.upper()}")

    for path in list(case.path.parent.iterdir()):
        path.rename(shouted(path)).chmod(0o444)
    case.path = shouted(case.path)
    case.path.parent.chmod(0o555)
    try:
        test_hyperspy_finds_the_reader(case) if name != "h5" else test_dictionary(case)
    finally:
        case.path.parent.chmod(0o755)


def test_progress_is_shown_on_request_only(stack, capsys):
    stack.read(sum_frames=True)
    assert not capsys.readouterr().err
    stack.read(sum_frames=True, progress=True)
    assert "frame" in capsys.readouterr().err
