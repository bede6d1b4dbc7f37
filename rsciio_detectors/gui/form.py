"""A form with a field for each option that fits a file, made from the table of options."""

import html
import re
from itertools import chain, repeat

from qtpy import QtCore, QtGui, QtWidgets

from ..core.io.errors import FormatError, OptionError
from ..core.options import kinds
from ..core.options.given import options_of
from ..core.options.option import SIGNAL, Option
from ..core.options.table import in_sections
from ..core.registry import Plugin
from ..core.types import Tree
from .fitting import Fit
from .labels import blame_field, make_label, use_labels

_LAZY = Option("lazy", kinds.SWITCH, "", "Read frames only when they are needed.", default=False)
_NOT_ASKED = ("progress",)
"""The dialog has a progress bar of its own."""
_EXAMPLE = re.compile(r'such as "(?P<example>[^"]+)"')
_FIRST_TAB = "Main"
RED = "#c62828"
_PALE_RED = "#ffdad6"

Words = dict[str, list[str]]
"""What the boxes of each option hold, as text, by the option's name."""


class Field(QtWidgets.QWidget):  # type: ignore[misc]
    """The boxes of one option. With `shows_cause`, a line below them says what is wrong."""

    changed = QtCore.Signal()

    def __init__(self, option: Option[object], *, shows_cause: bool = True) -> None:
        super().__init__()
        self.option = option
        self.boxes = _make_boxes(option)
        self._shows_cause = shows_cause
        self.fault = QtWidgets.QLabel(wordWrap=True, textFormat=QtCore.Qt.PlainText, visible=False)
        self.fault.setStyleSheet(f"color: {RED}")
        row = QtWidgets.QHBoxLayout()
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(row)
        column.addWidget(self.fault)
        # Qt wraps only rich text.
        self.setToolTip(f"<p><code>{option.name}</code>: {html.escape(option.help)}</p>")
        for box in self.boxes:
            row.addWidget(box)
            if isinstance(box, QtWidgets.QCheckBox):
                box.toggled.connect(self.changed)
            elif isinstance(box, QtWidgets.QComboBox):
                box.currentTextChanged.connect(self.changed)
            else:
                box.textChanged.connect(self.changed)
        flag = option.kind.flag or {}
        if flag.get("metavar") == "PATH" or option.kind is kinds.ENERGY_AXIS:
            row.addWidget(QtWidgets.QToolButton(text="…", clicked=self._ask_for_path))

    def _ask_for_path(self) -> None:
        title = make_label(self.option.name)
        path, _chosen_filter = QtWidgets.QFileDialog.getOpenFileName(self, title)
        if path:
            self.fill([path])

    def words(self) -> list[str]:
        """Return what the boxes hold. An option that is at its default has no words."""
        box = self.boxes[0]
        if isinstance(box, QtWidgets.QCheckBox):
            is_default = box.isChecked() == bool(self.option.default)
            words = [str(box.isChecked())]
        elif isinstance(box, QtWidgets.QComboBox):
            is_default = box.currentIndex() == 0
            words = [box.currentText()]
        else:
            words = [each.text().strip() for each in self.boxes]
            is_default = not any(words)
        return [] if is_default else words

    def fill(self, words: list[str]) -> None:
        """Put a word into each box. A box without a word gets its default."""
        padded = chain(words, repeat(""))
        for box, word in zip(self.boxes, padded, strict=False):
            if isinstance(box, QtWidgets.QCheckBox):
                is_checked = word == "True" if word else bool(self.option.default)
                box.setChecked(is_checked)
            elif isinstance(box, QtWidgets.QComboBox):
                index = box.findText(word)  # -1 if there is no such choice
                box.setCurrentIndex(max(0, index))
            else:
                box.setText(word)

    def offer(self, choices: tuple[str, ...]) -> None:
        """List only some choices, besides the default and the current one."""
        box = self.boxes[0]
        if not isinstance(box, QtWidgets.QComboBox):
            return
        current = box.currentText()
        listed = dict.fromkeys([box.itemText(0), *choices, current])
        with QtCore.QSignalBlocker(box):
            box.clear()
            box.addItems(listed)
            box.setCurrentText(current)

    def parse_value(self) -> object:
        """Return the option's value, or raise `ValueError`."""
        box = self.boxes[0]
        if isinstance(box, QtWidgets.QCheckBox):
            return box.isChecked()
        option = self.option
        value = kinds.from_words(option.kind, self.words(), option.name)
        option.kind.check(value, option.name)
        return value

    def show_fault(self, fault: str) -> None:
        """Show what is wrong with the value. An empty text removes the mark."""
        self.fault.setText(fault)
        self.fault.setVisible(bool(fault) and self._shows_cause)
        # Unlike a border, a colour changes no size.
        palette = QtGui.QPalette()
        if fault:
            palette.setColor(QtGui.QPalette.Base, QtGui.QColor(_PALE_RED))
            palette.setColor(QtGui.QPalette.Text, QtGui.QColor("black"))
        for box in self.boxes:
            box.setPalette(palette)


