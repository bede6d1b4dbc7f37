"""The dialog that exports a signal, or converts a detector file."""

import os
import re
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qtpy import QtCore, QtGui, QtWidgets

from ...core.io.archives import find_reading_plugin
from ...core.io.errors import FormatError, OptionError
from ...core.io.files import extension_of
from ...core.registry import Plugin
from ...core.types import Tree
from ..background import Background
from ..dialog import ask_for_file
from ..form import RED, Words
from ..labels import blame_field, use_labels
from .job import Export, Outcome, format_call
from .outputs import list_outputs, list_sections
from .tabs import OptionTabs

_POLL_MILLISECONDS = 50
_DIALOG_SIZE = 820, 680
_REPORT_LINES = 9
_AMBER = "#9a6700"
_OTHER_FORMAT = "Another format, chosen by the extension"


class ExportDialog(QtWidgets.QDialog):  # type: ignore[misc]
    """Asks what to write, and shows what came of it. Without a `signal`, it converts a file."""

    exported = QtCore.Signal(str, str)
    """The call that repeats a successful export, and its target."""

    def __init__(self, signal: Any, folder: str, parent: QtWidgets.QWidget | None = None) -> None:
        super().__init__(parent, windowTitle="Export detector data")
        self._signal = signal
        self._folder = folder
        self._origin: Plugin | None = None
        """The format of the file that is converted."""
        self._extension: str | None = None
        """That of the output whose options are shown."""
        self._suggestion = ""
        self._export: Export | None = None
        self._is_cancelled = False
        self._background = Background()
        self._timer = QtCore.QTimer(self, interval=_POLL_MILLISECONDS, timeout=self._poll_export)
        self._make_widgets()
        self._arrange_widgets()
        self._show_source()
        self.of_file.toggled.connect(self._show_source)
        self.file.textChanged.connect(self._show_source)
        self.formats.activated.connect(self._change_extension)
        self.target.textChanged.connect(self._show_target)
        self.overwrite.toggled.connect(self._show_call)
        QtWidgets.QApplication.instance().aboutToQuit.connect(self._cancel_and_wait)

    def _make_widgets(self) -> None:
        has_signal = self._signal is not None
        self.of_signal = QtWidgets.QRadioButton("Signal", checked=has_signal, enabled=has_signal)
        self.of_file = QtWidgets.QRadioButton("Detector file", checked=not has_signal)
        self.file = QtWidgets.QLineEdit(_find_file(self._signal))
        self.formats = QtWidgets.QComboBox(maxVisibleItems=20)
        self.target = QtWidgets.QLineEdit()
        self.overwrite = QtWidgets.QCheckBox("Overwrite existing files without asking")
        self.form = OptionTabs()
        self.form.changed.connect(self._show_call)
        # Both have a fixed height, so that no text moves the fields.
        self.call = _make_text_box(lines=3)
        self.report = _make_text_box(_REPORT_LINES)
        self.progress = QtWidgets.QProgressBar(textVisible=False)
        self.export_button = QtWidgets.QPushButton("Export", clicked=self._start_export)
        self.export_button.setDefault(True)
        self.cancel_button = QtWidgets.QPushButton("Close", clicked=self.reject, autoDefault=False)

    def _arrange_widgets(self) -> None:
        self._inputs = QtWidgets.QWidget()
        rows = QtWidgets.QFormLayout(self._inputs)
        rows.setContentsMargins(0, 0, 0, 0)
        description = _describe_signal(self._signal)
        label = QtWidgets.QLabel(description, textFormat=QtCore.Qt.PlainText, wordWrap=True)
        rows.addRow(self.of_signal, label)
        rows.addRow(self.of_file, _add_browse_button(self.file, self._ask_for_source))
        rows.addRow("Format", self.formats)
        rows.addRow("Save as", _add_browse_button(self.target, self._ask_for_target))
        rows.addRow("", self.overwrite)
        results = QtWidgets.QFormLayout()
        results.addRow("Python", self.call)
        results.addRow("Result", self.report)
        bottom = QtWidgets.QHBoxLayout()
        for widget in (self.progress, self.export_button, self.cancel_button):
            bottom.addWidget(widget)
        column = QtWidgets.QVBoxLayout(self)
        column.addWidget(self._inputs)
        column.addWidget(self.form, stretch=1)
        column.addLayout(results)
        column.addLayout(bottom)
        self.resize(*_DIALOG_SIZE)

    @property
    def is_busy(self) -> bool:
        """Whether an export is under way."""
        return self._background.is_busy

    @property
    def _source(self) -> Any:
        """The signal, or the path of the file."""
        if self.of_file.isChecked():
            return self._read_path(self.file)
        return self._signal

    def _read_path(self, box: QtWidgets.QLineEdit) -> str:
        """Return the path in a box. A bare name is in the folder that the program last used."""
        text = box.text().strip()
        if not text:
            return ""
        return os.path.normpath(os.path.join(self._folder, os.path.expanduser(text)))

    def _ask_for_source(self) -> None:
        if path := ask_for_file(self, self._read_path(self.file) or self._folder):
            self.file.setText(path)
            self.of_file.setChecked(True)

    def _ask_for_target(self) -> None:
        path, _chosen_filter = QtWidgets.QFileDialog.getSaveFileName(
            self,
            "Export as",
            self._read_path(self.target),
            options=QtWidgets.QFileDialog.DontConfirmOverwrite,  # Export asks
        )
        if path and not extension_of(path):
            path += f".{self._extension}"
        if path:
            self.target.setText(path)

    def _show_source(self) -> None:
        """Offer the formats and the options that fit the source, and suggest a target."""
        self.file.setEnabled(self.of_file.isChecked())
        self._origin = None
        if self.of_file.isChecked():
            with suppress(FormatError, OSError, ValueError):  # which an export reports
                plugin = find_reading_plugin(self._source)
                self._origin = plugin and plugin.narrow(self._source)
        outputs = list_outputs(self._origin)
        self.formats.clear()
        for extension, description in outputs.items():
            self.formats.addItem(f"{extension}: {description}", extension)
        self.formats.addItem(_OTHER_FORMAT, "")
        if Path(self.target.text()).stem in ("", Path(self._suggestion).stem):
            suggested = self._extension if self._extension in outputs else "hspy"
            self._suggest_target(suggested)
        # An option such as a gain belongs to one source, and must not reach the next.
        self._show_options(words={})

    def _suggest_target(self, extension: str | None) -> None:
        """Name the output after the source, without suggesting that it replace the source."""
        file = self._read_path(self.file)
        if self.of_signal.isChecked():
            file = _find_file(self._signal)
        stem = re.sub(r"(\.[^.]*)?(\.gz)?$", "", os.path.basename(file), count=1) or "data"
        folder = os.path.dirname(self._read_path(self.target))
        if folder in ("", os.path.dirname(self._suggestion)):
            folder = os.path.dirname(file) or self._folder
        self._suggestion = os.path.join(folder, f"{stem}_export.{extension}")
        self.target.setText(self._suggestion)

    def _change_extension(self) -> None:
        stem, _ = os.path.splitext(self.target.text().strip() or self._suggestion)
        self.target.setText(f"{stem}.{self.formats.currentData()}")

    def _show_target(self) -> None:
        if extension_of(self._read_path(self.target)) == self._extension:
            self._show_call()
        else:
            self._show_options(self.form.words())

    def _show_options(self, words: Words) -> None:
        """Show the format that the target's extension chooses, and its options."""
        self._extension = extension_of(self._read_path(self.target))
        index = self.formats.findData(self._extension)
        if index < 0:
            index = self.formats.findText(_OTHER_FORMAT)
        self.formats.setCurrentIndex(index)
        self.form.show_sections(list_sections(self._extension, self._origin), words)

    def _show_call(self) -> None:
        options, faults = self.form.parse_options()
        if self.overwrite.isChecked():
            options["overwrite"] = True
        call = "" if faults else format_call(self._source, self._read_path(self.target), options)
        self.call.setPlainText(call)

    def _start_export(self) -> None:
        self.report.clear()
        self.progress.reset()
        options, faults = self.form.parse_options()
        for name, fault in faults.items():
            self._show_error(OptionError(name, fault))
        if faults:
            return
        target = self._read_path(self.target)
        if isinstance(self._source, str) and not os.path.isfile(self._source):
            self._add_to_report("Choose a detector file that exists.", RED)
        elif not extension_of(target):
            self._add_to_report("Give a file name with an extension under Save as.", RED)
        elif self.overwrite.isChecked():
            self._submit_export(target, options | {"overwrite": True})
        elif not os.path.lexists(target):
            self._submit_export(target, options)
        elif self._confirm_overwriting(target):
            self._submit_export(target, options | {"overwrite": True})

    def _confirm_overwriting(self, target: str) -> bool:
        box = QtWidgets.QMessageBox
        question = f"{target} exists. Replace it, and any companion files of that name?"
        answer = box.question(self, "Replace the file?", question, box.Yes | box.No, box.No)
        return bool(answer == box.Yes)

    def _submit_export(self, target: str, options: Tree) -> None:
        self._export = Export(self._source, target, options)
        self._is_cancelled = False
        self.call.setPlainText(self._export.call)
        self._add_to_report(f"Writing {os.path.basename(target)}…")
        self._background.submit(partial(self._export.run, self._background.report_progress))
        self._timer.start()
        self._show_state()

    def _show_state(self) -> None:
        """Show the progress, and lock all but Cancel during an export."""
        for widget in (self._inputs, self.form, self.export_button):
            widget.setEnabled(not self.is_busy)
        caption = "Cancel" if self.is_busy else "Close"
        self.cancel_button.setText(caption)
        fraction = self._background.progress if self.is_busy else 0
        # Between two passes over the data, a maximum of 0 shows activity without an amount.
        maximum = 0 if self.is_busy and fraction in (0, 1) else 100
        self.progress.setMaximum(maximum)
        self.progress.setValue(round(100 * fraction))

    def _poll_export(self) -> None:
        ended = self._background.collect()
        self._show_state()
        if ended is not None:
            self._timer.stop()
            self._show_outcome(ended.result())

    def _show_outcome(self, outcome: Outcome) -> None:
        assert self._export is not None
        self.report.clear()
        if isinstance(outcome.error, CancelledError):
            self._add_to_report("The export was cancelled.")
        elif outcome.error:
            self._show_error(outcome.error)
        else:
            self.progress.setValue(100)
            self.exported.emit(self._export.call, self._export.target)
            if self._is_cancelled:
                self._add_to_report("The export finished before it could be cancelled.", _AMBER)
        for warning in outcome.warnings:
            self._add_to_report(f"Warning: {use_labels(warning, self.form.fields)}", _AMBER)
        if outcome.written:
            self._add_to_report(f"Written to {os.path.dirname(self._export.target)}:")
        else:
            self._add_to_report("No file was written or replaced.")
        for path in outcome.written:
            self._add_to_report(f"    {os.path.basename(path)}")
        if outcome.summary:
            self._add_to_report(outcome.summary)
        self.report.moveCursor(QtGui.QTextCursor.Start)

    def _show_error(self, error: Exception) -> None:
        """Report an error with the form's labels for its keywords, and mark any field at fault."""
        names = [*self.form.fields, "overwrite"]
        if isinstance(error, OptionError) and error.option in self.form.fields:
            self.form.mark_field(error.option, error.cause)
            message = blame_field(error.option, error.cause, names)
        else:
            message = use_labels(str(error) or type(error).__name__, names)
        self._add_to_report(f"Error: {message}", RED)

    def _add_to_report(self, text: str, colour: str | None = None) -> None:
        style = QtGui.QTextCharFormat()
        if colour:
            style.setForeground(QtGui.QColor(colour))
        self.report.setCurrentCharFormat(style)
        self.report.appendPlainText(text)

    def _cancel_and_wait(self) -> None:
        """Let an export remove its partial files, since its thread ends with the program."""
        self._background.interrupt()
        self._background.collect(block=True)

    def reject(self) -> None:
        """Cancel an export and stay open to say what came of it, or else close."""
        if not self.is_busy:
            super().reject()
        elif not self._is_cancelled:
            self._is_cancelled = True
            self._background.interrupt()
            self._add_to_report("Cancelling…")


