"""The dialog that opens a detector file with options."""

import json
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import hyperspy.api as hs
from qtpy import QtCore, QtGui, QtWidgets

from ..core.io.archives import ARCHIVES, plugin_reading
from ..core.io.errors import FormatError, collecting_warnings
from ..core.reading.proposals import load_call, load_keywords
from ..core.registry import Plugin, plugins
from ..core.types import Tree
from .background import Background
from .form import RED, Form
from .outlook import Outlook, in_bytes, outlook
from .scan_reader import DECIDED_BY_THE_EXPLORER, ScanReader

_TYPING_MILLISECONDS, _POLL_MILLISECONDS = 400, 30
_PICTURE_SIZE = 450, 396


def ask_for_file(parent: Any, folder: str) -> str:
    """Return the file that the user picks, or an empty text."""
    by_name = {name: plugin.extensions for name, plugin in plugins().items()}
    every = [*(each for extensions in by_name.values() for each in extensions), *ARCHIVES]
    kinds = {"Detector files": every} | by_name
    filters = [f"{name} ({' '.join(f'*.{each}' for each in own)})" for name, own in kinds.items()]
    offered = ";;".join([*filters, "All files (*)"])
    return str(
        QtWidgets.QFileDialog.getOpenFileName(parent, "Open detector file", folder, offered)[0]
    )


def _text(**properties: Any) -> Any:
    label = QtWidgets.QLabel(wordWrap=True, textFormat=QtCore.Qt.PlainText, **properties)
    label.setTextInteractionFlags(QtCore.Qt.TextSelectableByMouse)
    return label


