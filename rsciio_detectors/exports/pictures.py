"""Drawing images and spectra, for previews and the demo."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..core.frames.sums import binned
from ..core.signal.axes import Axis
from ..core.signal.output import writing
from ..core.types import Array, PathLike

_MOST_PIXELS = 1024


def panels(count: int, columns: int = 3) -> tuple[Figure, list[Any]]:
    """Return a figure, and its plots row by row."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure((5 * columns, 4.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def draw_image(
    plot: Any, image: Array, axes: list[Axis], title: str, quantity: str, signed: bool = False
) -> None:
    """Show an image with a scale bar. A few hot pixels do not set the contrast.

    A `signed` image gets a colour for each sign.
    """
    y, x = axes
    factor = min(math.ceil(max(image.shape) / _MOST_PIXELS), *image.shape)
    values = binned(image.astype(np.float64), factor, np.dtype(np.float64)) / factor**2
    finite = values[np.isfinite(values)]
    lit = finite[finite != 0]
    low, high = (finite.min(), np.percentile(lit, 99.5)) if len(lit) else (0, 1)
    if signed and len(lit):
        high = np.percentile(np.abs(lit), 99.5)
        low = -high
    extent = (0, abs(x.scale) * x.size, abs(y.scale) * y.size, 0)
    same_units = y.units == x.units and 0.1 < extent[1] / extent[2] < 10
    shown = plot.imshow(
        values,
        "RdBu_r" if signed else "inferno",
        vmin=low,
        vmax=max(high, low),
        extent=extent,
        aspect="equal" if same_units else "auto",
    )
    plot.figure.colorbar(shown, ax=plot, shrink=0.8).set_label(quantity, parse_math=False)
    plot.set_title(title, parse_math=False)
    plot.set_axis_off()
    decade = 10 ** math.floor(math.log10(extent[1] / 4))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= extent[1] / 3.99)
    unit = x.units or ("px" if x.scale == 1 else "")
    label = f"{length:g} {unit}".replace("$", "")
    bar = AnchoredSizeBar(
        plot.transData,
        length,
        label,
        "lower right",
        0.4,
        0.5,
        4,
        color="white",
        size_vertical=extent[2] / 100,
    )
    bar.patch.set(facecolor="black", edgecolor="none", alpha=0.6)
    plot.add_artist(bar)


def draw_spectrum(plot: Any, values: Array, axis: Axis, title: str, quantity: str) -> None:
    """Plot a spectrum over its axis."""
    plot.step(axis.offset + axis.scale * np.arange(axis.size), values, where="mid", linewidth=1)
    name = axis.name or ""
    plot.set_xlabel(f"{name} ({axis.units})" if axis.units else name, parse_math=False)
    plot.set_ylabel(quantity, parse_math=False)
    plot.set_title(title, parse_math=False)
    plot.margins(x=0)


def save(figure: Figure, path: PathLike) -> None:
    """Save a figure, in the format that the extension names."""
    with writing(path) as output:
        figure.savefig(output.open(), format=str(path).rpartition(".")[2], dpi=110)
