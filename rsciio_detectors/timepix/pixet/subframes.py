"""What the formats of whole frames share: subframes, the calibration and the mask."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from ...core.events.plain_frames import PixelsOfFrames
from ...core.frames.source import DenseSource, FrameSource, Rows
from ...core.io.errors import OptionError
from ...core.options.given import Options
from ...core.plan.plan import Setup
from ...core.plan.recording import Recording
from ...core.signal.metadata import DETECTOR, get_item, make_storable
from ...core.signal.sidecar import Sidecar
from ...core.types import Array, PathLike
from .calibration import Calibration
from .configuration import read_pixet_mask
from .device import describe_calibration, open_calibration
from .items import Items
from .metadata import (
    ENERGY,
    KEV,
    LENGTH_UNIT,
    build_metadata,
    could_be_tot,
    frame_durations,
    frame_starts,
    infer_quantity,
    make_detector,
    make_measures,
    pixel_axes,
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


def choose_subframes(
    names: Iterable[str | None], wanted: str | None, path: PathLike
) -> list[str | None]:
    """Return the names that the option ``subframe`` picks."""
    names = list(dict.fromkeys(names))
    if wanted is None:
        return names
    if picked := [name for name in names if (name or MAIN).casefold() == str(wanted).casefold()]:
        return picked
    present = ", ".join(name or MAIN for name in names)
    raise OptionError("subframe", f"there is no subframe {wanted!r}, only {present}", path)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Calibrated(DenseSource):
    """ToT frames in keV. The conversion is not linear, so it comes before any sum."""

    tot: FrameSource
    calibration: Calibration

    def take(self, rows: Rows) -> Self:
        tot = self.tot.take(rows)
        return replace(self, tot=tot, index=tot.index)

    def stored_bytes(self) -> Array:
        return self.tot.stored_bytes()

    def navigator_values(self) -> tuple[str, Array] | None:
        return self.tot.navigator_values()

    def read(self) -> Array:
        frames = np.zeros((len(self), *self.shape))
        self.tot.put(frames)
        flat = frames.reshape(-1)
        hit = np.flatnonzero(flat)
        flat[hit] = self.calibration.energy(flat[hit], hit % frames[0].size, self.shape)
        return frames


def make_recordings(
    plugin: str,
    filename: PathLike,
    subframes: list[Subframe],
    options: Options,
    sidecar: Sidecar | None = None,
) -> list[Recording]:
    """Return a recording of each subframe. Refuse a calibration if none of them is of ToT."""
    recordings = [_make_recording(plugin, filename, subframe, sidecar) for subframe in subframes]
    has_tot = any("tot" in recording.measures for recording in recordings)
    if options.calibration is not None and not has_tot:
        held = ", ".join(recording.measures["value"].quantity for recording in recordings)
        raise OptionError("calibration", f"calibration converts ToT, but the frames hold {held}")
    return recordings


def _make_recording(
    plugin: str, filename: PathLike, subframe: Subframe, sidecar: Sidecar | None
) -> Recording:
    source = subframe.source
    tree = subframe.items.tree()
    quantity = sidecar.quantity if sidecar else None
    quantity = quantity or infer_quantity(subframe.name, source.dtype, tree)
    # The first Timepix does not say which mode its one frame was in.
    may_be_tot = could_be_tot(quantity, tree, sidecar)
    if quantity == "Counts" and subframe.name not in (None, MAIN):
        may_be_tot = False
    metadata = build_metadata(plugin, tree, filename, quantity, len(source))
    if subframe.title:
        metadata["General"]["title"] = make_storable(subframe.title)
    return Recording(
        source=source,
        axes=pixel_axes(source.shape),
        metadata=metadata,
        original_metadata={plugin: tree},
        starts=frame_starts(tree),
        durations=frame_durations(tree),
        intact=subframe.intact,
        measures=make_measures(quantity, source.dtype.kind != "f", may_be_tot),
        length_unit=LENGTH_UNIT,
        sidecar=sidecar,
    )


def set_up_frames(recording: Recording, options: Options) -> Setup:
    """Return whole frames with their calibration, and as events if the options need those."""
    frames = recording.source
    assert isinstance(frames, FrameSource)
    chip = get_item(recording.metadata, f"{DETECTOR}.chip")
    setup = Setup(read_mask=partial(read_pixet_mask, chip=str(chip)))
    measures = dict(recording.measures)
    calibration = None
    if options.calibration is not None and "tot" in measures:
        calibration = open_calibration(options.calibration, recording.metadata)
        calibration.require_shape(frames.shape)
        setup = replace(setup, quantity=ENERGY, metadata=describe_calibration(calibration))

    if options.needs_events:
        energy = None
        if calibration:
            measures["energy"] = KEV
            energy = partial(calibration.energy, shape=frames.shape)
        detector = make_detector(frames.shape)
        events = PixelsOfFrames.of(frames, detector=detector, measures=measures, energy=energy)
        return replace(setup, source=events)
    if calibration is None:
        return setup
    in_kev = _Calibrated(
        path=frames.path,
        index=frames.index,
        shape=frames.shape,
        dtype=np.dtype(np.float64),
        tot=frames,
        calibration=calibration,
    )
    return replace(setup, source=in_kev)
