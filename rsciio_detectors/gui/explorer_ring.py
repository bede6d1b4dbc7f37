"""The explorer's ring: as options, as a HyperSpy region of interest, and as circles to drag."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import hyperspy.api as hs
from matplotlib.axes import Axes
from matplotlib.backend_bases import MouseButton
from matplotlib.patches import Ellipse

from ..core.options.kinds import Distance
from ..core.types import Tree
from ..core.views.geometry import Geometry, is_quantity
from .scan_reader import ScanReader

_DECIMALS = 3
"""A centre or a radius that was dragged is rounded to this many decimals of a pixel."""
_GRIP_POINTS = 5
"""How near to a circle the pointer must be to drag it."""
_THINNEST_PIXELS = 0.5


class RingNumbers(NamedTuple):
    """A ring in stored pixels. An outer radius that is open is infinite."""

    x: float
    y: float
    inner: float
    outer: float


class Ring:
    """Keeps the options ``detector`` and ``beam_center`` in step with a ``CircleROI``."""

    def __init__(
        self, reader: ScanReader, pattern: hs.signals.BaseSignal, on_change: Callable[[], None]
    ) -> None:
        x, y = pattern.axes_manager.signal_axes
        self.x_step: float = x.scale / reader.stored_pixels
        self.y_step: float = y.scale / reader.stored_pixels
        """The size of a stored pixel on the pattern's axes."""
        self.unit: str | None = x.units if isinstance(x.units, str) else None
        self.options: Tree = {key: reader.options[key] for key in ("detector", "beam_center")}
        self._origin = reader.options["beam_center"]  # that of the pattern's axes
        self._half_width = x.size * reader.stored_pixels / 2
        self._geometry = Geometry(reader.pixels)
        self._on_change = on_change
        self.roi = hs.roi.CircleROI(cx=0, cy=0, r=1)
        self._update_roi()
        # The empty list makes HyperSpy call it without arguments.
        self.roi.events.changed.connect(self._follow_roi, [])

    @property
    def numbers(self) -> RingNumbers:
        """The options as plain numbers."""
        x, y = self.options["beam_center"]
        inner, outer = self.options["detector"]
        return RingNumbers(x, y, self._in_pixels(inner, 0), self._in_pixels(outer, math.inf))

    @property
    def is_calibrated(self) -> bool:
        """Whether the radii are quantities, which give a circle even on oblong pixels."""
        return any(is_quantity(radius) for radius in self.options["detector"])

    def set_options(self, **options: Any) -> None:
        """Change ``detector`` or ``beam_center``."""
        self.options = self.options | options
        self._update_roi()
        with self.roi.events.changed.suppress_callback(self._follow_roi):
            self.roi.update()  # for the user's own listeners
        self._on_change()

    def set_numbers(self, **changes: float) -> None:
        """Change some of `numbers`, or raise ValueError if they would make no ring."""
        x, y, inner, outer = self.numbers._replace(**changes)
        if not (math.isfinite(x) and math.isfinite(y)):
            raise ValueError("The centre must be finite.")
        if not 0 <= inner < outer:
            raise ValueError("The radii need 0 ≤ inner < outer.")
        if changes.keys() <= {"x", "y"}:
            self.set_options(beam_center=(x, y))
        else:
            outer_or_open = outer if math.isfinite(outer) else None
            self.set_options(beam_center=(x, y), detector=(inner, outer_or_open))

    def find_pixel(self, x: float, y: float) -> tuple[float, float]:
        """Return a point on the pattern's axes in stored pixels."""
        origin_x, origin_y = self._origin
        return origin_x + x / self.x_step, origin_y + y / self.y_step

    def _in_pixels(self, radius: Distance | None, if_open: float) -> float:
        return if_open if radius is None else self._geometry.in_pixels(radius, "detector")

    def _update_roi(self) -> None:
        x, y, inner, outer = self.numbers
        if math.isinf(outer):
            outer = max(self._half_width, inner + 1)
        origin_x, origin_y = self._origin
        with self.roi.events.changed.suppress():
            self.roi.cx = (x - origin_x) * self.x_step
            self.roi.cy = (y - origin_y) * self.y_step
            self.roi.r_inner = 0  # or else it would refuse an outer radius below the old inner one
            self.roi.r = outer * abs(self.x_step)
            self.roi.r_inner = inner * abs(self.x_step)

    def _follow_roi(self) -> None:
        radii = [radius / abs(self.x_step) for radius in (self.roi.r_inner, self.roi.r)]
        centre = self.find_pixel(self.roi.cx, self.roi.cy)
        self.options = {
            "detector": tuple(map(_round_pixels, radii)),
            "beam_center": tuple(map(_round_pixels, centre)),
        }
        self._on_change()


