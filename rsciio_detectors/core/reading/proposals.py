"""Options that open a file in a form and a size that are of use, and the call that has them."""

import math
from typing import Any

import numpy as np

from ..events.source import Unindexed
from ..io.archives import ARCHIVES
from ..io.errors import collecting_warnings
from ..io.files import extension_of
from ..options.given import Options
from ..options.table import SIGNAL
from ..registry import Plugin, find_plugin
from ..types import PathLike, Tree
from .opening import indexed

_FRACTIONS, _FEWEST_FRACTIONS = 32, 20
_LARGE_BYTES, _POINTS_OF_A_CURVE = 2**30, 200
GROUPING = frozenset(
    ("group_frames", "group_dose", "fractions", "navigation_shape", "view", "sum_frames")
)
"""With any of these, the user has said what is to become of the frames."""


def proposed(plugin: Plugin | None, given: Tree, data: Any) -> Tree:
    """Return what to add to the options with which a file gave `data`."""
    features = plugin.features if plugin else frozenset()
    frames = math.prod(data.shape[:-2])
    if frames > 2 * _FRACTIONS and not given.keys() & GROUPING:
        if "dose" in features:
            sizes = range(frames // _FRACTIONS, frames // _FEWEST_FRACTIONS + 1)
            size = next((each for each in sizes if not frames % each), sizes[0])
            return {"group_frames": size} | ({"remainder": "keep"} if frames % size else {})
        if "cluster" in features:  # one such frame is all but empty
            return {"sum_frames": True}
    return {"lazy": True} if math.prod(data.shape) * data.dtype.itemsize > _LARGE_BYTES else {}


def proposed_frame_time(filename: PathLike, plugin: Plugin, given: Tree) -> str:
    """Return a round time that cuts timed events into a curve of a few hundred points."""
    # Without a frame time, the pass over a file may skip the times.
    options = Options.checked(given | {"frame_time": "1 s"}, plugin, SIGNAL)
    with collecting_warnings(), plugin.module.file_reader.opened(filename, options) as opened:
        source = (
            indexed(opened, options, None)[0] if isinstance(opened, Unindexed) else opened[0]
        ).source
    ticks = int(np.max(source.index["high"], initial=0)) / _POINTS_OF_A_CURVE
    nanoseconds = max(1.0, max(1.0, ticks) * float(source.detector.tick))
    decade = 10 ** math.floor(math.log10(nanoseconds))
    step = max(each * decade for each in (1, 2, 5) if each * decade <= nanoseconds)
    thousands = min(3, int(math.log10(step)) // 3)
    return f"{step // 1000**thousands} {('ns', 'us', 'ms', 's')[thousands]}"


def load_keywords(path: str, plugin: Plugin | None, options: Tree) -> Tree:
    """Return the options with what ``hs.load`` needs to find the file and its reader."""
    keywords = dict(options)
    if plugin and (extension_of(path) in ARCHIVES or find_plugin(path) is not plugin):
        keywords.setdefault("file_format", plugin.name)
    return keywords | ({"escape_square_brackets": True} if "[" in path else {})


def load_call(path: str, plugin: Plugin | None, options: Tree) -> str:
    """Return the line of Python that loads a file."""
    keywords = load_keywords(path, plugin, options)
    return f"hs.load({path!r}{''.join(f', {key}={value!r}' for key, value in keywords.items())})"
