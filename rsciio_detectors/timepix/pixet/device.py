"""What the formats of Timepix3 hits share: the chips, their layout and their calibration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...core.events.detector import Detector
from ...core.events.source import TimedEvents
from ...core.frames.recording import Recording
from ...core.io.errors import FormatError
from ...core.options.given import Options
from ...core.signal.metadata import DETECTOR, set_item
from ...core.types import Array, Columns, PathLike
from .calibration import Calibration
from .clock import NS_PER_TICK
from .configuration import pixet_mask_values
from .layout import Layout, read_layout
from .metadata import CHIP_SIDE, KEV, LENGTH_UNIT, TOT, timepix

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


@dataclass(frozen=True)
class Device:
    """What the user has said of the detector."""

    layout: Layout | None = None
    calibration: Calibration | None = None

    @classmethod
    def of(cls, options: Options, chip_id: object = None) -> Self:
        """Read the files that the options name."""
        calibration = layout = None
        if options.calibration is not None:
            calibration = Calibration.open(options.calibration, chip_id)
            layout = calibration.layout
        return cls(layout if options.layout is None else read_layout(options.layout), calibration)

    def source_fields(self, chips: int, measured: tuple[str, ...], path: PathLike) -> Any:
        """Return the detector and the measures of a source, given what its file states of a hit."""
        layout = self.layout
        if layout and chips > len(layout.chips):
            cause = f"it has hits on chip {chips - 1}, and the layout has {len(layout.chips)} chips"
            raise FormatError(path, cause)
        shape: tuple[int, ...] = layout.shape if layout else (CHIP_SIDE, CHIP_SIDE)
        if chips > 1 and not layout:
            shape = (chips, *shape)
        measures = {name: {"tot": TOT, "energy": KEV}[name] for name in measured}
        if measures:
            measures = {"value": measures[measured[0]]} | measures
        if self.calibration:
            if "tot" not in measures:
                raise FormatError(path, "it has no ToT to calibrate; drop calibration=")
            self.calibration.require_shape(shape, layout)
            measures["energy"] = KEV
        detector = replace(timepix(shape), tick=NS_PER_TICK)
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

    def recording(self, source: TimedEvents, **fields: Any) -> Recording:
        """Return the recording of hits, given its metadata and its sidecar."""
        recording = Recording(
            source=source,
            axes=source.detector.axes(),
            length_unit=LENGTH_UNIT,
            mask_values=partial(pixet_mask_values, chip="Timepix3", layout=self.layout),
            **fields,
        )
        if self.calibration:
            set_item(recording.new_metadata, f"{DETECTOR}.calibration", self.calibration.summary())
        return recording
