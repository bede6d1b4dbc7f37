"""The dialog that opens a detector file with options."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import hyperspy.api as hs
from qtpy import QtCore, QtGui, QtWidgets

from ..core.io.archives import ARCHIVES, find_reading_plugin
from ..core.io.errors import FormatError, collecting_warnings
from ..core.options.given import options_of
from ..core.options.option import EXPLORER
from ..core.registry import Plugin, plugins
from ..core.routes.proposals import load_call, load_keywords
from ..core.types import Array, Tree
from .background import Background, Job
from .fitting import Fit, fit_options
from .form import RED, Form
from .labels import use_labels
from .last_values import keep_last_values, list_values, read_last_values
from .outlook import Outlook, format_bytes, make_outlook
from .scan_reader import OpenedScan, open_scan
from .survey import Survey, pick_opening_options, survey_file

_TYPING_MILLISECONDS = 400
"""The pause in typing after which a preview starts."""
_POLL_MILLISECONDS = 30
_DIALOG_SIZE = 1060, 700
_PICTURE_SIZE = 450, 396
_AMBER = "#9a6700"


class _Loaded(NamedTuple):
    """The signals of a file, and the warnings that loading them gave, as one text."""

    signals: list[hs.signals.BaseSignal]
    warnings: str


def ask_for_file(parent: QtWidgets.QWidget, folder: str) -> str:
    """Return the path of the file that the user picks, or an empty text."""
    by_format = {name: plugin.extensions for name, plugin in plugins().items()}
    all_extensions = [*chain.from_iterable(by_format.values()), *ARCHIVES]
    filters = []
    for name, extensions in ({"Detector files": all_extensions} | by_format).items():
        patterns = " ".join(f"*.{extension}" for extension in extensions)
        filters.append(f"{name} ({patterns})")
    filters.append("All files (*)")
    path, _chosen_filter = QtWidgets.QFileDialog.getOpenFileName(
        parent, "Open detector file", folder, ";;".join(filters)
    )
    return str(path)


def _make_text(text: str = "") -> QtWidgets.QLabel:
    """Return a label that can be copied from, and never takes a file's text for HTML."""
    label = QtWidgets.QLabel(wordWrap=True, textFormat=QtCore.Qt.PlainText, text=text)
    label.setTextInteractionFlags(QtCore.Qt.TextSelectableByMouse)
    return label


def _fix_height(label: QtWidgets.QLabel, lines: int) -> QtWidgets.QScrollArea:
    """Return a label in an area that scrolls, so that a long text moves nothing else."""
    label.setAlignment(QtCore.Qt.AlignTop)
    area = QtWidgets.QScrollArea(widgetResizable=True, frameShape=QtWidgets.QFrame.NoFrame)
    area.setFocusPolicy(QtCore.Qt.NoFocus)
    area.setWidget(label)
    area.setFixedHeight(lines * (label.fontMetrics().lineSpacing() + 2))
    return area


def _load_signals(path: str, keywords: Tree) -> _Loaded:
    """Call ``hs.load``, and collect its warnings instead of showing them."""
    with collecting_warnings() as messages:
        loaded = hs.load(path, **keywords)
    signals = loaded if isinstance(loaded, list) else [loaded]
    return _Loaded(signals, "; ".join(messages))


