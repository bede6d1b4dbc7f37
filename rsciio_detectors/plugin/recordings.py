"""From what a plugin says of a file to a recording: its detector, scan, times and metadata."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Self

import numpy as np

from ..core.events import detector
from ..core.events.source import EventSource, FramedEvents
from ..core.frames.source import FrameSource, mark_intact
from ..core.io import limits
from ..core.io.errors import FormatError, salvage_or_raise, warn
from ..core.io.files import DataFile
from ..core.maps.frame_map import scan_name
from ..core.plan.recording import Recording
from ..core.registry import Plugin
from ..core.signal import units
from ..core.signal.axes import Axis, Role
from ..core.signal.metadata import from_format, make_general_metadata, make_storable, merge_trees
from ..core.signal.sidecar import read_sidecar
from ..core.types import Array
from .description import Detector, Events, Frames, Scan


@dataclass(frozen=True)
class OpenedFile:
    """A file that a plugin has described."""

    plugin: Plugin
    file: DataFile
    content: Events | Frames
    detector: detector.Detector

    @classmethod
    def of(cls, plugin: Plugin, file: DataFile, content: Events | Frames) -> Self:
        """Return the file, after checking the sizes that its header claims."""
        if content.scan:
            _check_scan(content.scan, file)
        return cls(plugin, file, content, _check_detector(content.detector, file))

    def make_recording(self, source: FrameSource | EventSource) -> Recording:
        """Return the recording of a source, without anything that goes by its frames."""
        quantity = "Counts"
        if isinstance(source, EventSource) and "value" in source.measures:
            quantity = source.measures["value"].quantity
        header = dict(self.content.header)
        if self.content.frame_times is not None:  # an axis holds them only if they are steady
            header.setdefault("frame_times", np.array(self.content.frame_times, np.float64))
        header = make_storable(header)
        mapped = from_format(self.plugin.name, header)
        return Recording(
            source=source,
            axes=self.detector.axes(),
            metadata=merge_trees(make_general_metadata(self.file.path, quantity), mapped),
            original_metadata={self.plugin.name: header},
            sidecar=read_sidecar(self.file.path),
        )

    def arrange_frames(
        self, source: FrameSource | FramedEvents, count: int, salvage: bool
    ) -> Recording:
        """Return the recording of `count` frames, of which the source lacks any lost ones."""
        numbers = source.index["number"]
        starts = self._find_starts(numbers, count)
        axes = None
        if scan := self.content.scan:
            positions = math.prod(scan.shape)
            if count > positions:
                warn(
                    f"the file has {count} frames for a scan of {positions} positions, so they "
                    "are left as a stack; navigation_shape arranges them"
                )
            else:
                axes = _make_scan_axes(scan)
            if count < positions:
                cause = f"the scan has {positions} positions, and the file only {count} frames"
                fault = FormatError(self.file.path, cause, f"frame {count}")
                salvage_or_raise(fault, salvage, len(source))
                count = positions
        recording = self.make_recording(source)
        intact = mark_intact(numbers, count)
        return replace(recording, navigation_axes=axes, starts=starts, intact=intact)

    def state_timed_scan(self) -> dict[str, object]:
        """Return the options that cut events with times into the file's scan, if it has one."""
        scan = self.content.scan
        if scan is None:
            return {}
        if self.content.detector.frame_time is None:
            raise TypeError(
                "the plugin's scan of timestamped events needs the detector's frame_time"
            )
        return {
            "frame_time": self.content.detector.frame_time,
            "navigation_shape": tuple(map(int, scan.shape)),
            "scan_step": scan.step,
        }

    def _find_starts(self, numbers: Array, count: int) -> Array | None:
        """Return when some of the `count` frames began, in seconds."""
        if self.content.frame_times is not None:
            times = np.array(self.content.frame_times, np.float64)
            if times.ndim != 1 or len(times) < count:
                raise TypeError("the plugin's frame_times must have one value for each frame")
            starts: Array = times[numbers]
            return starts
        if (period := self.content.detector.frame_time) is not None:
            return numbers * units.magnitude(period, "s", "frame_time")
        return None


def _check_detector(given: Detector, file: DataFile) -> detector.Detector:
    shape: tuple[int, ...] = (int(given.height), int(given.width))
    limits.require_frame_shape(shape, file.path)
    limits.require_at_most(given.chips, limits.CHIPS, "the number of chips", file.path)
    if not 1 <= given.subpixels <= limits.SUBPIXELS:
        cause = (
            f"a pixel has {given.subpixels} sub-pixel steps, but must have 1 to {limits.SUBPIXELS}"
        )
        raise FormatError(file.path, cause)
    if given.chips > 1:
        shape = (int(given.chips), *shape)
    pitch = unit = None
    if given.pitch is not None:
        pitch, unit = units.split(given.pitch, "pitch", "um")
    if unit == "um":
        unit = "µm"
    tick = Fraction(repr(units.magnitude(given.tick, "ns", "tick")))
    return detector.Detector(shape, pitch, unit, tick)


def _check_scan(scan: Scan, file: DataFile) -> None:
    sizes = tuple(map(int, scan.shape))
    if not sizes or min(sizes) < 1:
        raise FormatError(file.path, f"a scan of the shape {sizes} is impossible")
    limits.require_at_most(math.prod(sizes), limits.FRAMES, "the number of positions", file.path)


def _make_scan_axes(scan: Scan) -> list[Axis]:
    """Return the axes of a scan in the order of an array, with x last."""
    axes = []
    for number, size in enumerate(scan.shape):
        axes.append(Axis(scan_name(number), int(size), navigate=True, role=Role.SCAN))
    if scan.step is not None:
        steps = scan.step
        if not isinstance(steps, tuple | list):
            steps = (steps, steps)
        _, unit = units.spatial(steps[0], "step")
        for number, step in enumerate(steps[: len(axes)]):
            axes[number] = axes[number].calibrate(units.magnitude(step, unit, "step"), unit)
    return axes[::-1]
