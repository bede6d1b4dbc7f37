"""What the dialog shows of a result before it is loaded. It is made off the GUI's thread."""

import math
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from ..core.execute.signals import Delivery
from ..core.io.errors import collecting_warnings
from ..core.io.limits import MiB
from ..core.options.given import Options
from ..core.options.option import SIGNAL
from ..core.registry import Plugin
from ..core.routes.proposals import propose_options
from ..core.routes.reader import read_signals
from ..core.signal.dictionary import Signal
from ..core.signal.tilts import number_tilts
from ..core.types import Array, Tree
from ..exports import pictures
from ..exports.drawings import choose_drawings
from .survey import describe_shape

_DOTS_PER_INCH = 90
_WHOLE_BYTES = 64 * MiB
"""A result of up to this size is previewed whole, and a larger one by its first chunk."""


@dataclass(frozen=True)
class Outlook:
    """What some options would make of a file."""

    proposals: Tree
    """The options that would make more sense of it."""
    result: str = ""
    warnings: str = ""
    picture: Array | None = None
    """Rows of red, green, blue and opacity."""


def make_outlook(path: str, plugin: Plugin, options: Tree, proposing: bool) -> Outlook:
    """Open a file lazily, and describe it. When `proposing`, stop early if there is a proposal."""
    keywords = {name: value for name, value in options.items() if name != "lazy"}
    with collecting_warnings() as messages:
        signals = read_signals(path, plugin, keywords, Delivery.LAZY)
        first = signals[0]
        data = first["data"]
        if proposing:
            checked = Options.check(keywords, plugin, SIGNAL)
            if proposals := propose_options(checked, data.shape, data.dtype):
                return Outlook(proposals)
        size = sum(each["data"].nbytes for each in signals)
        is_whole = size <= _WHOLE_BYTES or data.npartitions == 1
        if size <= _WHOLE_BYTES:  # an eager load can be cancelled, and dask's computation cannot
            values = read_signals(path, plugin, keywords, Delivery.EAGER)[0]["data"]
        else:
            values = data.blocks[(0,) * data.ndim].compute()
    signal = Signal.from_dict(number_tilts(first), path)
    sides = zip(signal.axes, values.shape, strict=True)
    part = replace(signal, data=values, axes=[replace(axis, size=side) for axis, side in sides])
    title = "Preview" if is_whole else "Preview of the first chunk"
    count = f"{len(signals)} signals, the first with " if len(signals) > 1 else ""
    result = f"{count}{describe_shape(signal.axes)} of {values.dtype.name}, {format_bytes(size)}"
    if options.get("lazy"):
        result += ", loaded lazily"
    return Outlook({}, result, "; ".join(messages), _picture(part, path, title))


def format_bytes(size: int) -> str:
    """Return a size with the unit that suits it."""
    thousands = min(4, int(math.log10(max(1, size))) // 3)
    return f"{size / 1000**thousands:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[thousands]}"


def _picture(signal: Signal, path: str, title: str) -> Array | None:
    if not signal.axes:
        return None
    figure, (plot,) = pictures.panels(1)
    next(choose_drawings(signal, path, title))(plot)
    figure.set_dpi(_DOTS_PER_INCH)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    return np.array(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
