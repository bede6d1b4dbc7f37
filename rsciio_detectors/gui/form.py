"""A form with a field for each option that applies to a format, made from the table of options."""

import re
from typing import Any

from qtpy import QtCore, QtWidgets

from ..core.io.errors import FormatError
from ..core.options import kinds
from ..core.options.given import options_of
from ..core.options.table import SIGNAL, Option, in_sections
from ..core.registry import Plugin
from ..core.types import Tree

_LAZY = Option("lazy", kinds.SWITCH, "", "Read frames only when they are needed.", False)
_NOT_ASKED = ("progress",)
_EXAMPLE = re.compile(r'such as "([^"]+)"')
RED = "#c62828"


class Field(QtWidgets.QWidget):  # type: ignore[misc]
    """The boxes of one option, with a line below them for what is wrong."""

    changed = QtCore.Signal()

    def __init__(self, option: Option) -> None:
        super().__init__()
        self.option, self.boxes = option, _boxes_for(option)
        self.fault = QtWidgets.QLabel(wordWrap=True, textFormat=QtCore.Qt.PlainText, visible=False)
        self.fault.setStyleSheet(f"color: {RED}")
        row, column = QtWidgets.QHBoxLayout(), QtWidgets.QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.addLayout(row)
        column.addWidget(self.fault)
        self.setToolTip(f"<p>{option.help}</p>")
        for box in self.boxes:
            row.addWidget(box)
            names = ("textChanged", "currentTextChanged", "toggled")
            next(getattr(box, name) for name in names if hasattr(box, name)).connect(self.changed)
        if (option.kind.flag or {}).get("metavar") == "PATH":
            row.addWidget(QtWidgets.QToolButton(text="…", clicked=self._browse))

    def _browse(self) -> None:
        if path := QtWidgets.QFileDialog.getOpenFileName(self, self.option.name)[0]:
            self.fill([path])

    def words(self) -> list[str]:
        """Return what the boxes hold. An option that is at its default has no words."""
        box = self.boxes[0]
        if isinstance(box, QtWidgets.QCheckBox):
            return [] if box.isChecked() == bool(self.option.default) else [str(box.isChecked())]
        if isinstance(box, QtWidgets.QComboBox):
            return [box.currentText()] if box.currentIndex() else []
        words = [each.text().strip() for each in self.boxes]
        return words if any(words) else []

    def fill(self, words: list[str]) -> None:
        """Put words into the boxes, or with none the default."""
        for box, word in zip(self.boxes, [*words, "", ""], strict=False):
            if isinstance(box, QtWidgets.QCheckBox):
                box.setChecked(word == "True" if word else bool(self.option.default))
            elif isinstance(box, QtWidgets.QComboBox):
                box.setCurrentIndex(max(0, box.findText(word)))
            else:
                box.setText(word)

    def value(self) -> Any:
        """Return the option's value, or raise `ValueError`."""
        name, kind = self.option.name, self.option.kind
        if isinstance(self.boxes[0], QtWidgets.QCheckBox):
            return self.boxes[0].isChecked()
        value = kinds.from_words(kind, self.words(), name)
        kind.check(value, name)
        return value

    def mark(self, fault: str) -> None:
        """Show what is wrong with the value, or with an empty text that nothing is."""
        self.fault.setText(fault)
        self.fault.setVisible(bool(fault))
        for box in self.boxes:
            box.setStyleSheet(f"QLineEdit {{ border: 2px solid {RED} }}" if fault else "")


def _boxes_for(option: Option) -> list[Any]:
    flag = option.kind.flag or {}
    if option.kind in (kinds.SWITCH, kinds.YES_OR_NO):
        return [QtWidgets.QCheckBox(checked=bool(option.default))]
    if choices := option.kind.choices:
        box = QtWidgets.QComboBox()
        box.addItems([option.default or "", *(each for each in choices if each != option.default)])
        return [box]
    if isinstance(flag["metavar"], tuple):
        return [QtWidgets.QLineEdit(placeholderText=word.lower()) for word in flag["metavar"]]
    example = _EXAMPLE.search(option.help)
    hint = f"such as {example[1]}" if example else "" if option.default is None else option.default
    return [QtWidgets.QLineEdit(placeholderText=str(hint))]


class Form(QtWidgets.QTabWidget):  # type: ignore[misc]
    """The fields of a format, with a tab for each section of the table."""

    changed = QtCore.Signal()

    def __init__(self, plugin: Plugin) -> None:
        super().__init__()
        options = options_of(plugin, SIGNAL) | {"lazy": _LAZY}
        asked = {
            k: v for k, v in options.items() if v.kind.flag is not None and k not in _NOT_ASKED
        }
        self.fields = {name: Field(option) for name, option in asked.items()}
        self._sections = in_sections(asked)
        for title, section in self._sections.items():
            page, scroll = QtWidgets.QWidget(), QtWidgets.QScrollArea(widgetResizable=True)
            rows = QtWidgets.QFormLayout(page)
            for option in section:
                field = self.fields[option.name]
                label = QtWidgets.QLabel(
                    option.name.replace("_", " ").capitalize(), toolTip=field.toolTip()
                )
                rows.addRow(label, field)
                field.changed.connect(self._count_given)
            scroll.setWidget(page)
            self.addTab(scroll, title)

    def _count_given(self) -> None:
        for tab, (title, section) in enumerate(self._sections.items()):
            count = sum(bool(self.fields[option.name].words()) for option in section)
            self.setTabText(tab, f"{title} ({count})" if count else title)
        self.changed.emit()

    def words(self) -> dict[str, list[str]]:
        """Return what the user has entered."""
        return {name: words for name, field in self.fields.items() if (words := field.words())}

    def fill(self, words: dict[str, list[str]]) -> None:
        """Enter words, and put all other fields at their defaults."""
        for name, field in self.fields.items():
            field.fill(words.get(name, []))

    def options(self) -> Tree | None:
        """Return the options, or mark the wrong values and return None."""
        found: Tree = {}
        is_valid = True
        for name, field in self.fields.items():
            field.mark("")
            try:
                found |= {name: field.value()} if field.words() else {}
            except (TypeError, ValueError) as error:
                field.mark(str(error))
                is_valid = False
        return found if is_valid else None

    def blame(self, error: BaseException) -> None:
        """Mark the field that a reader's error is about, if it is about any."""
        cause = error.cause if isinstance(error, FormatError) else str(error)
        given, file = self.words(), getattr(error, "filename", None)
        named = [word for word in re.findall(r"\w+", cause) if word in given]
        advised = [word for word in re.findall(r"(\w+)=", cause) if word in self.fields]
        of_file = [name for name, words in given.items() if words == [str(file)]]
        if name := next(iter(of_file + named + advised), None):
            self.fields[name].mark(cause)
            holds = [any(each.name == name for each in part) for part in self._sections.values()]
            if not isinstance(self.focusWidget(), QtWidgets.QLineEdit) or not given:
                self.setCurrentIndex(holds.index(True))
