"""Writing events as Parquet."""

from collections.abc import Iterator

from ..core.signal.output import writing
from ..core.types import Columns

_UNITS = {"time": "ns", "delay": "ns", "duration": "ns", "energy": "keV", "angle": "deg"}


def write_parquet(path: str, pieces: Iterator[Columns]) -> None:
    """Write events, with a row group for each piece. The first piece sets the columns' types.

    A column's unit is the item ``unit`` of its field's metadata.
    """
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Parquet needs pyarrow: run pip install pyarrow") from None

    first = pyarrow.table(next(pieces))
    fields = []
    for field in first.schema:
        if field.name in _UNITS:
            field = field.with_metadata({"unit": _UNITS[field.name]})
        fields.append(field)
    schema = pyarrow.schema(fields)
    with (
        writing(path) as output,
        pyarrow.parquet.ParquetWriter(output.reserve(), schema) as writer,
    ):
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(pyarrow.table(piece))
