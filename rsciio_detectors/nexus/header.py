"""What a store says of itself. docs/formats/nexus.md describes each item."""

import json
from dataclasses import dataclass, field, fields
from fractions import Fraction
from typing import Any, Self

import numpy as np

from ..core.events.detector import Detector
from ..core.events.source import Measure
from ..core.io import limits
from ..core.io.errors import warn
from ..core.signal import json_values
from ..core.signal.arrays import open_arrays
from ..core.text.markup import parse_json
from ..core.types import Tree

PLUGIN = "NeXusEvents"
VERSION = 1
VERSION_ATTRIBUTE = "rsciio_detectors_version"
EVENTS = "entry/instrument/events"
OWN = "entry/rsciio_detectors"
"""The group of all that NXevent_data has no place for."""
TICKS_PER_TOA = 16
"""Those of Timepix3, where a hit's tick is 16 ``toa`` - ``ftoa``."""
FTOA_HIGH = "ftoa_high"
"""The dataset of ``ftoa // 16``. The rest of ``ftoa``, and ``toa``, follow from the tick."""
SUBPIXEL_COLUMNS = {"y": "subpixel_y", "x": "subpixel_x"}
TRIGGER_COLUMNS = ("run", "time", "edge", "counter")


@dataclass(frozen=True, kw_only=True, eq=False)
class Header:
    """The items of the JSON header. Their names are part of the format."""

    source: str | None
    """The plugin that the events came from."""
    features: list[str]
    columns: dict[str, str]
    """The type of each column of `read_events`, in their order."""
    derived: list[str]
    """The columns that have no dataset, since they follow from the others."""
    shape: list[int]
    pitch: float | None = None
    unit: str | None = None
    tick: list[int]
    """The ns of a tick, as a numerator and a denominator."""
    subpixels: int = 1
    measures: dict[str, Tree]
    counted: str = "Counts"
    least_columns: list[str] = field(default_factory=list)
    axes: list[Tree]
    navigation_axes: list[Tree] | None = None
    length_unit: str | None = None
    metadata: Tree
    original_metadata: Tree
    timed: Tree | None = None
    """What only events with times have."""
    framed: Tree | None = None
    """What only events in frames have."""
    defaults: Tree = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)
    """For each default that is a file within the store, the name that the file had."""

    @property
    def detector(self) -> Detector:
        """The detector, without any layout."""
        return Detector(tuple(self.shape), self.pitch, self.unit, Fraction(*self.tick))

    @property
    def stored_columns(self) -> list[str]:
        """The datasets of events beside those of NXevent_data."""
        names = [name for name in self.columns if name not in self.derived]
        if self.subpixels > 1:
            names += SUBPIXEL_COLUMNS.values()
        if "ftoa" in self.derived:
            names.append(FTOA_HIGH)
        return names

    def make_measures(self) -> dict[str, Measure]:
        """Return the measures as a source has them."""
        return {name: Measure(**items) for name, items in self.measures.items()}

    def encode(self) -> bytes:
        """Return the JSON, and warn of any item of the metadata that has no form in it."""
        lost: list[str] = []
        encode = json_values.Encoder(lost.append).encode
        items = open_arrays(vars(self), lazy=False)
        document = {name: encode(value, name) for name, value in items.items()}
        if lost:
            warn(f"the store cannot hold {', '.join(lost)}")
        return json.dumps(document, allow_nan=False).encode()

    @classmethod
    def decode(cls, content: bytes, path: str) -> Self:
        """Return the header. An unsound one raises one of Python's usual errors."""
        document = parse_json(content, path)
        lost: list[str] = []
        decode = json_values.Decoder(lost.append).decode
        header = cls(**{each.name: decode(document[each.name], each.name) for each in fields(cls)})
        if any(name.startswith("defaults") for name in lost):
            raise ValueError(f"{lost[0]} cannot be restored")
        if lost:
            warn(f"the store's {', '.join(lost[:20])} cannot be restored")
        header._require_sound(path)
        return header

    def _require_sound(self, path: str) -> None:
        numbers = [*self.shape, *self.tick, self.subpixels]
        if not all(type(number) is int and number > 0 for number in numbers):
            raise ValueError("the shape, the tick and the subpixels must be positive")
        if len(self.shape) not in (2, 3) or (self.timed is None) == (self.framed is None):
            raise ValueError("the events need a detector, and either times or frames")
        limits.require_frame_shape(tuple(self.shape), path)
        limits.require_at_most(
            self.subpixels, limits.SUBPIXELS, "the number of sub-pixel steps", path
        )
        if len(self.shape) == 3:
            limits.require_at_most(self.shape[0], limits.CHIPS, "the number of chips", path)
        if [axis["size"] for axis in self.axes] != self.shape:
            raise ValueError("the axes do not fit the detector")
        trees: list[Any] = [self.metadata, self.original_metadata, self.defaults, self.files]
        if not all(isinstance(tree, dict) for tree in trees):
            raise ValueError("an item has the wrong type")
        if any(np.dtype(code).kind not in "biuf" for code in self.columns.values()):
            raise ValueError("a column is not numeric")
        derivable = {"y", "x", "chip", "frame"}
        if self.timed is not None:
            derivable = {"y", "x", "chip", "run", "time", "toa", "ftoa"}
        needed = {"y", "x", "frame" if self.timed is None else "time"}
        needed |= {measure.column for measure in self.make_measures().values()}
        if ("toa" in self.derived) != ("ftoa" in self.derived):
            raise ValueError("toa and ftoa must both be derived, or neither")
        if not (needed <= self.columns.keys() and {"y", "x"} <= set(self.derived) <= derivable):
            raise ValueError("the columns are inconsistent")
