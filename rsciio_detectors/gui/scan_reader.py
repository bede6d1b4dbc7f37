"""The two signals of the explorer, each read from the raw file."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..core.frames.images import image_values
from ..core.io.archives import plugin_reading
from ..core.io.errors import FormatError, OptionError, collecting_warnings
from ..core.options.given import Options
from ..core.options.table import SIGNAL
from ..core.reading.proposals import proposed_frame_time
from ..core.registry import Plugin, plugins
from ..core.signal.metadata import DETECTOR, VIEW, get_item
from ..core.types import Array, PathLike, Tree

DECIDED_BY_THE_EXPLORER = ("view", "sum_frames", "lazy", "chunks", "orient", "bin_width")
_FOR_THE_IMAGE = ("view", "detector", "scan_step", "fractions")


@dataclass(frozen=True)
class ScanReader:
    """A file, with the options that give its virtual image."""

    filename: PathLike
    plugin: Plugin
    options: Tree
    shape: tuple[int, ...] = ()
    """That of the image."""
    frames: int = 0
    """With ``fractions``, the number of frames that they are made of."""

    @classmethod
    def open(cls, filename: PathLike, given: Tree) -> tuple[Self, Tree, Tree]:
        """Return the reader with its ring and its centre decided, the pattern, and the image."""
        options = {name: value for name, value in given.items() if value is not None}
        if (plugin := plugin_reading(filename, options.pop("file_format", None))) is None:
            cause = f"the extension tells no format; file_format= can name {', '.join(plugins())}"
            raise FormatError(filename, cause)
        if name := next((name for name in DECIDED_BY_THE_EXPLORER if name in options), None):
            raise OptionError(
                name, f"{name} does not apply to the explorer, which has its own views"
            )
        ring = options.pop("detector", None)
        if not (ring is None or (isinstance(ring, tuple | list) and len(ring) == 2)):
            raise ValueError("the explorer's detector is a ring: give (inner, outer)")
        if "time" in plugin.features and not options.keys() & {"frame_time", "trigger"}:
            if "navigation_shape" in options:
                raise ValueError("a scan of hits needs frame_time or trigger")
            options["frame_time"] = proposed_frame_time(filename, plugin, options)
        return cls(filename, plugin, options | {"view": "virtual"})._settled(ring)

    def _settled(self, ring: Any) -> tuple[Self, Tree, Tree]:
        image, options = self._read(self.options | {"detector": ring}), dict(self.options)
        shape, frames = image["data"].shape, 0
        if len(shape) > 2 or image["data"].size < 2:
            raise FormatError(self.filename, "the explorer needs a scan, or several frames")
        options["beam_center"] = tuple(get_item(image, f"metadata.{VIEW}.beam_center"))
        if options.pop("group_dose", None):  # which cannot be given beside sum_frames
            options["group_frames"] = get_item(image, f"metadata.{DETECTOR}.summed_frames", 1)
        with collecting_warnings():  # the image has given them
            if options.get("fractions"):
                frames = self._read(options | {"fractions": None})["data"].size
            reader = replace(self, options=options, shape=shape, frames=frames)
            pattern = reader.pattern((slice(None),) * len(shape))
            if pattern["data"].ndim != 2:
                raise FormatError(self.filename, "the explorer needs one image: give layout=")
            if ring is None:
                height, width = (side * reader.stored_pixels for side in pattern["data"].shape)
                x, y = options["beam_center"]
                reach = max(2, min(x, y, width - 1 - x, height - 1 - y))
                reader.options["detector"] = round(reach / 3, 1), round(reach * 0.8, 1)
                image = reader.image({})
            else:
                reader.options["detector"] = tuple(ring)
        return reader, pattern, image

    @property
    def stored_pixels(self) -> float:
        """How many stored pixels one pixel of the pattern is wide."""
        options = Options(self.options, SIGNAL)
        return float(options.binning / options.upsampling)

    def image(self, ring: Tree) -> Tree:
        """Return the virtual image for a ``detector`` and a ``beam_center``."""
        return self._read(self.options | ring)

    def pattern(self, region: tuple[slice, ...]) -> Tree:
        """Return the summed pattern of some positions of the image."""
        return self._read(self.pattern_options(region))

    def pattern_options(self, region: tuple[slice, ...]) -> Tree:
        """Return the options that give that pattern."""
        left_out: Array = np.ones(self.shape, bool)
        left_out[region] = False
        if (own := self.options.get("navigation_mask")) is not None:
            left_out |= image_values(own).reshape(self.shape) != 0
        if self.frames:
            size, rest = divmod(self.frames, len(left_out))
            rest_is_out = left_out[-1] or self.options.get("remainder") != "keep"
            left_out = np.append(left_out.repeat(size), np.full(rest, rest_is_out))
        options = {k: v for k, v in self.options.items() if k not in _FOR_THE_IMAGE}
        return options | {"sum_frames": True, "navigation_mask": left_out}

    def _read(self, options: Tree) -> Tree:
        signal, *others = self.plugin.module.file_reader(self.filename, **options)
        if others:
            raise FormatError(self.filename, "it holds several signals; pick one with subframe=")
        if hasattr(signal["data"], "dask"):
            signal = signal | {"data": signal["data"].compute(), "attributes": {}}
        return signal  # type: ignore[no-any-return]
