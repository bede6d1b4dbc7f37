"""The header of a t3pa, whose columns users' tools rename, reorder, drop and add to."""

import re

from ...core.io.errors import FormatError, excerpt, warn
from ...core.text.tables import Table

HEADINGS = ("Index", "Matrix Index", "ToA", "ToT", "FToA", "Overflow")
ENERGY = "Energy"
_SPELLINGS = {heading.lower().replace(" ", ""): heading for heading in HEADINGS}
_SPELLINGS |= dict.fromkeys(("energy", "energykev", "totkev", "ekev"), ENERGY)
_NEEDED = ("Matrix Index", "ToA")


def columns_of(table: Table) -> tuple[str | None, ...]:
    """Return the heading of each column, or None for one that is not read."""
    path = table.text.path
    header = next((each for each in table.titles[::-1] if _names_columns(each)), None)
    if header is None:
        if table.columns != len(HEADINGS):
            cause = f"this is not a t3pa file: it begins with {excerpt(table.text.read(0, 64))}"
            raise FormatError(path, cause, "line 1")
        if table.titles and len(_cells(table.titles[-1], r"[\t;,]")) == len(HEADINGS):
            raise FormatError(path, f"the columns are not Pixet's: {list(HEADINGS)}", "the header")
        return HEADINGS
    for line in table.titles[table.titles.index(header) + 1 :]:
        if not line.lstrip().startswith("#") and len(_cells(line, r"[\t;,]")) == table.columns:
            if re.search(r"(^|[\t;,])\W*\d+\W*($|[\t;,])", line) or not line.isascii():
                warn(f"{excerpt(line)} is left out as a title, but may be a damaged row")
    names = _names(header, table.columns)
    columns = tuple(_SPELLINGS.get(re.sub("[^a-z0-9]", "", name.lower())) for name in names)
    for heading in (*HEADINGS, ENERGY):
        if columns.count(heading) > 1 or (heading in _NEEDED and heading not in columns):
            cause = f"it needs one column named {heading}, and has {names}"
            raise FormatError(path, cause, "the header")
    if unknown := [name for name, known in zip(names, columns, strict=True) if name and not known]:
        warn(f"the reader left out the columns {unknown}, whose meaning is not known")
    return columns


def _names_columns(title: str) -> bool:
    known = [name for name in _names(title, 0) if re.sub("[^a-z]", "", name.lower()) in _SPELLINGS]
    return len(known) > 2 or bool(re.search(r"matrix\W*index", title, re.IGNORECASE))


def _names(header: str, count: int) -> list[str]:
    """Split at the separator that gives as many names as a row has values."""
    header = re.sub(r"(matrix)\W*(index)", r"\1_\2", header.lstrip("# "), flags=re.IGNORECASE)
    header = re.sub(r" +(?=[(\[])", "", header)
    by_words = _cells(header, r"[\s;,]")
    by_cells = _cells(header, r"[\t;,]")
    # A data frame saves its own index first, without a name.
    candidates = [by_words, by_cells, *([["", *by_cells]] if header[:1] in "\t;," else [])]
    return next((names for names in candidates if len(names) == count), by_words)


def _cells(line: str, separator: str) -> list[str]:
    return [cell for part in re.split(separator, line) if (cell := part.strip(' "\r\n'))]
