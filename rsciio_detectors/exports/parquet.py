"""Writing events as Parquet."""

from collections.abc import Iterator

from ..core.signal.output import writing
from ..core.types import Columns


def write_parquet(path: str, pieces: Iterator[Columns]) -> None:
    """Write events, with a row group for each piece. The first piece sets the columns' types."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Parquet needs pyarrow: run pip install pyarrow") from None

    first = pyarrow.table(next(pieces))
    with (
        writing(path) as output,
        pyarrow.parquet.ParquetWriter(output.reserve(), first.schema) as writer,
    ):
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(pyarrow.table(piece))
