"""Starting Numba sooner changes nothing for the rest of a program."""

import gc
import subprocess
import sys

import pytest

from rsciio_detectors.core.imports import deferring_import, pausing_collection

FIRST_DECODE = """
import sys
from rsciio_detectors.timepix.events import file_reader
assert file_reader("a.t3pa")[0]["data"].argmax() == 5
print("scipy.linalg" in sys.modules, "scipy.linalg.cython_blas" in sys.modules)
"""
OWN_KERNEL = """
import numba, numpy as np
print(numba.njit(lambda a: a @ a)(np.full((2, 2), 3.0))[0, 0])
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    (tmp_path / "slow_to_import.py").write_text("ANSWER = 42")
    monkeypatch.syspath_prepend(tmp_path)
    yield "slow_to_import"
    sys.modules.pop("slow_to_import", None)


def test_a_module_that_is_not_used_is_not_imported(module):
    with deferring_import(module):
        assert "ANSWER" not in vars(__import__(module))
    assert module not in sys.modules


def test_a_module_that_is_used_meanwhile_is_the_real_one(module):
    with deferring_import(module):
        assert __import__(module).ANSWER == 42
    assert vars(sys.modules[module])["ANSWER"] == 42


@pytest.mark.parametrize("switch", [gc.disable, gc.enable])
def test_the_garbage_collector_is_left_as_it_was(switch):
    switch()
    before = gc.isenabled()
    with pytest.raises(KeyError), pausing_collection():
        assert not gc.isenabled()
        raise KeyError
    after = gc.isenabled()
    gc.enable()
    assert after == before


@pytest.mark.thorough
def test_a_decode_imports_no_linear_algebra_which_numba_can_still_use(tmp_path):
    (tmp_path / "a.t3pa").write_text("0\t5\t7\t3\t0\t0\n")

    def run(code):
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)

    run(FIRST_DECODE)  # which may have to compile
    assert run(FIRST_DECODE + OWN_KERNEL).split() == ["False", "False", "18.0"]
