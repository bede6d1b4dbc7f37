"""Reading DEEP files."""

from dataclasses import asdict

from ..core.frames.source import mark_intact
from ..core.options.given import Options
from ..core.plan.recording import Recording
from ..core.routes.reader import file_reader_for
from ..core.signal.metadata import from_format, make_general_metadata, merge_trees
from ..core.signal.sidecar import read_sidecar
from ..core.types import PathLike
from .source import Puddles


@file_reader_for("DEEP")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a DEEP file."""
    source = Puddles.open(filename, options.salvage, options.workers)
    numbers = source.index["number"]
    header = {"version": 1} | asdict(source.header)
    mapped = from_format("DEEP", header | {"frames": len(source)})
    recording = Recording(
        source=source,
        axes=source.detector.axes(),
        metadata=merge_trees(make_general_metadata(filename, "Intensity"), mapped),
        original_metadata={"DEEP": header},
        intact=mark_intact(numbers, numbers[-1] + 1),
        sidecar=read_sidecar(filename),
    )
    return [recording]
