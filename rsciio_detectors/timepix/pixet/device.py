"""What the formats of Timepix3 hits share: the chips, their layout and their calibration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from ...core.events.detector import Detector
from ...core.events.source import TimedEvents
from ...core.io.errors import OptionError
from ...core.options.given import Options
from ...core.plan.plan import Setup
from ...core.plan.recording import Recording
from ...core.signal.metadata import DETECTOR, get_item, set_item
from ...core.signal.sidecar import Sidecar
from ...core.types import Array, Columns, PathLike, Tree
from .calibration import Calibration
from .clock import NS_PER_TICK
from .configuration import read_pixet_mask
from .layout import Layout, add_gap, read_layout
from .metadata import CHIP_SIDE, KEV, LENGTH_UNIT, TOT, make_detector

HIT_TYPES: dict[str, Any] = {
    "run": np.int32,
    "chip": np.int32,
    "y": np.int32,
    "x": np.int32,
    "time": np.float64,
    "toa": np.int64,
    "ftoa": np.int32,
    "tot": np.int32,
}
BARE_COLUMNS = frozenset({"pixel", "tick", "tot", "energy"})
"""Those that can be had without spreading the hits into all their columns."""


def open_calibration(given: object, metadata: Tree) -> Calibration:
    """Read the option ``calibration`` for the chip that some metadata name."""
    return Calibration.open(cast(PathLike, given), get_item(metadata, f"{DETECTOR}.serial_number"))


def describe_calibration(calibration: Calibration | None) -> Tree:
    """Return the metadata that record a calibration."""
    metadata: Tree = {}
    if calibration:
        set_item(metadata, f"{DETECTOR}.calibration", calibration.summary())
    return metadata


@dataclass(frozen=True)
class Device:
    """What the user has said of the detector. By default hits stay as the file has them."""

    layout: Layout | None = None
    calibration: Calibration | None = None

    @classmethod
    def open(cls, options: Options, metadata: Tree) -> Self:
        """Read the files that the options name, for the detector that some metadata describe."""
        calibration = layout = None
        if options.calibration is not None:
            calibration = open_calibration(options.calibration, metadata)
            layout = calibration.layout
        if options.layout is not None:
            layout = read_layout(options.layout)
        if options.chip_gap:
            layout = add_gap(layout, options.chip_gap)
        return cls(layout, calibration)

    def source_fields(self, chips: int, measured: tuple[str, ...]) -> dict[str, Any]:
        """Return the detector and the measures of a source, given what its file states of a hit."""
        shape: tuple[int, ...] = (CHIP_SIDE, CHIP_SIDE)
        if self.layout:
            placed = len(self.layout.chips)
            if chips > placed:
                cause = f"it has hits on chip {chips - 1}, and the layout has {placed} chips"
                raise OptionError("layout", cause)
            shape = self.layout.shape
        elif chips > 1:
            shape = (chips, *shape)
        measures = {name: {"tot": TOT, "energy": KEV}[name] for name in measured}
        if measures:
            measures = {"value": measures[measured[0]]} | measures
        if self.calibration:
            if "tot" not in measures:
                raise OptionError("calibration", "it has no ToT to calibrate; drop calibration=")
            self.calibration.require_shape(shape, self.layout)
            measures["energy"] = KEV
        gaps = self.layout.gaps if self.layout else None
        detector = replace(make_detector(shape), tick=NS_PER_TICK, gaps=gaps)
        return {"detector": detector, "measures": measures, "value_type": np.uint16, "device": self}

    @property
    def is_plain(self) -> bool:
        """Whether hits stay as the file has them."""
        return self.layout is None and self.calibration is None

    def pixels(self, index: Array) -> Array:
        """Return the flat place on the detector of each matrix index."""
        return self.layout.places()[index] if self.layout else index

    def energy(self, tot: Array, places: Array, detector: Detector) -> Array:
        """Return the keV of hits at flat places."""
        assert self.calibration is not None
        return self.calibration.energy(tot, places, detector.shape, self.layout)

    def place(self, hits: Columns, detector: Detector) -> None:
        """Move hits from their chips into the image, and give them their energies."""
        if self.layout:
            index = (hits["chip"] * CHIP_SIDE + hits["y"]) * CHIP_SIDE + hits["x"]
            hits["y"], hits["x"] = np.divmod(self.pixels(index), detector.shape[1])
        if self.calibration:
            hits["energy"] = self.energy(hits["tot"], detector.places(hits), detector)


def record_hits(
    hits: TimedEvents, metadata: Tree, original_metadata: Tree, sidecar: Sidecar | None = None
) -> Recording:
    """Return the recording of hits that no layout has placed."""
    return Recording(
        source=hits,
        axes=hits.detector.axes(),
        metadata=metadata,
        original_metadata=original_metadata,
        length_unit=LENGTH_UNIT,
        sidecar=sidecar,
    )


def set_up_hits(recording: Recording, options: Options) -> Setup:
    """Return hits with the user's layout and calibration."""
    hits = recording.source
    assert isinstance(hits, TimedEvents)
    device = Device.open(options, recording.metadata)
    chips = hits.detector.shape[0] if hits.detector.has_chip_axis else 1
    measured = tuple(name for name in hits.measures if name != "value")
    placed = replace(hits, **device.source_fields(chips, measured))
    return Setup(
        source=placed,
        axes=placed.detector.axes(),
        metadata=describe_calibration(device.calibration),
        read_mask=partial(read_pixet_mask, chip="Timepix3", layout=device.layout),
    )
