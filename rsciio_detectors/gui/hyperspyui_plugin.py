"""The entry in HyperSpyUI's File menu. Importing this module is what makes the program adopt it."""

import warnings
from typing import Any

from hyperspyui.plugins.plugin import Plugin
from qtpy import QtWidgets

from ..core.io.errors import FormatWarning


class DetectorFiles(Plugin):  # type: ignore[misc]
    """Opens detector files with options, and explores scans."""

    name = "Detector files"

    def __init__(self, main_window: Any) -> None:
        super().__init__(main_window)
        self.explorer: Any = None
        """The latest one, for the program's console."""

    def create_menu(self) -> None:
        # The recorder would replay an action from `add_action` by opening the dialog again.
        action = QtWidgets.QAction("Open detector file…", self.ui, shortcut="Ctrl+Shift+O")
        action.triggered.connect(lambda: self.open())
        self.add_menuitem("File", action)
        menu = self.ui.menus["File"]
        menu.insertAction(menu.actions()[1], action)

    def open(self, path: str | None = None) -> Any:
        """Ask for a file unless one is given, and show its dialog."""
        from .dialog import OpenDialog, ask_for_file

        if not (path := path or ask_for_file(self.ui, self.ui.cur_dir)):
            return None
        self.ui.cur_dir = path
        dialog = OpenDialog(path, self.settings, self.ui)
        dialog.loaded.connect(self._show_signals)
        dialog.explored.connect(self._show_explorer)
        self.open_dialog(dialog)
        return dialog

    def _show_signals(self, signals: list[Any], call: str, messages: str) -> None:
        for signal in signals:
            signal.plot()
        if len(signals) > 1:
            self.ui.record_code(f"for signal in {call}:\n    signal.plot()")
        else:
            self.ui.record_code(f"{call}.plot()")
        self.ui.set_status(messages or f"Loaded with {call}")
        if messages:
            warnings.warn(messages, FormatWarning, stacklevel=1)

    def _show_explorer(self, opened: tuple[Any, Any, Any], call: str) -> None:
        from .explorer import Explorer

        self.explorer = Explorer(*opened, one_figure=False)
        area = self.ui.main_frame
        width = area.width() // 2
        for number, window in enumerate(area.subWindowList()[-2:]):
            window.setGeometry(number * width, 0, width, min(area.height(), width + 30))
        self.ui.record_code(f"import rsciio_detectors\n{call}")