class RingCircles:
    """Draws a ring. Dragging a circle changes its radius, and dragging within them moves both.

    HyperSpy's own widget stays within the frame, so it would not show every ring where it is.
    """

    def __init__(self, ring: Ring, plot: Axes) -> None:
        self._ring = ring
        self._plot = plot
        canvas = plot.figure.canvas
        style: Tree = {"fill": False, "color": "cyan", "lw": 1.5, "animated": canvas.supports_blit}
        self._inner = Ellipse((0, 0), 0, 0, **style)
        self._outer = Ellipse((0, 0), 0, 0, **style)
        plot.add_artist(self._inner)
        plot.add_artist(self._outer)
        self._held: str | None = None
        """What is being dragged: "inner", "outer" or "centre"."""
        self._grip = (0.0, 0.0)
        """Where the pointer took hold, in stored pixels from the centre."""
        canvas.mpl_connect("button_press_event", self._take_hold)
        canvas.mpl_connect("motion_notify_event", self._drag)
        canvas.mpl_connect("button_release_event", self._let_go)

    def update(self) -> None:
        """Put the circles where the ring is. An open outer radius is dashed."""
        ring = self._ring
        aspect = 1 if ring.is_calibrated else abs(ring.y_step / ring.x_step)
        for circle, radius in ((self._inner, ring.roi.r_inner), (self._outer, ring.roi.r)):
            circle.set_center((ring.roi.cx, ring.roi.cy))
            circle.set_width(2 * radius)
            circle.set_height(2 * radius * aspect)
        if math.isinf(ring.numbers.outer):
            self._outer.set_linestyle("dashed")
        else:
            self._outer.set_linestyle("solid")

    def _take_hold(self, event: Any) -> None:
        is_zooming = event.canvas.widgetlock.locked()
        if event.inaxes is not self._plot or event.button != MouseButton.LEFT or is_zooming:
            return
        ring = self._ring
        x, y = ring.find_pixel(event.xdata, event.ydata)
        self._grip = (x - ring.numbers.x, y - ring.numbers.y)
        distance = math.hypot(*self._grip) * abs(ring.x_step)
        radii = {"outer": ring.roi.r, "inner": ring.roi.r_inner}
        nearest = min(radii, key=lambda name: abs(distance - radii[name]))
        radius = radii[nearest]
        is_near = abs(distance - radius) <= self._measure_grip()
        # Even the smallest ring can be moved by its middle.
        if is_near and 0 < radius < 2 * distance:
            self._held = nearest
        elif distance < ring.roi.r:
            self._held = "centre"

    def _measure_grip(self) -> float:
        """Return `_GRIP_POINTS` on the pattern's x axis."""
        left, right = self._plot.get_xlim()
        dots = _GRIP_POINTS * self._plot.figure.dpi / 72
        return float(abs(right - left) * dots / self._plot.bbox.width)

    def _drag(self, event: Any) -> None:
        if self._held is None or event.inaxes is not self._plot:
            return
        ring = self._ring
        now = ring.numbers
        x, y = ring.find_pixel(event.xdata, event.ydata)
        radius = math.hypot(x - now.x, y - now.y)
        if self._held == "centre":
            grip_x, grip_y = self._grip
            ring.set_numbers(x=_round_pixels(x - grip_x), y=_round_pixels(y - grip_y))
        elif self._held == "outer":
            ring.set_numbers(outer=_round_pixels(max(radius, now.inner + _THINNEST_PIXELS)))
        else:
            largest = max(0, now.outer - _THINNEST_PIXELS)
            ring.set_numbers(inner=_round_pixels(min(radius, largest)))

    def _let_go(self, _: Any) -> None:
        self._held = None


def _round_pixels(value: float) -> float:
    return round(float(value), _DECIMALS)
