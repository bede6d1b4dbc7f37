"""The real HyperSpyUI, offscreen, in a process of its own: it changes HyperSpy and Matplotlib."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest


@pytest.mark.skipif(not find_spec("hyperspyui"), reason="needs the extra named gui")
def test_in_hyperspyui(tmp_path):
    cases = Path(__file__).with_name("gui_cases.py")
    # The program saves its settings in the home folder.
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CONFIG_HOME"), str(tmp_path))
    environment |= {"QT_QPA_PLATFORM": "offscreen", "QT_API": "pyqt5"}
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "--tb=short", str(cases)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1500)
    assert result.returncode == 0, result.stdout[-8000:] + result.stderr[-2000:]
