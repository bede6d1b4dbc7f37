"""The examples in the public docstrings and in the help run in the folder of the demo."""

import doctest
import inspect
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import built_in

import rsciio_detectors
from rsciio_detectors import eer, plugin
from rsciio_detectors.cli import main


def find_public_functions():
    modules = [rsciio_detectors, plugin, eer, *(each.module for each in built_in().values())]
    functions = {}
    for module in modules:
        for name in module.__all__:
            if inspect.isfunction(getattr(module, name)):
                functions[f"{module.__name__}.{name}"] = getattr(module, name)
    return functions


FUNCTIONS = find_public_functions()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", str(folder)]) == 0
    return folder


@pytest.fixture
def in_demo(demo, tmp_path, monkeypatch):
    folder = shutil.copytree(demo, tmp_path / "work")
    monkeypatch.chdir(folder)
    yield
    plt.close("all")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(folder, ignore_errors=True)  # each copy has 40 MB


def test_every_reader_and_writer_counts_as_public():
    for each in built_in().values():
        assert each.module.file_reader in FUNCTIONS.values()
        assert not each.specification["writes"] or each.module.file_writer in FUNCTIONS.values()
    assert eer.defect_mask in FUNCTIONS.values()


@pytest.mark.usefixtures("in_demo")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_has_an_example_that_runs(name):
    _, _, section = inspect.getdoc(FUNCTIONS[name]).partition("\n\nExamples\n--------\n")
    assert f"{name.rpartition('.')[2]}(" in section, "no example calls the function"
    examples = doctest.DocTestParser().get_doctest(section, {}, name, None, 0)
    report = []
    result = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert not result.failed, "".join(report)
    assert result.attempted


@pytest.mark.usefixtures("in_demo")
def test_the_help_of_convert_begins_with_examples_that_run(capsys):
    def show_help(*words):
        with pytest.raises(SystemExit, match="0"):
            main(words)
        return capsys.readouterr().out

    beginning, _, _ = show_help("convert", "--help").partition("usage:")
    assert beginning.startswith("Examples")
    lines = [shlex.split(line, comments=True) for line in beginning.splitlines()[1:]]
    *conversions, narrowed = [words[1:] for words in lines if words]
    assert len(conversions) == 3
    for words in conversions:
        assert main(words) == 0
        written = capsys.readouterr().out.splitlines()
        assert written
        assert all(Path(path).stat().st_size for path in written)
    assert "--tot-window" not in show_help(*narrowed)