class OpenDialog(QtWidgets.QDialog):  # type: ignore[misc]
    """Shows a file and a form of the options that fit it.

    `settings` keeps the last values of each format, which are entered only when the user asks.
    """

    loaded = QtCore.Signal(object, str, str)
    """The signals, the call that loads them, and any warnings."""
    explored = QtCore.Signal(object, str)
    """What an explorer is made from, and the call that opens it."""

    def __init__(self, path: str, settings: Any, parent: QtWidgets.QWidget | None = None) -> None:
        super().__init__(parent, windowTitle=f"Open {os.path.basename(path)}")
        self.path = path
        self._settings = settings
        self.form: Any = None
        """The `Form` of the chosen format, or None until one is chosen."""
        self._fit: Fit | None = None
        self._surveyed_with: Tree | None = None
        """The options with which the file was opened to find what fits it."""
        self._has_plain_facts = False
        """Whether the line about the file is that of the file opened without any option."""
        self._notice = ""
        """Which values were taken from the last file. It is shown until one is edited."""
        self._background = Background()
        self._on_result: Callable[[Any], None] = self._show_preview
        """What is done with the result of the latest job."""
        self._may_propose = False
        """Whether a preview may fill in options, which it must not once the user has typed."""
        self._is_loading = False
        self._typing_timer = QtCore.QTimer(self, singleShot=True, interval=_TYPING_MILLISECONDS)
        self._typing_timer.timeout.connect(self._start_preview)
        self._poll_timer = QtCore.QTimer(self, interval=_POLL_MILLISECONDS, timeout=self._poll_job)
        self._make_widgets()
        self._arrange_widgets()
        with suppress(FormatError, OSError):  # the user can still name the format
            plugin = find_reading_plugin(path)
            if plugin:
                self.formats.setCurrentText(plugin.name)

    def _make_widgets(self) -> None:
        self.formats = QtWidgets.QComboBox()
        self.formats.addItems(plugins())
        self.formats.setCurrentIndex(-1)  # none is chosen
        self.formats.currentTextChanged.connect(self._show_form)
        self.facts = _make_text("The file extension is not known. Choose a format above.")
        self.description = QtWidgets.QLabel(textFormat=QtCore.Qt.PlainText)
        self.outcome = _make_text()
        self.message = _make_text()
        self.call = _make_text()
        self.show_all = QtWidgets.QCheckBox("Show all options", enabled=False)
        self.show_all.setToolTip("Also show the options of this format that do not fit this file.")
        self.show_all.toggled.connect(self._show_fields)
        self.call.setFont(QtGui.QFontDatabase.systemFont(QtGui.QFontDatabase.FixedFont))
        self.picture = QtWidgets.QLabel(alignment=QtCore.Qt.AlignCenter)
        self.picture.setFixedSize(*_PICTURE_SIZE)
        self.progress = QtWidgets.QProgressBar(textVisible=False)
        actions = {
            "Use last values": self._enter_last_values,
            "Reset": self._reset_form,
            "Explore": self._start_exploring,
            "Open": self._start_loading,
            "Cancel": self.reject,
        }
        self.buttons = {
            name: QtWidgets.QPushButton(name, clicked=action, autoDefault=False, enabled=False)
            for name, action in actions.items()
        }
        self.buttons["Cancel"].setEnabled(True)  # the others need a format
        self.buttons["Open"].setDefault(True)

    def _arrange_widgets(self) -> None:
        format_row = QtWidgets.QHBoxLayout()
        format_row.addWidget(self.formats)
        format_row.addWidget(self.description, stretch=1)
        top = QtWidgets.QGridLayout()
        top.addWidget(QtWidgets.QLabel("Format"), 0, 0)
        top.addLayout(format_row, 0, 1)
        for row, (title, text) in enumerate((("File", self.facts), ("Result", self.outcome)), 1):
            top.addWidget(QtWidgets.QLabel(title), row, 0, QtCore.Qt.AlignTop)
            top.addWidget(_fix_height(text, lines=2), row, 1)
        self._middle = QtWidgets.QHBoxLayout()
        self._middle.addWidget(self.picture)
        bottom = QtWidgets.QHBoxLayout()
        bottom.addWidget(self.show_all)
        bottom.addWidget(self.progress)
        for button in self.buttons.values():
            bottom.addWidget(button)
        column = QtWidgets.QVBoxLayout(self)
        column.addLayout(top)
        column.addLayout(self._middle, stretch=1)
        column.addWidget(_fix_height(self.message, lines=3))
        column.addWidget(_fix_height(self.call, lines=3))
        column.addLayout(bottom)
        self.resize(*_DIALOG_SIZE)

    @property
    def plugin(self) -> Plugin:
        """The chosen format."""
        return plugins()[self.formats.currentText()]

    @property
    def is_busy(self) -> bool:
        """Whether a preview or a load is under way."""
        return self._background.is_busy or bool(self._typing_timer.isActive())

    def _show_form(self) -> None:
        """Replace the form by an empty one of the chosen format."""
        if self.form is not None:
            self.form.hide()
            self.form.deleteLater()
        self.form = Form(self.plugin)
        self._middle.insertWidget(0, self.form, stretch=1)
        self.description.setText(self.plugin.specification["description"])
        self._fit = None
        self._surveyed_with = None
        self._has_plain_facts = False
        self._show_fields()
        self._show_facts("reading…")
        self.form.changed.connect(self._handle_edit)
        self._may_propose = True
        self._start_preview()

    def _show_fields(self) -> None:
        self.form.show_fitting(self._fit, shows_all=self.show_all.isChecked())

    def _show_facts(self, contents: str) -> None:
        """Show the file's name and size, and what it holds."""
        size = "not found"
        if os.path.isfile(self.path):
            size = format_bytes(os.path.getsize(self.path))
        self.facts.setText(f"{os.path.basename(self.path)} ({size}): {contents}")

    def _enter_last_values(self) -> None:
        words = read_last_values(self._settings, self.plugin.name, self._fit)
        self.form.fill(words)
        self._notice = f"Taken from the last file: {list_values(words)}"
        self._may_propose = False
        self._start_preview()

    def _show_message(self, message: str, colour: str = _AMBER) -> None:
        self.message.setText("\n".join(filter(None, (message, self._notice))))
        self.message.setStyleSheet(f"color: {colour}")

    def _reset_form(self) -> None:
        self.form.fill({})
        self._notice = ""
        self._may_propose = True
        self._start_preview()

    def _handle_edit(self) -> None:
        """Cancel the preview, and start another once the user pauses."""
        self._may_propose = False
        self._notice = ""
        self._background.cancel()
        self._typing_timer.start()

    def _take_options(self) -> Tree | None:
        """Return the form's options, or None if one is wrong, and clear what earlier ones gave."""
        self._typing_timer.stop()
        self._background.cancel()
        options: Tree | None = self.form.options()
        if options is None:
            self._show_message("\n".join(self.form.list_faults()), RED)
            self.call.setText("")
        else:
            self._show_message("")
            self.call.setText(load_call(self.path, self.plugin, options))
        self.outcome.clear()
        self.picture.setEnabled(False)  # which greys it out
        for name in ("Open", "Explore"):
            self.buttons[name].setEnabled(options is not None)
        return options

    def _start_job(self, job: Job, on_result: Callable[[Any], None], *, is_loading: bool) -> None:
        """Run a job in the background. `on_result` gets its result on the GUI's thread."""
        self._on_result = on_result
        self._set_loading(is_loading)
        self._background.submit(job)
        self._poll_timer.start()

    def _set_loading(self, is_loading: bool) -> None:
        """Lock all but Cancel while a file is loaded, or unlock it."""
        self._is_loading = is_loading
        self.form.setEnabled(not is_loading)
        self.formats.setEnabled(not is_loading)
        self.show_all.setEnabled(not is_loading)
        for name in ("Reset", "Explore", "Open"):
            self.buttons[name].setEnabled(not is_loading)
        last_values = read_last_values(self._settings, self.plugin.name, self._fit)
        self.buttons["Use last values"].setEnabled(bool(last_values) and not is_loading)
        self.buttons["Use last values"].setToolTip(list_values(last_values))

    def _poll_job(self) -> None:
        """Show the job's progress, and its result or its error once it has ended."""
        ended = self._background.collect()
        self._show_progress()
        if not self._background.is_busy:
            self._poll_timer.stop()
        if ended is None:
            return
        self._set_loading(False)
        error = ended.exception()
        if error is None:
            self._on_result(ended.result())
        else:
            self.picture.clear()
            self._show_message(self.form.show_error(error, self.path), RED)

    def _show_progress(self) -> None:
        is_busy = self._background.is_busy
        fraction = self._background.progress if is_busy else 0
        # With a maximum of 0, Qt shows activity without an amount.
        maximum = 0 if is_busy and fraction == 0 else 100
        self.progress.setMaximum(maximum)
        self.progress.setValue(round(100 * fraction))

    def _start_preview(self) -> None:
        options = self._take_options()
        if options is None:
            return
        opening = pick_opening_options(self.plugin, options)
        if opening != self._surveyed_with:
            survey = partial(survey_file, self.path, self.plugin, opening)
            self._start_job(survey, partial(self._show_survey, opening), is_loading=False)
            return
        job = partial(make_outlook, self.path, self.plugin, options, self._may_propose)
        self._start_job(job, self._show_preview, is_loading=False)

    def _show_survey(self, opening: Tree, survey: Survey) -> None:
        """Show what the file holds and the fields that fit it, and go on to the preview."""
        self._surveyed_with = opening
        if not self._has_plain_facts:
            self._show_facts(survey.facts)
            self._has_plain_facts = survey.is_readable and not opening
        if survey.is_readable or self._fit is None:  # a wrong value takes no field away
            self._fit = fit_options(survey)
            self._show_fields()
        self._start_preview()

    def _show_preview(self, preview: Outlook) -> None:
        """Show what the options give. If others are proposed, enter those and preview again."""
        if preview.proposals:
            proposed = {name: [str(value)] for name, value in preview.proposals.items()}
            self.form.fill(self.form.words() | proposed)
            self._may_propose = False
            self._start_preview()
            return
        self.outcome.setText(preview.result)
        self._show_message(use_labels(preview.warnings, self.form.fields))
        self._show_picture(preview.picture)

    def _show_picture(self, rgba: Array | None) -> None:
        self.picture.clear()
        self.picture.setEnabled(True)
        if rgba is None:
            return
        height, width, _ = rgba.shape
        image = QtGui.QImage(rgba.data, width, height, QtGui.QImage.Format_RGBA8888)
        # The image only borrows the array's memory, so the pixmap is made from a copy.
        self.picture.setPixmap(QtGui.QPixmap.fromImage(image.copy()))

    def _start_loading(self) -> None:
        options = self._take_options()
        if options is None:
            return
        keywords = load_keywords(self.path, self.plugin, options)
        call = self.call.text()

        def finish(result: _Loaded) -> None:
            self._close_and_emit(self.loaded, result.signals, call, result.warnings)

        self._start_job(partial(_load_signals, self.path, keywords), finish, is_loading=True)

    def _start_exploring(self) -> None:
        options = self._take_options()
        if options is None:
            return
        of_explorer = options_of(self.plugin, EXPLORER)
        applying = {name: value for name, value in options.items() if name in of_explorer}
        keywords = load_keywords(self.path, self.plugin, applying)
        keywords.pop("escape_square_brackets", None)  # which only hs.load takes
        arguments = "".join(f", {name}={value!r}" for name, value in keywords.items())
        call = f"rsciio_detectors.explore({self.path!r}{arguments})"

        def finish(opened: OpenedScan) -> None:
            self._close_and_emit(self.explored, opened, call)

        self._start_job(partial(open_scan, self.path, keywords), finish, is_loading=True)

    def _close_and_emit(self, qt_signal: "QtCore.SignalInstance", *arguments: object) -> None:
        """Keep the form's values for Use last values, hand the result over, and close."""
        keep_last_values(self._settings, self.plugin.name, self.form.words())
        self.hide()
        qt_signal.emit(*arguments)
        self.accept()

    def reject(self) -> None:
        """Cancel a load and go back to the form, or else close."""
        self._typing_timer.stop()
        self._background.cancel()
        if self._is_loading:
            self._set_loading(False)
            self._show_message("Loading was cancelled.")
            if self._fit is None:  # the load had interrupted the search for the fields
                self._start_preview()
        else:
            super().reject()
