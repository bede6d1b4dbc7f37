"""The real HyperSpyUI, offscreen, in a process of its own: it changes HyperSpy and Matplotlib."""

import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support.processes import assert_tests_pass, run_isolated

pytestmark = pytest.mark.skipif(not find_spec("hyperspyui"), reason="needs the extra named gui")

# The program runs what lies in this folder of its settings, so a test can look at it from within.
WITNESS = """
from hyperspyui.plugins.plugin import Plugin
from qtpy import QtCore, QtWidgets

class Witness(Plugin):
    name = "Witness"

    def create_actions(self):
        self.ui.load_complete.connect(lambda: QtCore.QTimer.singleShot(0, self.report))

    def report(self):
        print(ascii([action.text() for action in self.ui.menus["File"].actions()]), flush=True)
        QtWidgets.QApplication.quit()
"""


def test_in_hyperspyui(tmp_path):
    assert_tests_pass(Path(__file__).with_name("in_hyperspyui.py"), tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="the settings are a file on Linux only")
def test_the_executable_starts_and_has_our_menu_item(tmp_path):
    (tmp_path / "witness.py").write_text(WITNESS)
    (tmp_path / "Hyperspy").mkdir()
    (tmp_path / "Hyperspy" / "HyperSpyUI.conf").write_text(
        f"[%General]\nallow_multiple_instances=true\nextra_plugin_directories={tmp_path}\n"
    )
    executable = shutil.which("hyperspyui", path=Path(sys.executable).parent)
    result = run_isolated([executable], tmp_path)
    assert "Open detector file" in result.stdout, result.stderr[-4000:]
