"""The command line as someone tries it who has not read the manual."""

import csv
import subprocess
import sys
import tarfile
from importlib.metadata import version
from pathlib import Path

import hyperspy.api as hs
import matplotlib.image
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import catalogue, eer_files

import rsciio_detectors
from rsciio_detectors.cli import main


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("a.xyz", "--file-format"),
        ("folder", "name the files in it"),
        ("a.png", "detector's own file"),
        ("a.tar", "unpack it"),
        ("broken.tif", "--file-format"),
    ],
)
def test_a_wrong_input_gets_one_line_of_advice(run, name, advice):
    Path("a.xyz").write_text("1")
    Path("broken.tif").write_text("1")
    Path("folder").mkdir()
    matplotlib.image.imsave("a.png", np.eye(3))
    tarfile.open("a.tar", "w").close()
    for words in (("convert", name, "out.mrc"), ("preview", name)):
        (line,) = run(*words, status=1).err.splitlines()
        assert name in line
        assert advice in line


def test_a_misspelt_flag_suggests_the_nearest(capsys):
    with pytest.raises(SystemExit):
        main(["convert", "a.eer", "a.mrc", "--fractons", "3"])
    assert "did you mean --fractions?" in capsys.readouterr().err


def test_the_version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out.split()[1] == version("rsciio-detectors")
    assert rsciio_detectors.__version__ == version("rsciio-detectors")


def test_info_ends_with_python_that_opens_the_file(run):
    eer_files.movie(Path("a.eer"), [[(3, 0, 0)]] * 100, (4, 4))
    line = run("info", "a.eer").out.splitlines()[-1].strip()
    assert "group_frames=4" in line
    assert eval(line, {"hs": hs}).data.sum() == 100


@pytest.mark.parametrize("name", ["rpl", "den", "eer"])
def test_info_imports_nothing_heavy(tmp_path, name):
    path = catalogue.build(name, tmp_path / name).path
    code = f"import sys\nfrom rsciio_detectors.cli import main\nmain(['info', {str(path)!r}])\n"
    code += "print(sorted({'numba', 'hyperspy', 'dask', 'pint', 'scipy'} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "hs.load(" in printed
    assert printed.endswith("[]\n")


def test_npy_and_csv(run, tmp_path):
    case = catalogue.build("deep", tmp_path / "deep")
    run("convert", case.path, "a.npy")
    assert_array_equal(np.load("a.npy"), case.data)
    run("convert", case.path, "events.csv")
    table = np.genfromtxt("events.csv", delimiter=",", names=True)
    assert table["value"].sum() == case.data.sum()
    run("convert", case.path, "curve.csv", "--view", "virtual")
    assert_array_equal(
        np.loadtxt("curve.csv", delimiter=",", skiprows=1)[:, 1], case.data.sum((1, 2))
    )


def test_text_that_a_spreadsheet_would_run_stays_text(run):
    spectrum = hs.signals.Signal1D(np.arange(-2, 3))
    spectrum.axes_manager[0].name = "=1+1"
    spectrum.metadata.Signal.quantity = "@SUM(A1,B1)"
    spectrum.save("a.hspy")
    run("convert", "a.hspy", "a.csv")
    rows = list(csv.reader(Path("a.csv").read_text().splitlines()))
    assert rows[0] == ["'=1+1", "'@SUM(A1,B1)"]
    assert rows[1][1] == "-2"
