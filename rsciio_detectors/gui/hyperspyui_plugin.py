"""The entries in HyperSpyUI's File menu. Importing this module makes the program adopt them."""

import os
import warnings
from typing import TYPE_CHECKING

from hyperspyui.plugins.plugin import Plugin
from qtpy import QtWidgets

from ..core.io.errors import FormatWarning
from .export.failed_save import SaveWatcher

# These are imported when they are first used, so that HyperSpyUI starts no slower.
if TYPE_CHECKING:
    from hyperspy.signals import BaseSignal

    from .dialog import OpenDialog
    from .explorer import Explorer
    from .export.dialog import ExportDialog
    from .scan_reader import OpenedScan

_TITLE_BAR_PIXELS = 30


class DetectorFiles(Plugin):  # type: ignore[misc]
    """Opens detector files with options, explores scans, and exports data."""

    name = "Detector files"

    def __init__(self, main_window: QtWidgets.QMainWindow) -> None:
        super().__init__(main_window)
        self.explorer: Explorer | None = None
        """The latest explorer, for the program's console."""
        self._save_watcher = SaveWatcher(main_window)

    def unload(self) -> None:
        """Undo all that the plugin has added. HyperSpyUI calls this."""
        self._save_watcher.remove()
        super().unload()

    def create_menu(self) -> None:
        """Add the entries to the File menu. HyperSpyUI calls this."""
        # The recorder would replay an action from `add_action` by opening the dialog again.
        action = QtWidgets.QAction("Open detector file…", self.ui, shortcut="Ctrl+Shift+O")
        action.triggered.connect(lambda: self.open())  # the lambda drops Qt's `checked`
        self.add_menuitem("File", action)
        menu = self.ui.menus["File"]
        second_entry = menu.actions()[1]
        menu.insertAction(second_entry, action)  # which moves ours up from the end
        action = QtWidgets.QAction("Export detector data…", self.ui, shortcut="Ctrl+Shift+E")
        action.triggered.connect(lambda: self.export())
        self.add_menuitem("File", action)
        menu.insertAction(self.ui.actions.get("save_fig"), action)  # which follows Save

    def export(self) -> "ExportDialog":
        """Show and return the dialog that exports the selected signal, or a detector file."""
        from .export.dialog import ExportDialog

        folder = os.path.abspath(self.ui.cur_dir or ".")
        if not os.path.isdir(folder):  # the program keeps the last file there
            folder = os.path.dirname(folder)
        dialog = ExportDialog(self.ui.get_selected_signal(), folder, self.ui)
        dialog.exported.connect(self._record_export)
        self.open_dialog(dialog)
        return dialog

    def _record_export(self, call: str, target: str) -> None:
        self.ui.record_code(f"import rsciio_detectors\n{call}")
        self.ui.set_status(f"Exported {target}")

    def open(self, path: str | None = None) -> "OpenDialog | None":
        """Ask for a file unless one is given, and show and return its dialog."""
        from .dialog import OpenDialog, ask_for_file

        if not path:
            path = ask_for_file(self.ui, self.ui.cur_dir)
        if not path:  # the user has cancelled
            return None
        self.ui.cur_dir = path
        dialog = OpenDialog(path, self.settings, self.ui)
        dialog.loaded.connect(self._show_signals)
        dialog.explored.connect(self._show_explorer)
        self.open_dialog(dialog)
        return dialog

    def _show_signals(self, signals: "list[BaseSignal]", call: str, messages: str) -> None:
        """Plot the signals, record the `call` that loads them, and show any warnings."""
        for signal in signals:
            signal.plot()
        if len(signals) > 1:
            self.ui.record_code(f"for signal in {call}:\n    signal.plot()")
        else:
            self.ui.record_code(f"{call}.plot()")
        self.ui.set_status(messages or f"Loaded with {call}")
        if messages:
            warnings.warn(messages, FormatWarning, stacklevel=1)

    def _show_explorer(self, opened: "OpenedScan", call: str) -> None:
        """Open an explorer in two windows side by side, and record the `call` that opens it."""
        from .explorer import Explorer

        reader, pattern, image = opened
        self.explorer = Explorer(reader, pattern, image, one_figure=False)
        area = self.ui.main_frame
        width = area.width() // 2
        height = min(area.height(), width + _TITLE_BAR_PIXELS)
        new_windows = area.subWindowList()[-2:]
        for number, window in enumerate(new_windows):
            window.setGeometry(number * width, 0, width, height)
        self.ui.record_code(f"import rsciio_detectors\n{call}")
