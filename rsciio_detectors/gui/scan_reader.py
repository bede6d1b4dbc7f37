"""The two signals of the explorer, each read from the raw file."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..core.execute.signals import Delivery
from ..core.io.errors import FormatError, OptionError, collecting_warnings
from ..core.maps.frame_map import FrameMap
from ..core.maps.pixel_map import PixelMap
from ..core.options.given import Options
from ..core.options.option import EXPLORER, SIGNAL, Trait
from ..core.plan.plan import Plan
from ..core.registry import Plugin
from ..core.routes.opening import plan_one, require_plugin
from ..core.routes.proposals import propose_frame_time
from ..core.routes.signals import make_signal
from ..core.types import PathLike, Tree
from .explorer_beam import find_disc, propose_rings


@dataclass(frozen=True)
class ScanReader:
    """A file, with the options that give its virtual image and the maps of their plan."""

    filename: PathLike
    plugin: Plugin
    options: Tree
    frames: FrameMap
    pixels: PixelMap
    rings: Tree = field(default_factory=dict)
    """The radii that suit each kind of image."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the image."""
        return self.frames.shape

    @property
    def stored_pixels(self) -> float:
        """How many stored pixels one pixel of the pattern is wide."""
        return self.pixels.binning / self.pixels.upsampling

    def image(self, ring: Tree) -> Tree:
        """Return the image for a ``detector``, a ``beam_center`` and perhaps another ``view``."""
        return _run(_make_plan(self.filename, self.plugin, self.options | ring))

    def pattern(self, region: tuple[slice, ...]) -> Tree:
        """Return the summed pattern of some positions of the image."""
        return _run(_make_plan(self.filename, self.plugin, self.pattern_options(region)))

    def pattern_options(self, region: tuple[slice, ...]) -> Tree:
        """Return the options that give that pattern."""
        frames = self.frames
        left_out = np.ones(self.shape, bool)
        left_out[region] = False
        if frames.left_out is not None:
            left_out |= frames.left_out.reshape(self.shape)
        options = dict(self.options)
        del options["view"], options["detector"]
        options.pop("scan_step", None)
        # Neither of these two can be given beside sum_frames, so the map says what they came to.
        if options.pop("group_dose", None):
            options["group_frames"] = frames.size
        if options.pop("fractions", None):
            options.pop("remainder", None)
            options |= {"first_frame": frames.start, "last_frame": frames.stop}
            left_out = left_out[frames.slots()]
        return options | {"sum_frames": True, "navigation_mask": left_out}


class OpenedScan(NamedTuple):
    """A reader whose ring and centre are decided, and the two signals that they give."""

    reader: ScanReader
    pattern: Tree
    image: Tree


def open_scan(filename: PathLike, given: Tree) -> OpenedScan:
    """Check the explorer's options, and fill in a frame time, a beam and a ring where needed."""
    options = {name: value for name, value in given.items() if value is not None}
    plugin = require_plugin(filename, options.pop("file_format", None))
    if "lazy" in options:
        raise OptionError("lazy", "lazy does not apply to the explorer, which has its own views")
    ring = options.pop("detector", None)
    if not (ring is None or (isinstance(ring, tuple | list) and len(ring) == 2)):
        raise OptionError("detector", "the explorer's detector is a ring: give (inner, outer)")
    checked = Options.check(options, plugin, EXPLORER)
    if "time" in plugin.features and not checked.has(Trait.CUTS_TIME):
        if checked.navigation_shape:
            raise OptionError("frame_time", "a scan of hits needs frame_time or trigger")
        options["frame_time"] = propose_frame_time(filename, plugin, options)

    options |= {"view": "virtual", "detector": ring}
    plan = _make_plan(filename, plugin, options)
    if len(plan.frames.shape) > 2 or plan.frames.image_count < 2:
        raise FormatError(filename, "the explorer needs a scan, or several frames")
    if len(plan.pixels.axes) != 2:
        raise OptionError("layout", "the explorer needs one image: give layout=")
    if plan.frames.scan:  # a -1 would come to more in a file that is still growing
        options["navigation_shape"] = plan.frames.scan
    options["beam_center"] = (plan.pixels.centre.x, plan.pixels.centre.y)
    with collecting_warnings():  # the first plan has given them
        return _start_on_beam(ScanReader(filename, plugin, options, plan.frames, plan.pixels))


def _start_on_beam(reader: ScanReader) -> OpenedScan:
    """Take from the summed pattern whichever of the centre and the radii are not yet known."""
    everywhere = (slice(None),) * len(reader.shape)
    pattern = reader.pattern(everywhere)
    disc = find_disc(pattern["data"], reader.stored_pixels)
    centre = reader.pixels.centre
    if disc and reader.pixels.beam is None:
        centre = disc.centre
    rings = propose_rings(reader.pixels, centre, disc)
    ring = tuple(reader.options["detector"] or rings["bright_field"])
    options = reader.options | {"beam_center": (centre.x, centre.y), "detector": ring}
    reader = replace(reader, options=options, rings=rings)
    if centre != reader.pixels.centre:  # the pattern's axes and metadata depend on it
        pattern = reader.pattern(everywhere)
    return OpenedScan(reader, pattern, reader.image({}))


def _make_plan(filename: PathLike, plugin: Plugin, options: Tree) -> Plan:
    with plan_one(filename, Options.check(options, plugin, SIGNAL)) as plan:
        return plan


def _run(plan: Plan) -> Tree:
    signal = make_signal(plan, Delivery.EAGER)
    if hasattr(signal["data"], "dask"):
        return signal | {"data": signal["data"].compute(), "attributes": {}}
    return signal
