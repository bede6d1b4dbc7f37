"""What the explorer draws: the pattern above the ring's numbers, and the image above its modes."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import hyperspy.api as hs
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.widgets import RadioButtons, TextBox

from ..core.signal import units
from ..core.types import Tree
from .explorer_ring import Ring, RingCircles

# Places are (left, bottom, width, height), as fractions of a panel.
_PLOT_PLACE = (0.07, 0.27, 0.73, 0.66)
_CURVE_PLACE = (0.17, 0.31, 0.78, 0.62)
_MODES_PLACE = (0.22, 0.01, 0.5, 0.19)
_BOX_SIZE = (0.14, 0.052)
_BOXES = {
    "x": ("Centre x", (0.15, 0.135)),
    "y": ("Centre y", (0.15, 0.065)),
    "inner": ("Inner radius", (0.56, 0.135)),
    "outer": ("Outer radius", (0.56, 0.065)),
}
_COLOUR_BAR_PLACE = (1.03, 0, 0.04, 1)
"""As fractions of its plot."""
_MARGIN = 1 / 25
"""The space on each side of the image, as a fraction of its size."""


class Mode(NamedTuple):
    """One of the images that the explorer offers."""

    label: str
    ring: str
    """The name under which its radii are kept."""
    view: str = "virtual"
    component: int | None = None


MODES = {
    "bright_field": Mode("Bright field", "bright_field"),
    "dark_field": Mode("Dark field", "dark_field"),
    "center_of_mass_x": Mode("Centre of mass, x", "center_of_mass", "center_of_mass", 0),
    "center_of_mass_y": Mode("Centre of mass, y", "center_of_mass", "center_of_mass", 1),
}


class _Panel:
    """A signal that HyperSpy plots, in a part of a figure or else in a window of its own."""

    def __init__(self, signal: hs.signals.BaseSignal, part: SubFigure | None, style: Tree) -> None:
        self._signal = signal
        is_image = signal.data.ndim == 2
        if is_image:
            # HyperSpy's own colour bar redraws the whole figure at each move of the ring.
            style = style | {"colorbar": False, "autoscale": "v"}
        if part is not None:
            style = style | {"fig": part}
        signal.plot(**style)
        self.plot: Axes = (part or plt.gcf()).axes[0]
        self._drawing = self.plot.hspy_fig  # type: ignore[attr-defined]
        place = _PLOT_PLACE if is_image else _CURVE_PLACE
        self.plot.set_position(place)
        self.canvas = self.plot.figure.canvas
        self._value_axes = self._add_colour_bar() if is_image else self.plot
        self._label_values()

    @property
    def is_open(self) -> bool:
        """Whether its window is still there."""
        return self._drawing.figure is not None

    def _add_colour_bar(self) -> Axes:
        bar = self.plot.inset_axes(_COLOUR_BAR_PLACE)
        self.plot.figure.colorbar(self.plot.images[0], cax=bar)
        return bar

    def _label_values(self) -> None:
        self._value_axes.set_ylabel(self._signal.metadata.get_item("Signal.quantity", "Intensity"))


class _NumberBox(TextBox):
    """A field that redraws the figure only if it was being edited, and not at every click."""

    def stop_typing(self) -> None:
        if self.capturekeystrokes:
            super().stop_typing()


class PatternPanel(_Panel):
    """The summed pattern with the ring, and a field for each of the ring's numbers."""

    def __init__(self, pattern: hs.signals.BaseSignal, part: SubFigure | None, ring: Ring) -> None:
        style = {"title": "Summed pattern", "cmap": "inferno", "norm": "power", "gamma": 0.4}
        super().__init__(pattern, part, style)
        # The colour bar is no part of what a move of the ring redraws, which keeps moves quick.
        self.plot.images[0].callbacks.connect("changed", lambda _: self.canvas.draw_idle())
        self._ring = ring
        self._circles = RingCircles(ring, self.plot)
        self._boxes = {name: self._add_box(name) for name in _BOXES}
        animated = self.canvas.supports_blit
        self._units = {
            name: box.ax.text(1.06, 0.5, "", va="center", animated=animated)
            for name, box in self._boxes.items()
        }
        self._complaint = self._boxes["y"].ax.text(0, -0.8, "", color="tab:red", animated=animated)
        self.show_ring()
        self.canvas.draw_idle()

    def show_ring(self, complaint: str = "") -> None:
        """Draw the ring and its numbers as they are now."""
        if not self.is_open:
            return
        self._circles.update()
        for name, value in self._ring.numbers._asdict().items():
            # `set_val` would redraw the whole figure.
            self._boxes[name].text_disp.set_text(_format_pixels(value))
            self._units[name].set_text(self._describe_unit(name, value))
        self._complaint.set_text(complaint)
        self._drawing.render_figure()

    def _add_box(self, name: str) -> _NumberBox:
        label, corner = _BOXES[name]
        place = self.plot.figure.add_axes((*corner, *_BOX_SIZE))
        box = _NumberBox(place, label, color="0.95", hovercolor="0.95", label_pad=0.06)
        box.text_disp.set_animated(self.canvas.supports_blit)
        box.on_submit(partial(self._take_number, name))
        return box

    def _describe_unit(self, name: str, pixels: float) -> str:
        """Return what follows a number: "px", and for a radius its length on the axes."""
        unit = self._ring.unit
        if name in ("x", "y") or unit is None or unit in units.PIXELS or math.isinf(pixels):
            return "px"
        return f"px = {pixels * abs(self._ring.x_step):.5g} {unit}"

    def _take_number(self, name: str, text: str) -> None:
        if text == _format_pixels(getattr(self._ring.numbers, name)):
            return  # leaving a field submits it too, and must not round its number
        try:
            value = float(text)
        except ValueError:
            self.show_ring(f"{text!r} is not a number of pixels.")
            return
        try:
            self._ring.set_numbers(**{name: value})
        except ValueError as error:
            self.show_ring(str(error))


