"""A form with a field for each option that applies to a format, made from the table of options."""

import re
from collections.abc import Iterable
from itertools import chain, repeat

from qtpy import QtCore, QtWidgets

from ..core.io.errors import FormatError, OptionError
from ..core.options import kinds
from ..core.options.given import options_of
from ..core.options.option import SIGNAL, Option
from ..core.options.table import in_sections
from ..core.registry import Plugin
from ..core.types import Tree

_LAZY = Option("lazy", kinds.SWITCH, "", "Read frames only when they are needed.", default=False)
_NOT_ASKED = ("progress",)
"""The dialog has a progress bar of its own."""
_EXAMPLE = re.compile(r'such as "(?P<example>[^"]+)"')
RED = "#c62828"

Words = dict[str, list[str]]
"""What the boxes of each option hold, as text, by the option's name."""


class Field(QtWidgets.QWidget):  # type: ignore[misc]
    """The boxes of one option, with a line below them for what is wrong."""

    changed = QtCore.Signal()

    def __init__(self, option: Option[object]) -> None:
        super().__init__()
        self.option = option
        self.boxes = _make_boxes(option)
        self.fault = QtWidgets.QLabel(wordWrap=True, textFormat=QtCore.Qt.PlainText, visible=False)
        self.fault.setStyleSheet(f"color: {RED}")
        row = QtWidgets.QHBoxLayout()
        column = QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(row)
        column.addWidget(self.fault)
        self.setToolTip(f"<p>{option.help}</p>")  # Qt wraps only rich text
        for box in self.boxes:
            row.addWidget(box)
            if isinstance(box, QtWidgets.QCheckBox):
                box.toggled.connect(self.changed)
            elif isinstance(box, QtWidgets.QComboBox):
                box.currentTextChanged.connect(self.changed)
            else:
                box.textChanged.connect(self.changed)
        flag = option.kind.flag or {}
        if flag.get("metavar") == "PATH":
            row.addWidget(QtWidgets.QToolButton(text="…", clicked=self._ask_for_path))

    def _ask_for_path(self) -> None:
        path, _chosen_filter = QtWidgets.QFileDialog.getOpenFileName(self, self.option.name)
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
        self.fault.setVisible(bool(fault))
        style = f"QLineEdit {{ border: 2px solid {RED} }}" if fault else ""
        for box in self.boxes:
            box.setStyleSheet(style)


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
        return [QtWidgets.QLineEdit(placeholderText=word.lower()) for word in flag["metavar"]]
    return [QtWidgets.QLineEdit(placeholderText=_choose_placeholder(option))]


def _choose_placeholder(option: Option[object]) -> str:
    """Return the text of an empty line: the example in the option's help, or else its default."""
    match = _EXAMPLE.search(option.help)
    if match:
        return f"such as {match['example']}"
    if option.default is None:
        return ""
    return str(option.default)


class Form(QtWidgets.QTabWidget):  # type: ignore[misc]
    """The fields of a format, with a tab for each section of the table."""

    changed = QtCore.Signal()

    def __init__(self, plugin: Plugin) -> None:
        super().__init__()
        options = options_of(plugin, SIGNAL) | {"lazy": _LAZY}
        # An option without a flag takes a value that cannot be typed.
        asked = {
            name: option
            for name, option in options.items()
            if option.kind.flag is not None and name not in _NOT_ASKED
        }
        self.fields = {name: Field(option) for name, option in asked.items()}
        self._sections = in_sections(asked)
        for title, section in self._sections.items():
            self._add_section(title, section)

    def _add_section(self, title: str, options: Iterable[Option[object]]) -> None:
        """Add a tab with the fields of some options."""
        page = QtWidgets.QWidget()
        rows = QtWidgets.QFormLayout(page)
        for option in options:
            field = self.fields[option.name]
            caption = option.name.replace("_", " ").capitalize()
            rows.addRow(QtWidgets.QLabel(caption, toolTip=field.toolTip()), field)
            field.changed.connect(self._handle_edit)
        scroll = QtWidgets.QScrollArea(widgetResizable=True)
        scroll.setWidget(page)
        self.addTab(scroll, title)

    def _handle_edit(self) -> None:
        """Show in each tab's title how many of its options are given, and emit `changed`."""
        for tab, (title, section) in enumerate(self._sections.items()):
            given = [option for option in section if self.fields[option.name].words()]
            text = f"{title} ({len(given)})" if given else title
            self.setTabText(tab, text)
        self.changed.emit()

    def words(self) -> Words:
        """Return what the user has entered, without the options that are at their defaults."""
        entered = {name: field.words() for name, field in self.fields.items()}
        return {name: words for name, words in entered.items() if words}

    def fill(self, words: Words) -> None:
        """Enter words, and put all other fields at their defaults."""
        for name, field in self.fields.items():
            field.fill(words.get(name, []))

    def options(self) -> Tree | None:
        """Return the options that are given, or mark the wrong values and return None."""
        options: Tree = {}
        is_valid = True
        for name, field in self.fields.items():
            field.show_fault("")
            if not field.words():
                continue
            try:
                options[name] = field.parse_value()
            except (TypeError, ValueError) as error:
                field.show_fault(str(error))
                is_valid = False
        return options if is_valid else None

    def show_error(self, error: BaseException) -> None:
        """Mark the field that a reader's error is about, if it is about any, and show its tab."""
        cause = error.cause if isinstance(error, FormatError) else str(error)
        name = self._find_option_at_fault(cause, getattr(error, "filename", None))
        if isinstance(error, OptionError) and error.option in self.fields:
            name = error.option
        if name is None:
            return
        self.fields[name].show_fault(cause)
        is_typing = isinstance(self.focusWidget(), QtWidgets.QLineEdit) and bool(self.words())
        if is_typing:
            return
        for tab, section in enumerate(self._sections.values()):
            if any(option.name == name for option in section):
                self.setCurrentIndex(tab)
                return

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
