"""Write reference/options.md from the table of options: ``python docs/make_options.py``."""

import inspect
import re
from pathlib import Path

from rsciio_detectors.cli.flags import flag_of
from rsciio_detectors.core.options.given import all_reading_options, all_writing_options, options_of
from rsciio_detectors.core.options.option import SIGNAL, TABLE
from rsciio_detectors.core.options.table import in_sections
from rsciio_detectors.core.registry import plugins
from rsciio_detectors.exports.mrc import write_mrc
from rsciio_detectors.exports.tiff.writer import write_tiff

PAGE = Path(__file__).parent / "reference" / "options.md"
HEAD = """<!-- make_options.py writes this page from the table of options. -->

# Options and flags

These are the keywords of `hs.load` and `read_events`, and the flags of the
[command line](command-line.md). Give a value with a unit as text, such as `"10 us"`, or as a pint
quantity. A switch is `True` or `False`, or 1 or 0. `hs.load` also takes `lazy=True`, which gives
the same values in a dask array. A *stored pixel* is a pixel as the file has it, before any binning
or upsampling.

An option that does not exist, has a value of the wrong type or does not apply to the file raises
`rsciio_detectors.OptionError`. Its message suggests the closest name, or says which values are
valid. You can also catch it as a `FormatError`, a `ValueError` or a `TypeError`.

The last column lists the formats that take each option, by the
[names of their plugins](signals.md#choosing-the-reader).
"""
USES = SIGNAL, TABLE
BUILT_IN = {
    name: plugin
    for name, plugin in plugins().items()
    if plugin.specification["api"].startswith("rsciio_detectors.")
}


def entry(option, takers, everyone, remark=""):
    """Return the row of an option."""
    names = f"`{option.name}`" + (f"<br>`{flag_of(option.name)}`" if option.kind.flag else "")
    text = re.sub(r'"[^"]+"', lambda quoted: f"`{quoted[0]}`", option.help)
    if option.kind.choices:
        text += f" The choices are {', '.join(f'`{each}`' for each in option.kind.choices)}."
    if option.default is not None and option.default is not False:
        text += f" The default is `{option.default!r}`."
    formats = "All" if len(takers) == everyone else ", ".join(takers)
    return f"| {names} | {text}{remark} | {formats} |"


def reading_row(option):
    """Return the row of a reader's option."""
    by_use = {
        use: [name for name, plugin in BUILT_IN.items() if option.name in options_of(plugin, use)]
        for use in USES
    }
    remark = "" if by_use[TABLE] else " *Not for `read_events`.*"
    remark += "" if by_use[SIGNAL] else " *Only for `read_events`.*"
    takers = [name for name in BUILT_IN if name in by_use[SIGNAL] + by_use[TABLE]]
    return entry(option, takers, len(BUILT_IN), remark)


def writing_row(option):
    """Return the row of a writer's option."""
    writers = {
        name: plugin.module.file_writer
        for name, plugin in BUILT_IN.items()
        if plugin.specification["writes"]
    } | {"MRC": write_mrc, "TIFF": write_tiff}
    takers = [
        name for name, each in writers.items() if option.name in inspect.signature(each).parameters
    ]
    return entry(option, takers, len(writers))


def page():
    """Return the text of the page."""
    reading = {
        name: option
        for name, option in all_reading_options().items()
        if any(name in options_of(plugin, use) for plugin in BUILT_IN.values() for use in USES)
    }
    sections = {title: map(reading_row, part) for title, part in in_sections(reading).items()}
    sections["Writing"] = map(writing_row, all_writing_options().values())
    columns = "| Option and flag | Meaning | Formats |\n| --- | --- | --- |\n"
    tables = (
        f"\n## {title}\n\n{columns}" + "\n".join(rows) + "\n" for title, rows in sections.items()
    )
    return HEAD + "".join(tables)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
