"""Binary pixel configurations (bpc)."""

from ..core.frames.recording import Recording
from ..core.frames.source import HeldFrames
from ..core.options.given import Options
from ..core.options.kinds import one_of
from ..core.reading.reader import reader
from ..core.signal.axes import Axis
from ..core.signal.metadata import DETECTOR, general, set_item
from ..core.types import PathLike
from .pixet.configuration import FIELDS, decode, read_words
from .pixet.metadata import LENGTH_UNIT, pixel_axes

__all__ = ["file_reader"]


@reader("TimepixConfig")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a binary pixel configuration: its bytes, or with ``chip`` each of its matrices."""
    chip, matrix = options.chip, options.matrix
    if chip is None:
        if matrix is not None:
            raise ValueError("matrix needs chip=, since the bits differ between chips")
        matrices = {"Configuration byte": read_words(filename, None)}
    else:
        one_of(matrix, (None, *FIELDS[chip]), "matrix")
        matrices = {k: v for k, v in decode(filename, chip).items() if matrix in (None, k)}
    recordings = []
    for name, values in matrices.items():
        metadata = general(filename, name.capitalize())
        if chip is not None:
            metadata["General"]["title"] = name
            set_item(metadata, f"{DETECTOR}.chip", chip)
        recording = Recording(
            source=HeldFrames.of(values, filename),
            axes=pixel_axes(values.shape[1:]),
            leading=[Axis("chip", len(values), navigate=True)] if len(values) > 1 else [],
            metadata=metadata,
            original_metadata={"TimepixConfig": {"chips": len(values)}},
            length_unit=LENGTH_UNIT,
        )
        recordings.append(recording)
    return recordings
