import gc
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "agg")
pytest.register_assert_rewrite("support")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Import pyxem once before the parallel workers start.

    Its first import compiles a function of orix. If two processes do that at once, Numba can cache
    parts from each, and every later import crashes.
    """
    if find_spec("pyxem"):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import pyxem"], check=True)


@pytest.fixture(scope="module", autouse=True)
def collect_garbage():
    """Keep a file that another library left open from warning in a test that counts warnings."""
    gc.collect()


@pytest.fixture(scope="session")
def samples():
    folder = os.environ.get("RSCIIO_DETECTORS_SAMPLES")
    if not folder:
        pytest.skip("RSCIIO_DETECTORS_SAMPLES does not name the folder of samples")
    assert (Path(folder) / "expected.json").is_file()
    return Path(folder).resolve()


@pytest.fixture
def random():
    return np.random.default_rng(11)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Return a function that runs the command line in an empty folder, and gives its output."""
    from rsciio_detectors.cli import main

    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        returned = main(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert returned == status, printed
        return printed

    return call
