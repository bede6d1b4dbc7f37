"""Choosing the pictures that show a signal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.io.errors import FormatError
from ..core.signal.axes import image_axes
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import VIEW, get_item
from ..core.types import Array, Tree
from . import pictures

Drawing = Callable[[Axes], None]
"""A function that draws one picture into the plot that it is given."""

_PIXELS_BETWEEN_CHIPS = 8


def choose_drawings(signal: Signal, path: str, title: str) -> Iterator[Drawing]:
    """Yield a drawing of the summed image, or of the map of counts and the summed spectrum.

    A view has these for each of its detectors and components. `path` is named in errors.
    """
    axes = signal.axes
    if not axes:
        value = np.asarray(signal.data)
        raise FormatError(path, f"it holds one value, {value}, so there is no image to draw")

    view = get_item(signal.metadata, VIEW, {})
    names = _name_view_results(view, axes[0].name)
    if names and len(axes) > 1:
        for name, values in zip(names, np.asarray(signal.data), strict=False):
            result = replace(signal, data=values, axes=axes[1:])
            yield from choose_drawings(result, path, f"{title}: {name}")
        return

    quantity = get_item(signal.metadata, "Signal.quantity") or "Sum"
    draw_spectrum = partial(pictures.draw_spectrum, title=title, quantity=quantity)
    if signal.signal_dimension != 1 and len(axes) > 1:
        signed = view.get("name") == "center_of_mass"
        yield _prepare_image(signal, -2, title, quantity, signed)
        return
    if len(axes) > 2:
        yield _prepare_image(signal, -3, title, quantity, signed=False)
    spectrum = _sum_other_axes(signal, kept=(-1,))
    yield partial(draw_spectrum, values=spectrum, axis=axes[-1])


def _prepare_image(signal: Signal, y: int, title: str, quantity: str, signed: bool) -> Drawing:
    """Return the drawing of axis `y` and the next, summed over all others but one of chips."""
    axes = signal.axes
    names_before = [axis.name for axis in axes[:y]]
    if "chip" in names_before:
        chip = names_before.index("chip") - len(axes)
        tiles = _sum_other_axes(signal, kept=(chip, y, y + 1))
        # The gaps stay blank, since the chips' true places are not known.
        gaps = ((0, 0), (0, 0), (0, _PIXELS_BETWEEN_CHIPS))
        padded = np.pad(tiles, gaps, constant_values=np.nan)
        image = np.concatenate(padded, axis=1)[:, :-_PIXELS_BETWEEN_CHIPS]
        shown = image_axes(image.shape, axes[y + 1].scale, axes[y + 1].units)
        title += ", chip by chip"
    else:
        image = _sum_other_axes(signal, kept=(y, y + 1))
        shown = [axes[y], axes[y + 1]]
    return partial(
        pictures.draw_image, image=image, axes=shown, title=title, quantity=quantity, signed=signed
    )


def _name_view_results(view: Tree, first_axis: str | None) -> Sequence[str] | None:
    """Return the names of a view's detectors or components, if its first axis lists those."""
    if not view:
        return None
    if first_axis == "detector":
        return view.get("detector_names")
    if first_axis == "component":
        return ("x", "y")
    return None


def _sum_other_axes(signal: Signal, kept: tuple[int, ...]) -> Array:
    """Return the sum over all axes but those `kept`, which are counted from the end."""
    others = tuple(k for k in range(signal.data.ndim) if k - signal.data.ndim not in kept)
    return np.asarray(signal.data.sum(others, dtype=np.float64))
