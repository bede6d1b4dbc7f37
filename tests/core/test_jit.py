"""The state of Numba's cache changes no result, and a disabled Numba is named."""

import os
import subprocess
import sys

import hyperspy.api as hs
import numpy as np
import pytest

KERNEL = """
import sys
from rsciio_detectors.core.jit import kernel

@kernel
def add(value):
    return value + 0x1234567

print(add(float(sys.argv[1]) if "." in sys.argv[1] else int(sys.argv[1])) - 0x1234567)
print("cached" if add.stats.cache_hits else "compiled")
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"
needs_limits = pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on a file's size")


@pytest.fixture
def run(tmp_path):
    (tmp_path / "adding.py").write_text(KERNEL)

    def run(value, before="pass"):
        line = [sys.executable, "-B", "-c", f"{before}; import adding", value]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=tmp_path)
        assert done.stderr == ""
        return done.stdout.split()

    return run


def change_constant(content):
    return content.replace((0x1234567).to_bytes(4, "little"), (0x1234568).to_bytes(4, "little"))


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("pattern", "damage"),
    [("*.nbi", lambda _: b""), ("*.nbc", lambda old: old[:100]), ("*.nbc", change_constant)],
)
def test_a_damaged_cache_is_made_again(run, tmp_path, pattern, damage):
    assert run("5") == ["5", "compiled"]
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert run("5") == ["5", "compiled"]
    assert run("5") == ["5", "cached"]


@needs_limits
def test_a_full_disk_costs_only_the_cache(run):
    assert run("5", before=FULL_DISK.format(0)) == ["5", "compiled"]


@pytest.mark.thorough
@needs_limits
def test_an_index_that_names_the_code_for_another_type_is_not_believed(run, tmp_path):
    run("5")
    (index,) = tmp_path.rglob("*.nbi")
    room_for_an_index = FULL_DISK.format(index.stat().st_size + 500)
    index.unlink()
    assert run("2.5", before=room_for_an_index) == ["2.5", "compiled"]
    assert index.exists()
    assert run("2.5") == ["2.5", "compiled"]


def test_disabled_numba_is_named_in_one_line(tmp_path):
    hs.signals.Signal2D(np.eye(16, dtype="u1")[None]).save(tmp_path / "a.eer")
    line = [sys.executable, "-m", "rsciio_detectors.cli", "convert", "a.eer", "a.npy"]
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run(line, capture_output=True, text=True, env=environment, cwd=tmp_path)
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert "NUMBA_DISABLE_JIT is set" in message