class ImagePanel(_Panel):
    """The image or the curve with the region, and a button for each mode."""

    def __init__(
        self,
        image: hs.signals.BaseSignal,
        part: SubFigure | None,
        region: hs.roi.RectangularROI | hs.roi.SpanROI,
        on_choice: Callable[[str], None],
    ) -> None:
        self._is_scan = image.data.ndim == 2
        style: Tree = {}
        if self._is_scan:
            style["scalebar"] = isinstance(image.axes_manager[0].units, str)
            style["scalebar_color"] = "darkorange"  # white would vanish in a bright field
        super().__init__(image, part, style)
        if self._is_scan:
            # HyperSpy then draws the colour bar with each new image.
            self._value_axes.set_animated(self.canvas.supports_blit)
            picture = self.plot.images[0]
            # An empty frame has no centre of mass, and white would look like the largest one.
            picture.set_cmap(picture.get_cmap().with_extremes(bad="tab:blue"))
        region.add_widget(image, color="red")
        self._add_margins()
        place = self.plot.figure.add_axes(_MODES_PLACE, frameon=False)
        names = {mode.label: name for name, mode in MODES.items()}
        self._buttons = RadioButtons(place, list(names), useblit=False)
        self._buttons.on_clicked(lambda label: on_choice(names[str(label)]))

    def mark_mode(self, name: str) -> None:
        """Select the button of a mode, as if it had been clicked but without the consequences."""
        if self.is_open and self._buttons.value_selected != MODES[name].label:
            self._buttons.eventson = False
            self._buttons.set_active(list(MODES).index(name))
            self._buttons.eventson = True

    def label_image(self, mode: Mode) -> None:
        """Give the plot the title and the quantity of the values that it now shows."""
        title = mode.label
        if mode.view == "virtual":  # whose ring may have been dragged anywhere
            title = "Virtual image" if self._is_scan else "Sum over the ring"
        if self.is_open and title != self.plot.get_title():
            self.plot.set_title(title)
            self._label_values()
            self.canvas.draw_idle()

    def _add_margins(self) -> None:
        """Widen the plot's limits, so that the handles of a region at its edge can be reached."""
        left, right = self.plot.get_xlim()
        margin = (right - left) * _MARGIN
        self.plot.set_xlim(left - margin, right + margin)
        if self._is_scan:
            bottom, top = self.plot.get_ylim()
            margin = (top - bottom) * _MARGIN
            self.plot.set_ylim(bottom - margin, top + margin)


def _format_pixels(value: float) -> str:
    return f"{round(value, 3):.10g}"
