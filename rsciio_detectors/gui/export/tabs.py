"""The form of an export: the open dialog's fields, for the options of one output."""

from qtpy import QtCore, QtWidgets

from ...core.types import Tree
from ..form import Field, Words
from ..labels import make_label
from .outputs import Sections


class OptionTabs(QtWidgets.QTabWidget):  # type: ignore[misc]
    """A tab for each section of options. Its title says how many of them are given."""

    changed = QtCore.Signal()

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Field] = {}
        self._sections: Sections = {}

    def show_sections(self, sections: Sections, words: Words) -> None:
        """Replace the fields by those of other options, and enter the words that they take."""
        while self.count():
            self.widget(0).deleteLater()
            self.removeTab(0)
        self._sections = sections
        self.fields = {}
        for title, options in sections.items():
            page = QtWidgets.QWidget()
            rows = QtWidgets.QFormLayout(page)
            if not options:
                rows.addRow(QtWidgets.QLabel("This format's writer has no options."))
            for option in options:
                field = Field(option, shows_cause=False)
                field.fill(words.get(option.name, []))
                field.changed.connect(self._handle_edit)
                self.fields[option.name] = field
                caption = make_label(option.name)
                rows.addRow(QtWidgets.QLabel(caption, toolTip=field.toolTip()), field)
            scroll = QtWidgets.QScrollArea(widgetResizable=True)
            scroll.setWidget(page)
            self.addTab(scroll, title)
        self._handle_edit()

    def _handle_edit(self) -> None:
        for tab, (title, options) in enumerate(self._sections.items()):
            given = [option for option in options if self.fields[option.name].words()]
            text = f"{title} ({len(given)})" if given else title
            self.setTabText(tab, text)
        self.changed.emit()

    def words(self) -> Words:
        """Return what each field holds."""
        return {name: field.words() for name, field in self.fields.items()}

    def parse_options(self) -> tuple[Tree, dict[str, str]]:
        """Return the values that are given, and what is wrong with any others, by their names."""
        options = {}
        faults = {}
        for name, field in self.fields.items():
            field.show_fault("")
            if not field.words():
                continue
            try:
                options[name] = field.parse_value()
            except (TypeError, ValueError) as error:
                faults[name] = str(error)
        return options, faults

    def mark_field(self, name: str, fault: str) -> None:
        """Mark the field of an option, if it has one, and show its tab."""
        for tab, options in enumerate(self._sections.values()):
            if any(option.name == name for option in options):
                self.fields[name].show_fault(fault)
                self.setCurrentIndex(tab)
