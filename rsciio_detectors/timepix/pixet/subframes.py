"""What the formats of whole frames share: subframes, the calibration and the mask."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from ...core.events.plain_frames import PixelsOfFrames, needs_events
from ...core.events.source import Measure
from ...core.frames.recording import Recording
from ...core.frames.source import DenseSource, FrameSource
from ...core.io.errors import FormatError
from ...core.options.given import Options
from ...core.signal.metadata import DETECTOR, get_item, set_item, storable
from ...core.signal.sidecar import Sidecar
from ...core.types import Array, PathLike
from .calibration import Calibration
from .configuration import pixet_mask_values
from .items import Items
from .metadata import (
    ENERGY,
    KEV,
    LENGTH_UNIT,
    chip_name,
    frame_starts,
    metadata_of,
    pixel_axes,
    quantity_of,
    timepix,
)

MAIN = "main"
_NAME_IN_FILE = re.compile(r"_(ToA|ToT|iToT|Event|Hit|FToA|Count)$", re.IGNORECASE)


@dataclass(frozen=True)
class Subframe:
    """The frames of one name."""

    name: str | None
    source: FrameSource
    items: Items
    title: str | None = None
    intact: Array | None = None
    """After salvage, True for each of its frames in the file that the source has."""


def name_in_file(path: PathLike) -> str | None:
    """Return the subframe that ends a file's name, as in ``run_ToT.pmf``."""
    match = _NAME_IN_FILE.search(Path(path).stem)
    return match[1] if match else None


def chosen(names: Iterable[str | None], wanted: str | None, path: PathLike) -> list[str | None]:
    """Return the names that the option ``subframe`` picks."""
    names = list(dict.fromkeys(names))
    if wanted is None:
        return names
    if picked := [name for name in names if (name or MAIN).casefold() == str(wanted).casefold()]:
        return picked
    present = ", ".join(name or MAIN for name in names)
    raise FormatError(path, f"there is no subframe {wanted!r}, only {present}")


@dataclass(frozen=True, kw_only=True, eq=False)
class _Calibrated(DenseSource):
    """ToT frames in keV. The conversion is not linear, so it comes before any sum."""

    tot: FrameSource
    calibration: Calibration

    def take(self, rows: Any) -> Self:
        tot = self.tot.take(rows)
        return replace(self, tot=tot, index=tot.index)

    def stored_bytes(self) -> Array:
        return self.tot.stored_bytes()

    def navigator_values(self) -> Any:
        return self.tot.navigator_values()

    def read(self) -> Array:
        frames = np.zeros((len(self), *self.shape))
        self.tot.put(frames)
        flat = frames.reshape(-1)
        hit = np.flatnonzero(flat)
        flat[hit] = self.calibration.energy(flat[hit], hit % frames[0].size, self.shape)
        return frames


def _as_events(
    frames: FrameSource, quantity: str, may_be_tot: bool, calibration: Calibration | None
) -> PixelsOfFrames:
    stored = Measure("value", quantity, is_whole=frames.dtype.kind != "f")
    measures, energy = {"value": stored}, None
    if quantity == ENERGY:
        measures = dict.fromkeys(("value", "energy"), replace(KEV, column="value"))
    elif may_be_tot:
        measures["tot"] = stored
    if calibration:
        measures["energy"], energy = KEV, partial(calibration.energy, shape=frames.shape)
    return PixelsOfFrames.of(
        frames, detector=timepix(frames.shape), measures=measures, energy=energy
    )


def recordings_of(
    plugin: str,
    filename: PathLike,
    subframes: list[Subframe],
    options: Options,
    sidecar: Sidecar | None = None,
) -> list[Recording]:
    """Return a recording of each subframe. The calibration applies to those of ToT."""
    recordings, calibration = [], options.calibration
    for subframe in subframes:
        source: Any = subframe.source
        tree = subframe.items.tree()
        quantity = quantity_of(subframe.name, source.dtype, tree)
        metadata = metadata_of(plugin, tree, filename, quantity, len(source))
        if subframe.title:
            metadata["General"]["title"] = storable(subframe.title)
        summary = curves = None
        # The first Timepix does not say which mode its one frame was in.
        may_be_tot = quantity == "ToT" or (quantity == "Counts" and subframe.name in (None, MAIN))
        if calibration is not None and may_be_tot:
            curves = Calibration.open(calibration, get_item(metadata, f"{DETECTOR}.serial_number"))
            curves.require_shape(source.shape)
            summary = curves.summary()
        if needs_events(options):
            source = _as_events(source, quantity, may_be_tot, curves)
        elif curves:
            source = _Calibrated(
                path=source.path,
                index=source.index,
                shape=source.shape,
                dtype=np.dtype(np.float64),
                tot=source,
                calibration=curves,
            )
        recording = Recording(
            source=source,
            axes=pixel_axes(subframe.source.shape),
            metadata=metadata,
            original_metadata={plugin: tree},
            starts=frame_starts(tree),
            intact=subframe.intact,
            length_unit=LENGTH_UNIT,
            mask_values=partial(pixet_mask_values, chip=chip_name(tree)),
            sidecar=sidecar,
        )
        if summary:
            recording.new_quantity = ENERGY
            set_item(recording.new_metadata, f"{DETECTOR}.calibration", summary)
        recordings.append(recording)
    if calibration is not None and not any(each.new_quantity for each in recordings):
        held = ", ".join(each.metadata["Signal"]["quantity"] for each in recordings)
        raise FormatError(filename, f"calibration converts ToT, but the frames hold {held}")
    return recordings
