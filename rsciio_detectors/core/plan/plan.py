"""The plan: all that a call is going to produce, decided before any of it is made."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..events.selection import Selection
from ..events.times.triggers import Edge
from ..frames.corrections import Correction, Turn
from ..frames.images import image_values
from ..io.workers import Workers
from ..maps.frame_map import FrameMap
from ..maps.pixel_map import PixelMap
from ..options.given import Options
from ..options.kinds import Chunks
from ..signal.axes import Axis
from ..types import Array, ImageLike, Tree
from ..views.frame_views import FrameView
from ..views.image import Image
from ..views.maps import MapView
from ..views.spectra import Spectra
from .recording import AnySource, Recording

View = Image | FrameView | Spectra | MapView


class Dose(NamedTuple):
    """A dose, per stored pixel or per area."""

    value: float
    unit: str


@dataclass(frozen=True, kw_only=True, eq=False)
class Setup:
    """What a format adds to a plan, from the options that only it can interpret."""

    source: AnySource | None = None
    """The source with its layout, its calibration or its finer grid, if that changes it."""
    axes: list[Axis] | None = None
    """The axes of a frame, if a layout changes them."""
    corrections: tuple[Correction, ...] = ()
    """What is done to summed frames, such as a gain."""
    turn: Turn = field(default_factory=Turn)
    defects: Array | None = None
    """The rows and columns that a gain corrects, on the upsampled grid."""
    quantity: str | None = None
    """What the values then are, if that changes."""
    frames_per_group: int | None = None
    total_dose: Dose | None = None
    """The user's dose for all frames of the source."""
    metadata: Tree = field(default_factory=dict)
    """Items that record this setup."""
    microscope: Tree | None = None
    """Items for the microscope's node, whose name goes by the signal type."""
    read_mask: Callable[[ImageLike], Array] = image_values
    """A detector may have files of its own for masks."""


SetUp = Callable[[Recording, Options], Setup]
"""A format's part in planning."""


class Acquisition(NamedTuple):
    """When the detector was recording, in ticks."""

    start: int
    stop: int
    end_is_known: bool
    """If not, it was recording at least until `stop`."""


class Trigger(NamedTuple):
    """The triggers that frames or delays count from."""

    name: str
    edge: Edge
    hits_before_first: int | None


class ScanStep(NamedTuple):
    """The distance between the positions of a scan."""

    x: float
    y: float
    unit: str


@dataclass(frozen=True, eq=False)
class Load:
    """How a result was asked for."""

    filename: str
    options: Mapping[str, object]
    """Those that shape the result."""
    found: Mapping[str, Array | list[float]]
    """What each "auto" among them stood for."""


@dataclass(frozen=True, eq=False)
class FusedSums:
    """What was summed for a plan while its file was indexed."""

    sums: Array
    totals: Array | None = None
    """For frames of hits, the events and the values in each frame, which decide their type."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What one call makes of one recording. Every kind of result is made from this alone."""

    recording: Recording
    setup: Setup
    source: AnySource
    """The data to read: the recording's as it is set up, and of the chosen run only."""
    selection: Selection
    frames: FrameMap
    pixels: PixelMap
    view: View | None
    """What events or frames are reduced to. Plain frames have none."""
    quantity: str | None
    """What the values of the result are, if not what the file holds."""
    acquisition: Acquisition | None = None
    trigger: Trigger | None = None
    scan_step: ScanStep | None = None
    frame_period: float | None = None
    """The user's seconds from one stored frame to the next."""
    signal_type: str | None = None
    """The user's choice, which overrides that of the file."""
    load: Load
    workers: Workers
    chunks: Chunks = "auto"
    fused: FusedSums | None = None
