"""Drawing images and spectra, for previews and the demo."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..core.frames.sums import binned
from ..core.signal.axes import Axis
from ..core.signal.output import writing
from ..core.types import Array, PathLike

_PANEL_WIDTH_INCHES = 5
_PANEL_HEIGHT_INCHES = 4.4
_DOTS_PER_INCH = 110
_LONGEST_SIDE = 1024
"""An image with more pixels on a side is binned before it is drawn."""
_CONTRAST_PERCENTILE = 99.5
"""Where the colour scale ends, so that a few hot pixels do not set the contrast."""
_LARGEST_ASPECT_RATIO = 10
"""A more elongated image is stretched to fill its plot."""


class Panels(NamedTuple):
    """A figure, and its plots row by row."""

    figure: Figure
    plots: list[Axes]


class _ColourLimits(NamedTuple):
    low: float
    high: float


def panels(count: int, columns: int = 3) -> Panels:
    """Return a new figure with `count` plots, of which at most `columns` are in a row."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size = (_PANEL_WIDTH_INCHES * columns, _PANEL_HEIGHT_INCHES * rows)
    figure = Figure(size, layout="constrained")
    plots = [figure.add_subplot(rows, columns, number) for number in range(1, count + 1)]
    return Panels(figure, plots)


def draw_image(
    plot: Axes, image: Array, axes: list[Axis], title: str, quantity: str, signed: bool = False
) -> None:
    """Draw an image over its `axes` (y, x), with a scale bar and a colour bar for the `quantity`.

    A `signed` image gets a colour for each sign.
    """
    y, x = axes
    factor = math.ceil(max(image.shape) / _LONGEST_SIDE)
    factor = min(factor, *image.shape)  # a thin image keeps at least one row or column
    values = binned(image.astype(np.float64), factor, np.dtype(np.float64)) / factor**2
    limits = _choose_colour_limits(values, signed)
    width = abs(x.scale) * x.size
    height = abs(y.scale) * y.size
    is_to_scale = (
        y.units == x.units and 1 / _LARGEST_ASPECT_RATIO < width / height < _LARGEST_ASPECT_RATIO
    )
    shown = plot.imshow(
        values,
        cmap="RdBu_r" if signed else "inferno",
        vmin=limits.low,
        vmax=max(limits.high, limits.low),
        extent=(0, width, height, 0),
        aspect="equal" if is_to_scale else "auto",
    )
    colour_bar = plot.figure.colorbar(shown, ax=plot, shrink=0.8)
    # Text from a file may have dollar signs, between which Matplotlib would expect a formula.
    colour_bar.set_label(quantity, parse_math=False)
    plot.set_title(title, parse_math=False)
    plot.set_axis_off()
    _draw_scale_bar(plot, x, width, height)


def _choose_colour_limits(values: Array, signed: bool) -> _ColourLimits:
    """Return the ends of the colour scale. Zeros do not count, since most pixels may be empty."""
    finite = values[np.isfinite(values)]
    nonzero = finite[finite != 0]
    if len(nonzero) == 0:
        return _ColourLimits(0, 1)
    if signed:
        high = np.percentile(np.abs(nonzero), _CONTRAST_PERCENTILE)
        return _ColourLimits(-high, high)
    return _ColourLimits(finite.min(), np.percentile(nonzero, _CONTRAST_PERCENTILE))


def _draw_scale_bar(plot: Axes, x: Axis, width: float, height: float) -> None:
    """Add a bar of a round length, up to a quarter of the `width`, which is in the units of `x`."""
    decade = 10 ** math.floor(math.log10(width / 4))
    longest = width / 3.99  # an exact quarter must pass in spite of rounding
    length = max(step * decade for step in (1, 2, 5) if step * decade <= longest)
    unit = x.units or ""
    if not unit and x.scale == 1:
        unit = "px"
    label = f"{length:g} {unit}".replace("$", "")  # this label has no parse_math
    bar = AnchoredSizeBar(
        plot.transData,
        length,
        label,
        loc="lower right",
        pad=0.4,
        borderpad=0.5,
        sep=4,
        color="white",
        size_vertical=height / 100,
    )
    bar.patch.set(facecolor="black", edgecolor="none", alpha=0.6)
    plot.add_artist(bar)


def draw_spectrum(plot: Axes, values: Array, axis: Axis, title: str, quantity: str) -> None:
    """Plot the `values` of a spectrum over its axis, as steps."""
    positions = axis.offset + axis.scale * np.arange(axis.size)
    plot.step(positions, values, where="mid", linewidth=1)
    label = axis.name or ""
    if axis.units:
        label += f" ({axis.units})"
    plot.set_xlabel(label, parse_math=False)
    plot.set_ylabel(quantity, parse_math=False)
    plot.set_title(title, parse_math=False)
    plot.margins(x=0)


def save(figure: Figure, path: PathLike) -> None:
    """Save a figure, in the format that the extension names."""
    *_, extension = str(path).split(".")
    with writing(path) as output:
        figure.savefig(output.open(), format=extension, dpi=_DOTS_PER_INCH)