class OpenDialog(QtWidgets.QDialog):  # type: ignore[misc]
    """Shows a file and a form of its options. `settings` keeps the last values of each format."""

    loaded = QtCore.Signal(object, str, str)
    """The signals, the call that loads them, and any warnings."""
    explored = QtCore.Signal(object, str)
    """What an explorer is made from, and the call that opens it."""

    def __init__(self, path: str, settings: Any, parent: Any = None) -> None:
        super().__init__(parent, windowTitle=f"Open {os.path.basename(path)}")
        self.path, self._settings = path, settings
        self.form: Any = None
        self._work, self._proposing, self._is_loading = Background(), False, False
        self._then: Callable[[Any], None] = self._show_outlook
        self._typing = QtCore.QTimer(self, singleShot=True, interval=_TYPING_MILLISECONDS)
        self._typing.timeout.connect(self._preview)
        self._polling = QtCore.QTimer(self, interval=_POLL_MILLISECONDS, timeout=self._poll)
        self._build()
        with suppress(FormatError, OSError):  # the user can still name the format
            if plugin := plugin_reading(path):
                self.formats.setCurrentText(plugin.name)

    def _build(self) -> None:
        self.formats = QtWidgets.QComboBox()
        self.formats.addItems(plugins())
        self.formats.setCurrentIndex(-1)
        self.formats.currentTextChanged.connect(self._format_chosen)
        self.facts = _text(text="The extension tells no format, so choose one.")
        self.outcome, self.message, self.call = _text(), _text(), _text()
        self.call.setFont(QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.FixedFont))
        self.picture = QtWidgets.QLabel(alignment=QtCore.Qt.AlignCenter)
        self.picture.setFixedSize(*_PICTURE_SIZE)
        self.progress = QtWidgets.QProgressBar(textVisible=False)
        self.buttons = {
            name: QtWidgets.QPushButton(
                name, clicked=action, autoDefault=False, enabled=name == "Cancel"
            )
            for name, action in (
                ("Reset", self._reset),
                ("Explore", self._explore),
                ("Open", self._load),
                ("Cancel", self.reject),
            )
        }
        self.buttons["Open"].setDefault(True)

        heading, bottom = QtWidgets.QFormLayout(), QtWidgets.QHBoxLayout()
        for name, widget in (
            ("Format", self.formats),
            ("File", self.facts),
            ("Result", self.outcome),
        ):
            heading.addRow(name, widget)
        self._middle = QtWidgets.QHBoxLayout()
        self._middle.addWidget(self.picture)
        for widget in (self.progress, *self.buttons.values()):
            bottom.addWidget(widget)
        column = QtWidgets.QVBoxLayout(self)
        column.addLayout(heading)
        column.addLayout(self._middle, 1)
        column.addWidget(self.message)
        column.addWidget(self.call)
        column.addLayout(bottom)
        self.resize(1020, 640)

    @property
    def plugin(self) -> Plugin:
        """The chosen format."""
        return plugins()[self.formats.currentText()]

    @property
    def is_busy(self) -> bool:
        """Whether a preview or a load is under way."""
        return self._work.is_busy or bool(self._typing.isActive())

    def _format_chosen(self) -> None:
        if self.form is not None:
            self.form.hide()
            self.form.deleteLater()
        self.form = Form(self.plugin)
        self._middle.insertWidget(0, self.form, 1)
        self.buttons["Reset"].setEnabled(True)
        self._show_facts("")
        with suppress(TypeError, ValueError, AttributeError):  # none are kept yet
            self.form.fill(json.loads(self._settings[self.plugin.name]))
        self.form.changed.connect(self._edited)
        self._proposing = True
        self._preview()

    def _show_facts(self, more: str) -> None:
        size = in_bytes(os.path.getsize(self.path)) if os.path.isfile(self.path) else "missing"
        description = self.plugin.specification["description"]
        self.facts.setText(", ".join(filter(None, (description, size, more))))

    def _reset(self) -> None:
        self.form.fill({})
        self._proposing = True
        self._preview()

    def _edited(self) -> None:
        self._proposing = False
        self._work.cancel()
        self._typing.start()

    def _options(self) -> Tree | None:
        """Return the options of the form, once all that was shown for earlier ones is gone."""
        self._typing.stop()
        self._work.cancel()
        options: Tree | None = self.form.options()
        self._say("" if options is not None else "Correct the marked value.", RED)
        self.call.setText("" if options is None else load_call(self.path, self.plugin, options))
        self.outcome.clear()
        self.picture.setEnabled(False)
        for name in ("Open", "Explore"):
            self.buttons[name].setEnabled(options is not None)
        return options

    def _say(self, message: str, colour: str = "#9a6700") -> None:
        self.message.setText(message)
        self.message.setStyleSheet(f"color: {colour}")

    def _start(self, job: Callable[[], Any], then: Callable[[Any], None], loading: bool) -> None:
        self._then = then
        self._set_loading(loading)
        self._work.ask(job)
        self._polling.start()

    def _set_loading(self, is_loading: bool) -> None:
        self._is_loading = is_loading
        for widget in (
            self.form,
            self.formats,
            *(self.buttons[n] for n in ("Reset", "Explore", "Open")),
        ):
            widget.setEnabled(not is_loading)

    def _poll(self) -> None:
        ended, share = self._work.collect(), self._work.progress
        self.progress.setMaximum(0 if self._work.is_busy and not share else 100)
        self.progress.setValue(round(100 * share) if self._work.is_busy else 0)
        if not self._work.is_busy:
            self._polling.stop()
        if ended is None:
            return
        self._set_loading(False)
        if (error := ended.exception()) is None:
            self._then(ended.result())
        else:
            self.picture.clear()
            self._say(str(error) or type(error).__name__, RED)
            self.form.blame(error)

    def _preview(self) -> None:
        if (options := self._options()) is not None:
            job = partial(outlook, self.path, self.plugin, options, self._proposing)
            self._start(job, self._show_outlook, loading=False)

    def _show_outlook(self, found: Outlook) -> None:
        if found.proposals:
            self.form.fill(self.form.words() | {k: [str(v)] for k, v in found.proposals.items()})
            self._proposing = False
            self._preview()
            return
        self._show_facts(found.facts)
        self.outcome.setText(found.result)
        self._say(found.warnings)
        self.picture.clear()
        self.picture.setEnabled(True)
        if (pixels := found.picture) is not None:
            height, width, _ = pixels.shape
            image = QtGui.QImage(pixels.data, width, height, QtGui.QImage.Format_RGBA8888)
            self.picture.setPixmap(QtGui.QPixmap.fromImage(image.copy()))

    def _load(self) -> None:
        if (options := self._options()) is None:
            return
        keywords, call = load_keywords(self.path, self.plugin, options), self.call.text()

        def load() -> tuple[list[Any], str, str]:
            with collecting_warnings() as messages:
                signals = hs.load(self.path, **keywords)
            return signals if isinstance(signals, list) else [signals], call, "; ".join(messages)

        self._start(load, lambda result: self._finish(self.loaded, *result), loading=True)

    def _explore(self) -> None:
        if (options := self._options()) is None:
            return
        own = {k: v for k, v in options.items() if k not in DECIDED_BY_THE_EXPLORER}
        own = load_keywords(self.path, self.plugin, own)
        own.pop("escape_square_brackets", None)
        arguments = "".join(f", {key}={value!r}" for key, value in own.items())
        call = f"rsciio_detectors.explore({self.path!r}{arguments})"
        job = partial(ScanReader.open, self.path, own)
        self._start(job, lambda result: self._finish(self.explored, result, call), loading=True)

    def _finish(self, signal: Any, *result: Any) -> None:
        words = self.form.words()
        words.pop("salvage", None)  # which is a decision about one file
        self._settings[self.plugin.name] = json.dumps(words)
        self.hide()
        signal.emit(*result)
        self.accept()

    def reject(self) -> None:
        """Cancel a load and go back to the form, or else close."""
        self._typing.stop()
        self._work.cancel()
        if self._is_loading:
            self._set_loading(False)
            self._say("Loading was cancelled.")
        else:
            super().reject()
