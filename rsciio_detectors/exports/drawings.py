"""Choosing the pictures that show a signal."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..core.io.errors import FormatError
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import VIEW, get_item
from ..core.types import Array, Tree
from . import pictures

Drawing = Callable[[Axes], None]
"""A function that draws one picture into the plot that it is given."""


def choose_drawings(signal: Signal, path: str, title: str) -> Iterator[Drawing]:
    """Yield a drawing of the summed image, or of the map of counts and the summed spectrum.

    A view has these for each of its detectors and components. `path` is named in errors.
    """
    axes = signal.axes
    if not axes:
        value = np.asarray(signal.data)
        raise FormatError(path, f"it holds one value, {value}, and has no picture")

    view = get_item(signal.metadata, VIEW, {})
    names = _name_view_results(view, axes[0].name)
    if names and len(axes) > 1:
        for name, values in zip(names, np.asarray(signal.data), strict=False):
            result = replace(signal, data=values, axes=axes[1:])
            yield from choose_drawings(result, path, f"{title}: {name}")
        return

    quantity = get_item(signal.metadata, "Signal.quantity") or "Sum"
    draw_image = partial(pictures.draw_image, title=title, quantity=quantity)
    draw_spectrum = partial(pictures.draw_spectrum, title=title, quantity=quantity)
    if signal.signal_dimension != 1 and len(axes) > 1:
        image = _sum_other_axes(signal, kept=(-2, -1))
        signed = view.get("name") == "center_of_mass"
        yield partial(draw_image, image=image, axes=axes[-2:], signed=signed)
        return
    if len(axes) > 2:
        counts = _sum_other_axes(signal, kept=(-3, -2))
        yield partial(draw_image, image=counts, axes=axes[-3:-1])
    spectrum = _sum_other_axes(signal, kept=(-1,))
    yield partial(draw_spectrum, values=spectrum, axis=axes[-1])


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
