"""Binary pixel configurations (bpc)."""

from dataclasses import dataclass

from ..core.frames.source import HeldFrames
from ..core.io.errors import OptionError
from ..core.options.given import Options
from ..core.options.kinds import one_of
from ..core.plan.recording import Recording
from ..core.routes.reader import file_reader_for
from ..core.signal.axes import Axis
from ..core.signal.metadata import DETECTOR, make_general_metadata, set_item
from ..core.types import PathLike
from .pixet.configuration import FIELDS, decode, read_words
from .pixet.metadata import LENGTH_UNIT, pixel_axes

__all__ = ["file_reader"]


@dataclass(frozen=True)
class _ConfigOptions:
    """The values of the options that the specification declares."""

    chip: str | None
    matrix: str | None


@file_reader_for("TimepixConfig")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read a binary pixel configuration: its bytes, or with ``chip`` each of its matrices."""
    own = options.own_as(_ConfigOptions)
    chip = own.chip
    if chip is None:
        if own.matrix is not None:
            raise OptionError("matrix", "matrix needs chip=, since the bits differ between chips")
        matrices = {"Configuration byte": read_words(filename, None)}
    else:
        one_of(own.matrix, (None, *FIELDS[chip]), "matrix")
        matrices = decode(filename, chip)
        if own.matrix is not None:
            matrices = {own.matrix: matrices[own.matrix]}
    recordings = []
    for name, values in matrices.items():
        metadata = make_general_metadata(filename, name.capitalize())
        if chip is not None:
            metadata["General"]["title"] = name
            set_item(metadata, f"{DETECTOR}.chip", chip)
        chips = []
        if len(values) > 1:
            chips = [Axis("chip", len(values), navigate=True)]
        recording = Recording(
            source=HeldFrames.of(values, filename),
            axes=pixel_axes(values.shape[1:]),
            navigation_axes=chips,
            metadata=metadata,
            original_metadata={"TimepixConfig": {"chips": len(values)}},
            length_unit=LENGTH_UNIT,
        )
        recordings.append(recording)
    return recordings