def _make_boxes(option: Option[object]) -> list[QtWidgets.QWidget]:
    """Return a check box, a list of choices with the default first, or a line for each word."""
    if option.kind in (kinds.SWITCH, kinds.YES_OR_NO):
        return [QtWidgets.QCheckBox(checked=bool(option.default))]
    if option.kind.choices:
        others = [choice for choice in option.kind.choices if choice != option.default]
        box = QtWidgets.QComboBox()
        box.addItems([option.default or "", *others])
        return [box]
    flag = option.kind.flag or {}
    if isinstance(flag["metavar"], tuple):
        hints = [word.lower().replace("_", " ") for word in flag["metavar"]]
        return [QtWidgets.QLineEdit(placeholderText=hint) for hint in hints]
    return [QtWidgets.QLineEdit(placeholderText=_choose_placeholder(option))]


def _choose_placeholder(option: Option[object]) -> str:
    """Return the text of an empty line: the example in the option's help, or else its default."""
    match = _EXAMPLE.search(option.help)
    if match:
        return f"e.g. {match['example']}"
    if option.default is None:
        return ""
    return str(option.default)


class Form(QtWidgets.QTabWidget):  # type: ignore[misc]
    """The fields of a format. The likeliest have the first tab, and the rest that of their stage.

    A field that has a value is always shown, so no option is given unseen.
    """

    changed = QtCore.Signal()

    def __init__(self, plugin: Plugin) -> None:
        super().__init__()
        options = options_of(plugin, SIGNAL) | {"lazy": _LAZY}
        # An option without a flag takes a value that cannot be typed.
        self.fields = {
            name: Field(option, shows_cause=False)
            for name, option in options.items()
            if option.kind.flag is not None and name not in _NOT_ASKED
        }
        self.labels: dict[str, QtWidgets.QLabel] = {}
        self.tabs: dict[str, list[str]] = {}
        """The names of the fields that are shown, by the title of their tab."""
        self._fit: Fit | None = None
        self._shows_all = False
        self._spare = QtWidgets.QWidget(self, visible=False)
        """The parent of the fields that are not shown."""
        for name, field in self.fields.items():
            self.labels[name] = QtWidgets.QLabel(make_label(name), toolTip=field.toolTip())
            field.changed.connect(self._handle_edit)
        self._take_fields_out()

    def show_fitting(self, fit: Fit | None, *, shows_all: bool = False) -> None:
        """Show the fields that fit a file, or all. `fit` is None while the file is being read."""
        self._fit = fit
        self._shows_all = shows_all
        for name, field in self.fields.items():
            choices = field.option.kind.choices
            if fit and not shows_all:
                choices = fit.choices.get(name, choices)
            field.offer(choices)
        self._arrange_fields()

    def _choose_tabs(self) -> dict[str, list[str]]:
        shown = set(self.words())
        if self._shows_all:
            shown |= self.fields.keys()
        first = []
        if self._fit:
            shown |= {*self._fit.choices, _LAZY.name}
            first = [name for name in self._fit.likeliest if name in self.fields]
        others = {
            name: field.option
            for name, field in self.fields.items()
            if name in shown and name not in first
        }
        tabs = {_FIRST_TAB: first} if first else {}
        for title, section in in_sections(others).items():
            tabs[title] = [option.name for option in section]
        return tabs

    def _arrange_fields(self) -> None:
        """Make the tabs anew if they are to hold other fields. The user's place is kept."""
        tabs = self._choose_tabs()
        if tabs == self.tabs:
            return
        focused = self.focusWidget()
        current = None
        if _FIRST_TAB in self.tabs or (self.tabs and focused):  # otherwise Main is to come first
            current = list(self.tabs)[self.currentIndex()]
        self._take_fields_out()
        self.tabs = tabs
        for title, names in tabs.items():
            self._add_tab(title, names)
        if current in tabs:
            self.setCurrentIndex(list(tabs).index(current))
        if focused and focused.isVisible():
            focused.setFocus()
        self._update_titles()

    def _take_fields_out(self) -> None:
        for widget in (*self.fields.values(), *self.labels.values()):
            widget.setParent(self._spare)
        while self.count():
            self.widget(0).deleteLater()
            self.removeTab(0)

    def _add_tab(self, title: str, names: list[str]) -> None:
        page = QtWidgets.QWidget()
        rows = QtWidgets.QFormLayout(page)
        for name in names:
            rows.addRow(self.labels[name], self.fields[name])
        scroll = QtWidgets.QScrollArea(widgetResizable=True)
        scroll.setWidget(page)
        self.addTab(scroll, title)

    def _update_titles(self) -> None:
        """Show in each tab's title how many of its options are given, and whether one is wrong."""
        for tab, (title, names) in enumerate(self.tabs.items()):
            given = sum(bool(self.fields[name].words()) for name in names)
            text = f"{title} ({given})" if given else title
            self.setTabText(tab, text)
            has_fault = any(self.fields[name].fault.text() for name in names)
            colour = QtGui.QColor(RED) if has_fault else QtGui.QColor()
            self.tabBar().setTabTextColor(tab, colour)

    def _handle_edit(self) -> None:
        self._update_titles()
        self.changed.emit()

    def words(self) -> Words:
        """Return what the user has entered, without the options that are at their defaults."""
        entered = {name: field.words() for name, field in self.fields.items()}
        return {name: words for name, words in entered.items() if words}

    def fill(self, words: Words) -> None:
        """Enter words, and put all other fields at their defaults."""
        for name, field in self.fields.items():
            field.offer(field.option.kind.choices)  # a word may be one that is not on offer
            field.fill(words.get(name, []))
        self.show_fitting(self._fit, shows_all=self._shows_all)

    def options(self) -> Tree | None:
        """Return the options that are given, or mark the wrong values and return None."""
        options: Tree = {}
        for name, field in self.fields.items():
            self._mark(name, "")
            if not field.words():
                continue
            try:
                options[name] = field.parse_value()
            except (TypeError, ValueError) as error:
                self._mark(name, blame_field(name, str(error), self.fields))
        self._update_titles()
        return None if self.list_faults() else options

    def list_faults(self) -> list[str]:
        """Return the message of each field that is marked."""
        return [field.fault.text() for field in self.fields.values() if field.fault.text()]

    def _mark(self, name: str, fault: str) -> None:
        self.fields[name].show_fault(fault)
        style = f"QLabel {{ color: {RED} }}" if fault else ""
        self.labels[name].setStyleSheet(style)

    def show_error(self, error: BaseException, path: str = "") -> str:
        """Mark the field that a reader's error is about, if any, and return what to tell the user.

        The message leaves out `path`, the file that is being opened.
        """
        message = str(error).removeprefix(f"{path}: ") or type(error).__name__
        cause = error.cause if isinstance(error, FormatError) else str(error)
        name = self._find_option_at_fault(cause, getattr(error, "filename", None))
        if isinstance(error, OptionError) and error.option in self.fields:
            name = error.option
        if name is None:
            return use_labels(message, self.fields)
        if isinstance(error, OptionError) or name in self.words():
            message = blame_field(name, message, self.fields)
        else:  # the file is at fault, and the field is the remedy
            message = use_labels(message, self.fields)
        self._mark(name, message)
        self._update_titles()
        if not any(name in names for names in self.tabs.values()):
            return f"{message}. “Show all options” shows “{make_label(name)}”."
        return message

    def _find_option_at_fault(self, cause: str, filename: object) -> str | None:
        """Return the name of the option that an error is most likely about, or None.

        That is the option that holds the error's file, or else a given one that the cause names,
        or else one that it advises, as in "salvage=True keeps the intact frames".
        """
        given = self.words()
        for name, words in given.items():
            if words == [str(filename)]:
                return name
        for word in re.findall(r"\w+", cause):
            if word in given:
                return str(word)
        for word in re.findall(r"(\w+)=", cause):
            if word in self.fields:
                return str(word)
        return None
