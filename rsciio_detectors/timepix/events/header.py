"""The header of a t3pa, whose columns users' tools rename, reorder, drop and add to."""

import re

from ...core.io.errors import FormatError, excerpt, warn
from ...core.text.tables import Table

PIXET_COLUMNS = ("Index", "Matrix Index", "ToA", "ToT", "FToA", "Overflow")
ENERGY = "Energy"

_COLUMN_BY_SPELLING = {column.lower().replace(" ", ""): column for column in PIXET_COLUMNS}
_COLUMN_BY_SPELLING |= dict.fromkeys(("energy", "energykev", "totkev", "ekev"), ENERGY)
_REQUIRED_COLUMNS = ("Matrix Index", "ToA")
_LEAST_KNOWN_NAMES = 3
"""A title with fewer may be a remark that happens to mention a column."""

_CELL_SEPARATOR = r"[\t;,]"
_WORD_SEPARATOR = r"[\s;,]"
_NUMBER_CELL = re.compile(r"(^|[\t;,])\W*\d+\W*($|[\t;,])")


def identify_columns(table: Table) -> tuple[str | None, ...]:
    """Return the name of each column: one of `PIXET_COLUMNS`, `ENERGY`, or None if unknown."""
    header = _find_header(table)
    if header is None:
        _require_pixet_columns(table)
        return PIXET_COLUMNS
    _warn_of_damaged_rows(table, header)

    names = _split_header(header, table.columns)
    spellings = [re.sub("[^a-z0-9]", "", name.lower()) for name in names]
    columns = tuple(_COLUMN_BY_SPELLING.get(spelling) for spelling in spellings)
    for column in (*PIXET_COLUMNS, ENERGY):
        is_missing = column in _REQUIRED_COLUMNS and column not in columns
        if is_missing or columns.count(column) > 1:
            cause = f"it needs one column named {column}, and has {names}"
            raise FormatError(table.text.path, cause, "the header")
    unknown = [name for name, column in zip(names, columns, strict=True) if name and not column]
    if unknown:
        warn(f"the reader left out the columns {unknown}, whose meaning is not known")
    return columns


def _find_header(table: Table) -> str | None:
    """Return the last line before the numbers that names columns, if there is one."""
    for title in reversed(table.titles):
        if _is_header(title):
            return title
    return None


def _is_header(title: str) -> bool:
    if re.search(r"matrix\W*index", title, re.IGNORECASE):
        return True
    spellings = [re.sub("[^a-z]", "", name.lower()) for name in _split_header(title, count=0)]
    known = [spelling for spelling in spellings if spelling in _COLUMN_BY_SPELLING]
    return len(known) >= _LEAST_KNOWN_NAMES


def _require_pixet_columns(table: Table) -> None:
    """Refuse a table with no known header, unless its columns can be taken for Pixet's."""
    path = table.text.path
    if table.columns != len(PIXET_COLUMNS):
        cause = f"this is not a t3pa file: it begins with {excerpt(table.text.read(0, 64))}"
        raise FormatError(path, cause, "line 1")
    if table.titles and _has_cell_for_each_column(table.titles[-1], table):
        raise FormatError(path, f"the columns are not Pixet's: {list(PIXET_COLUMNS)}", "the header")


def _warn_of_damaged_rows(table: Table, header: str) -> None:
    """Warn of each title after the header that looks like a row of numbers."""
    for title in table.titles[table.titles.index(header) + 1 :]:
        is_comment = title.lstrip().startswith("#")
        if is_comment or not _has_cell_for_each_column(title, table):
            continue
        if _NUMBER_CELL.search(title) or not title.isascii():
            warn(f"{excerpt(title)} is skipped as a header line, but may be a damaged row")


def _has_cell_for_each_column(title: str, table: Table) -> bool:
    return len(_split_cells(title, _CELL_SEPARATOR)) == table.columns


def _split_header(header: str, count: int) -> list[str]:
    """Return the names in a header, split in the way that gives `count` of them if any does."""
    # Neither "Matrix Index" nor a name and its unit, as in "ToT (keV)", may be split.
    header = re.sub(r"(matrix)\W*(index)", r"\1_\2", header.lstrip("# "), flags=re.IGNORECASE)
    header = re.sub(r" +(?=[(\[])", "", header)
    words = _split_cells(header, _WORD_SEPARATOR)
    cells = _split_cells(header, _CELL_SEPARATOR)
    candidates = [words, cells]
    if header[:1] in "\t;,":  # a data frame saves its own index first, without a name
        candidates.append(["", *cells])
    for names in candidates:
        if len(names) == count:
            return names
    return words


def _split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of a line that are not empty, without their quotes."""
    cells = [cell.strip(' "\r\n') for cell in re.split(separator, line)]
    return [cell for cell in cells if cell]
