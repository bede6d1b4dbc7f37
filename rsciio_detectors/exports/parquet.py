"""Writing events as Parquet."""

import json

from ..core.describe.signal import describe
from ..core.events.source import EventSource
from ..core.execute.tables import make_event_stream
from ..core.io.errors import one_warning, warn
from ..core.plan.plan import Plan
from ..core.signal.json_values import Encoder
from ..core.signal.output import writing

_UNITS = {"time": "ns", "delay": "ns", "duration": "ns", "energy": "keV", "angle": "deg"}
_UNITS |= {"time_in_pulse": "ns"}
_SCHEMA_KEY = "rsciio_detectors"
_FORMAT_VERSION = 1
_MOST_BYTES = 2**25
"""For the description. Arrow stores it twice, and refuses to read a footer of over 100 MB."""


@one_warning
def write_parquet(path: str, plan: Plan) -> None:
    """Write events, with a row group for each piece. The first piece sets the columns' types.

    A column's unit is the item ``unit`` of its field's metadata. The schema's metadata hold the
    axes and the metadata of the events' signal, as JSON.
    """
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise ImportError("Parquet needs pyarrow: run pip install pyarrow") from None

    units = _find_units(plan)
    pieces = make_event_stream(plan)
    first = pyarrow.table(next(pieces))
    fields = []
    for field in first.schema:
        if field.name in units:
            field = field.with_metadata({"unit": units[field.name]})
        fields.append(field)
    schema = pyarrow.schema(fields, {_SCHEMA_KEY: _render_description(plan)})
    with (
        writing(path) as output,
        pyarrow.parquet.ParquetWriter(output.reserve(), schema) as writer,
    ):
        writer.write_table(first)
        for piece in pieces:
            writer.write_table(pyarrow.table(piece))


def _find_units(plan: Plan) -> dict[str, str]:
    """Return the unit of each column that has a known one."""
    source = plan.source
    assert isinstance(source, EventSource)
    units = _UNITS | {each.column: each.unit for each in source.measures.values() if each.unit}
    if source.best_measure and source.best_measure.unit:
        units["peak"] = source.best_measure.unit
    return units


def _render_description(plan: Plan) -> str:
    """Return the axes and the metadata in the JSON of a sidecar."""
    axes, metadata, original_metadata = describe(plan)
    members = {
        "axes": [axis.to_dict() for axis in axes],
        "metadata": metadata,
        "original_metadata": original_metadata,
    }
    lost: list[str] = []
    encoder = Encoder(lost.append)
    document = {"format_version": _FORMAT_VERSION}
    room = _MOST_BYTES
    for name, member in members.items():
        encoded = encoder.encode(member, name)
        size = len(json.dumps(encoded))
        if size > room:
            lost.append(f"{name} (too large)")
        else:
            document[name] = encoded
            room -= size
    if lost:
        warn(f"the Parquet file cannot store {', '.join(lost)}")
    return json.dumps(document, allow_nan=False)
