"""Showing why HyperSpyUI's own Save has failed, if it was to one of our formats.

The program does not catch an error of Save. Qt hands it to `sys.excepthook`, which prints it to a
log file, so the window looks just as it does after a successful Save.
"""

import os
import sys
import traceback
from types import TracebackType

from qtpy import QtCore, QtWidgets

from ...core.io.files import extension_of
from ...core.registry import find_plugin, find_rosettasciio_plugins

_ADVICE = "File → Export detector data… offers the writer's options, and other formats."


class SaveWatcher:
    """An exception hook that passes every error on, and also shows those of our formats."""

    def __init__(self, window: QtWidgets.QMainWindow) -> None:
        self._window = window
        self._is_active = True
        self._next_hook = sys.excepthook
        sys.excepthook = self

    def remove(self) -> None:
        """Show no more errors. A hook that was set after this one stays in place."""
        self._is_active = False
        if sys.excepthook is self:
            sys.excepthook = self._next_hook

    def __call__(
        self, kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        """Deal with an error that nothing has caught."""
        self._next_hook(kind, error, trace)
        target = self._find_target(trace)
        if self._is_active and _is_ours(target):
            self._show_error(target, error)

    def _find_target(self, trace: TracebackType | None) -> str:
        """Return the file that Save was writing, or an empty text if the error is another's."""
        frames = [frame for frame, _line in traceback.walk_tb(trace)]
        if not any(frame.f_code is self._window.save.__code__ for frame in frames):
            return ""
        # This is the documented argument of HyperSpy's `save`, and of every writer.
        names = (frame.f_locals.get("filename") for frame in frames)
        return str(next(filter(None, names), ""))

    def _show_error(self, target: str, error: BaseException) -> None:
        self._window.set_status(f"{target} was not saved")
        text = f"{os.path.basename(target)} was not saved.\n\n{error}\n\n{_ADVICE}"
        box = QtWidgets.QMessageBox(self._window, windowTitle="Save failed")
        box.setIcon(QtWidgets.QMessageBox.Critical)
        box.setTextFormat(QtCore.Qt.PlainText)
        box.setText(text)
        box.setAttribute(QtCore.Qt.WA_DeleteOnClose)
        box.open()


def _is_ours(target: str) -> bool:
    """Tell whether a file is in one of our formats, and not in another that has its extension."""
    plugin = find_plugin(target)
    if plugin is None:
        return False
    entries = find_rosettasciio_plugins(extension_of(target))
    writers = [entry["api"] for entry in entries if entry["writes"]]
    return not writers or plugin.specification["api"] in writers
