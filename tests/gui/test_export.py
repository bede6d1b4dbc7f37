"""Exporting: what each output offers, and the dialog in the real HyperSpyUI."""

from concurrent.futures import CancelledError
from importlib.util import find_spec
from pathlib import Path

import hyperspy.api as hs
import numpy as np
import pytest
from support import catalogue
from support.processes import assert_tests_pass

from rsciio_detectors.core.io.workers import watched_by
from rsciio_detectors.core.registry import find_plugin
from rsciio_detectors.gui.export.job import Export
from rsciio_detectors.gui.export.outputs import list_outputs, list_sections

HITS = find_plugin("a.t3p")


@pytest.mark.parametrize(
    ("extension", "names"),
    [
        ("mrc", {"float32", "mrc_mode", "convention"}),
        ("tiff", {"float32", "compression", "convention"}),
        ("den", {"legacy", "y_major", "sidecar"}),
        ("deep", {"bit_depth", "threshold", "sidecar"}),
        ("t3p", {"sidecar"}),
        ("nx5", set()),
        ("hspy", set()),
    ],
)
def test_an_output_has_just_the_options_of_its_writer(extension, names):
    (options,) = list_sections(extension, None).values()
    assert {option.name for option in options} == names


def test_formats_of_events_are_offered_only_for_files_that_have_them():
    of_events = {"parquet", "nx5", "toml", "t3p", "t3pa"}
    assert not of_events & list_outputs(None).keys()
    assert not of_events & list_outputs(find_plugin("a.den")).keys()
    assert of_events & list_outputs(find_plugin("a.eer")).keys() == {"parquet", "nx5", "toml"}
    assert of_events <= list_outputs(HITS).keys()


def read_folder(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def run_export(export, report=lambda fraction: None):
    with watched_by(report):
        return export.run(report)


CASES = [("file", extension) for extension in list_outputs(HITS)]
CASES += [("signal", extension) for extension in (*list_outputs(None), "msa")]


@pytest.mark.parametrize(("kind", "extension"), CASES)
def test_cancelling_at_the_last_step_leaves_the_old_files(kind, extension, tmp_path):
    if extension == "parquet":
        pytest.importorskip("pyarrow")
    source = hs.signals.Signal2D(np.eye(8, dtype="u1")[None])
    if extension in ("csv", "msa"):
        source = hs.signals.Signal1D(np.arange(8.0))
    if kind == "file":
        source = str(catalogue.build("eer" if extension == "eer" else "t3p", tmp_path).path)
    target = str(tmp_path / f"out.{extension}")
    before = read_folder(tmp_path)
    outcome = run_export(Export(source, target, {}))
    assert outcome.error is None
    after = read_folder(tmp_path)
    assert {Path(path).name for path in outcome.written} == after.keys() - before.keys()

    again = Export(source, target, {"overwrite": True})
    steps = []
    run_export(again, steps.append)
    assert steps[-1] == 1
    after = read_folder(tmp_path)

    def cancel_at_last_step(fraction):
        steps.pop()
        if not steps:
            raise CancelledError

    outcome = run_export(again, cancel_at_last_step)
    assert isinstance(outcome.error, CancelledError)
    assert outcome.written == []
    assert read_folder(tmp_path) == after


def test_hspy_keeps_a_decomposition_and_a_model(random, tmp_path):
    signal = hs.signals.Signal1D(random.random((3, 40_000, 20))[:, ::2])
    signal.learning_results.factors = random.random((20, 2))
    model = signal.create_model()
    model.append(hs.model.components1D.Offset())
    model.store("flat")
    run_export(Export(signal, str(tmp_path / "a.hspy"), {}))
    saved = hs.load(tmp_path / "a.hspy")
    assert type(saved) is type(signal) is hs.signals.Signal1D
    np.testing.assert_array_equal(saved.data, signal.data)
    np.testing.assert_array_equal(saved.learning_results.factors, signal.learning_results.factors)
    assert len(saved.models) == 1


@pytest.mark.skipif(not find_spec("hyperspyui"), reason="needs the extra named gui")
def test_exporting_in_hyperspyui(tmp_path):
    # The program changes HyperSpy and Matplotlib, so it runs in a process of its own.
    assert_tests_pass(Path(__file__).with_name("export_in_hyperspyui.py"), tmp_path)
