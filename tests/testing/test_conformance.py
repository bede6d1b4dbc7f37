"""The conformance suite on the built-in plugins. Each needs a case in support/catalogue.py."""

import hyperspy.api as hs
import numpy as np
import pytest
from support import assert_one_warning, assert_same, built_in, catalogue

from rsciio_detectors import FormatWarning
from rsciio_detectors.core.io import limits
from rsciio_detectors.testing import EventChecks, FileChecks, StackChecks


class TestFiles(FileChecks):
    @pytest.fixture(params=catalogue.ALL)
    def example(self, request, tmp_path):
        return catalogue.build(request.param, tmp_path)

    def test_lazy_metadata_have_the_same_types(self, example):
        eager, lazy = example.read(), example.read(lazy=True)
        for key in ("axes", "metadata", "original_metadata"):
            assert_same(lazy[key], eager[key])


@pytest.mark.thorough
class TestStacks(StackChecks):
    @pytest.fixture(params=catalogue.STACKS)
    def example(self, request, tmp_path):
        return catalogue.build(request.param, tmp_path)


@pytest.mark.thorough
class TestEvents(EventChecks):
    @pytest.fixture(params=catalogue.EVENTS + catalogue.PLAIN_FRAMES)
    def example(self, request, tmp_path):
        return catalogue.build(request.param, tmp_path)


def test_every_plugin_has_a_case(tmp_path):
    covered = {name: catalogue.build(name, tmp_path / name).plugin for name in catalogue.ALL}
    assert set(covered.values()) == set(built_in())
    with_events = {name for name, plugin in built_in().items() if plugin.columns}
    assert {covered[name] for name in catalogue.EVENTS + catalogue.PLAIN_FRAMES} == with_events


@pytest.mark.parametrize("name", ["eer", "deep", "pmf-x", "t3p-frames", "clog"])
def test_a_large_result_comes_back_lazy(name, tmp_path, monkeypatch):
    case = catalogue.build(name, tmp_path)
    monkeypatch.setattr(limits, "EAGER_BYTES", 1000)
    with pytest.warns(FormatWarning, match="sum_frames or group_frames") as caught:
        signal = hs.load(case.path, **case.options)
    assert_one_warning(caught)
    assert isinstance(signal, hs.signals.LazySignal2D)
    np.testing.assert_array_equal(signal.data, case.data)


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
        FileChecks().test_hyperspy_finds_the_reader(case)
        FileChecks().test_dictionary(case)
    finally:
        case.path.parent.chmod(0o755)