def _make_text_box(lines: int) -> QtWidgets.QPlainTextEdit:
    box = QtWidgets.QPlainTextEdit(readOnly=True)
    font = QtGui.QFont("monospace")  # a summary has columns
    font.setStyleHint(QtGui.QFont.Monospace)
    box.setFont(font)
    box.setFixedHeight((lines + 1) * box.fontMetrics().lineSpacing())
    return box


def _add_browse_button(box: QtWidgets.QLineEdit, browse: Any) -> QtWidgets.QHBoxLayout:
    row = QtWidgets.QHBoxLayout()
    row.addWidget(box)
    row.addWidget(QtWidgets.QToolButton(text="…", clicked=browse))
    return row


def _find_file(signal: Any) -> str:
    """Return the path that a signal was loaded from, or an empty text."""
    if signal is None or "original_filename" not in signal.tmp_parameters:
        return ""
    loaded = signal.tmp_parameters
    # Versions of HyperSpy differ in whether the extension has its dot.
    name = f"{loaded.original_filename}.{loaded.original_extension.lstrip('.')}"
    return os.path.abspath(os.path.join(loaded.original_folder, name))


def _describe_signal(signal: Any) -> str:
    if signal is None:
        return "None is selected."
    shape = " × ".join(map(str, signal.data.shape))
    return f"{signal.metadata.General.title or 'Untitled'}: {shape} of {signal.data.dtype}"
