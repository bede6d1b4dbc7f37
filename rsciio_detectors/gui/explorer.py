"""Exploring a scan: a ring on the pattern gives the image, and a region of that its pattern."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import hyperspy.api as hs
import hyperspy.io
import matplotlib.pyplot as plt
from hyperspy.axes import UniformDataAxis
from matplotlib.axes import Axes

from ..core.io.errors import FormatWarning, collecting_warnings, one_warning
from ..core.options.kinds import Distance
from ..core.options.option import EXPLORER
from ..core.options.signatures import show_options_of_all
from ..core.routes.proposals import load_keywords
from ..core.signal import units
from ..core.types import PathLike, PintQuantity, Tree
from .background import Background
from .scan_reader import ScanReader, open_scan

_POLL_MILLISECONDS = 5
_FIGURE_INCHES = 11, 5
_MARGIN = 1 / 25
"""The space on each side of the image, as a fraction of its size."""
_DECIMALS = 3
"""The ring's centre and radii are rounded to this many decimals of a pixel."""


class Explorer:
    """The plots that `explore` has opened, with their signals and their regions of interest.

    Attributes
    ----------
    ring : hyperspy.api.roi.CircleROI
        The virtual detector, in the units of the pattern's axes. Setting it redraws the image.
    region : hyperspy.api.roi.RectangularROI or hyperspy.api.roi.SpanROI
        The region of the image or the curve whose pattern is shown.
    """

    def __init__(self, reader: ScanReader, pattern: Tree, image: Tree, one_figure: bool) -> None:
        self._reader = reader
        self._pattern = hyperspy.io.dict2signal(pattern)
        self._image = hyperspy.io.dict2signal(image)
        self._backgrounds = {"pattern": Background(), "image": Background()}
        self._faults: dict[str, BaseException | None] = {}
        """The error, if any, of the latest reading of the pattern and of the image."""
        self._ring_options = {key: reader.options[key] for key in ("detector", "beam_center")}
        self._region_slices = tuple(slice(0, size) for size in reader.shape)
        self.ring = self._make_ring()
        self.region = self._make_region()
        self._plot_signals(one_figure)
        self._add_widgets()
        # The empty list makes HyperSpy call these without arguments.
        self.ring.events.changed.connect(self._request_image, [])
        self.region.events.changed.connect(self._request_pattern, [])

    @property
    def image(self) -> hs.signals.BaseSignal:
        """The virtual image of the ring as it is now, or without a scan its curve."""
        self._show_results(block=True)
        return self._image

    @property
    def pattern(self) -> hs.signals.BaseSignal:
        """The summed pattern of the region as it is now."""
        self._show_results(block=True)
        return self._pattern

    @property
    def options(self) -> Tree:
        """The options with which ``hs.load`` gives `image`."""
        return self._make_load_keywords(self._reader.options | self._ring_options)

    @property
    def pattern_options(self) -> Tree:
        """The options with which ``hs.load`` gives `pattern`."""
        return self._make_load_keywords(self._reader.pattern_options(self._region_slices))

    @property
    def _is_scan(self) -> bool:
        """Whether the virtual detector gives an image, and not a curve."""
        return len(self._reader.shape) == 2

    @property
    def _is_busy(self) -> bool:
        return any(background.is_busy for background in self._backgrounds.values())

    def _make_load_keywords(self, options: Tree) -> Tree:
        return load_keywords(str(self._reader.filename), self._reader.plugin, options)

    def _make_ring(self) -> hs.roi.CircleROI:
        """Return the ring of the option ``detector``. An open end is the centre or the edge."""
        x, _ = self._pattern.axes_manager.signal_axes
        pixel_size = abs(x.scale) / self._reader.stored_pixels
        inner, outer = self._ring_options["detector"]
        outer_radius = abs(x.scale) * x.size / 2
        if outer is not None:
            outer_radius = _convert_radius(outer, pixel_size, x.units)
        inner_radius = 0.0
        if inner is not None:
            inner_radius = _convert_radius(inner, pixel_size, x.units)
        # The beam is the origin of the pattern's axes.
        return hs.roi.CircleROI(cx=0, cy=0, r=outer_radius, r_inner=inner_radius)

    def _make_region(self) -> hs.roi.RectangularROI | hs.roi.SpanROI:
        """Return a region that covers the whole image or curve."""
        axes = self._image.axes_manager.signal_axes
        starts = [axis.offset for axis in axes]
        stops = [axis.offset + axis.scale * axis.size for axis in axes]
        if len(axes) == 2:
            return hs.roi.RectangularROI(*starts, *stops)
        return hs.roi.SpanROI(*starts, *stops)

    def _plot_signals(self, one_figure: bool) -> None:
        """Plot the pattern and the image, side by side in one figure or in a figure each."""
        # A new colour bar beside an image would take longer to draw than the image takes to read.
        fast_style = {"colorbar": False, "autoscale": "v"}
        pattern_style: Tree = {"title": "Summed pattern", "cmap": "inferno", **fast_style}
        image_style: Tree = {}
        if self._is_scan:
            image_style = {"title": "Virtual image", **fast_style}
            has_units = isinstance(self._image.axes_manager[0].units, str)
            if not has_units:
                image_style["scalebar"] = False
        if one_figure:
            figure = plt.figure(figsize=_FIGURE_INCHES)
            left, right = figure.subfigures(nrows=1, ncols=2, squeeze=False).flat
            pattern_style["fig"] = left
            image_style["fig"] = right
        title = self._image.metadata.get_item("General.title") or ""
        self._pattern.metadata.General.title = f"{title}: summed pattern"
        self._image.metadata.General.title = f"{title}: virtual detector"
        self._pattern.plot(norm="power", gamma=0.4, **pattern_style)
        self._image.plot(**image_style)

    def _add_widgets(self) -> None:
        """Draw the ring and the region, and make the timer that shows new results."""
        ring_widget = self.ring.add_widget(self._pattern, color="cyan", snap=False)
        region_widget = self.region.add_widget(self._image, color="red")
        _add_margins(region_widget.ax, also_in_y=self._is_scan)
        canvas = ring_widget.ax.figure.canvas
        self._timer = canvas.new_timer(interval=_POLL_MILLISECONDS)
        self._timer.add_callback(self._show_results)
        # Events hold weak references, so without this an explorer that has no name would stop.
        canvas.mpl_connect("close_event", lambda _: self)

    def _request_image(self) -> None:
        """Turn the ring into options, in stored pixels, and start to read their image."""
        x, y = self._pattern.axes_manager.signal_axes
        x_pixels_per_unit = self._reader.stored_pixels / x.scale
        y_pixels_per_unit = self._reader.stored_pixels / y.scale
        origin_x, origin_y = self._reader.options["beam_center"]
        centre_x = origin_x + self.ring.cx * x_pixels_per_unit
        centre_y = origin_y + self.ring.cy * y_pixels_per_unit
        inner = self.ring.r_inner * abs(x_pixels_per_unit)
        outer = self.ring.r * abs(x_pixels_per_unit)
        self._ring_options = {
            "detector": _round_pixels(inner, outer),
            "beam_center": _round_pixels(centre_x, centre_y),
        }
        self._start_reading("image", partial(self._reader.image, self._ring_options))

    def _request_pattern(self) -> None:
        """Turn the region into slices of the image, and start to read their pattern."""
        axes = self._image.axes_manager.signal_axes  # x comes first
        columns = _find_slice(axes[0], self.region.left, self.region.right)
        if len(axes) == 2:
            rows = _find_slice(axes[1], self.region.top, self.region.bottom)
            self._region_slices = (rows, columns)
        else:
            self._region_slices = (columns,)
        self._start_reading("pattern", partial(self._reader.pattern, self._region_slices))

    def _start_reading(self, name: str, read: Callable[[], Tree]) -> None:
        """Read the "pattern" or the "image" in the background."""

        def read_quietly() -> Tree:
            with collecting_warnings():  # opening the file has given them
                return read()

        was_idle = not self._is_busy
        self._backgrounds[name].submit(read_quietly)
        if was_idle:
            self._timer.start()

    def _show_results(self, block: bool = False) -> None:
        """Put what has been read into the signals.

        With `block`, wait for the latest requests, and raise if a signal is out of date.
        """
        self._show_result("pattern", self._pattern, block)
        self._show_result("image", self._image, block)
        if not self._is_busy:
            self._timer.stop()
        if block:
            for fault in self._faults.values():
                if fault is not None:
                    raise fault

    def _show_result(self, name: str, signal: hs.signals.BaseSignal, block: bool) -> None:
        background = self._backgrounds[name]
        ended = background.collect(block=block)
        while block and background.is_busy:  # a newer request was waiting
            ended = background.collect(block=True)
        if ended is None:
            return
        fault = ended.exception()
        self._faults[name] = fault
        if fault is None:
            _update_signal(signal, ended.result())
        elif not block:  # an error in a timer would end a Qt program
            warnings.warn(f"the {name} is out of date: {fault}", FormatWarning, stacklevel=1)


def _convert_radius(radius: Distance, pixel_size: float, axis_unit: str) -> float:
    """Return a radius, which is a number of stored pixels or a quantity, in `axis_unit`."""
    if not isinstance(radius, str | PintQuantity):
        return float(radius * pixel_size)
    value, unit = units.split(radius, "detector", "px")
    if unit in units.PIXELS:
        return float(value * pixel_size)
    return float(units.convert(value, unit, axis_unit))


def _round_pixels(*values: float) -> tuple[float, ...]:
    return tuple(round(float(value), _DECIMALS) for value in values)


def _find_slice(axis: UniformDataAxis, one_end: float, other_end: float) -> slice:
    """Return the indices between two positions on an axis, of which there is at least one."""
    indices = [round((end - axis.offset) / axis.scale) for end in (one_end, other_end)]
    start = min(max(0, min(indices)), axis.size - 1)
    stop = max(start + 1, max(indices))
    return slice(start, stop)


def _add_margins(plot: Axes, *, also_in_y: bool) -> None:
    """Widen the limits of a plot, so that the handles of a region at its edge can be reached."""
    left, right = plot.get_xlim()
    margin = (right - left) * _MARGIN
    plot.set_xlim(left - margin, right + margin)
    if also_in_y:
        bottom, top = plot.get_ylim()
        margin = (top - bottom) * _MARGIN
        plot.set_ylim(bottom - margin, top + margin)
    plot.figure.canvas.draw_idle()


def _update_signal(signal: hs.signals.BaseSignal, dictionary: Tree) -> None:
    """Give a signal the values of a signal dictionary, and the metadata that describe them."""
    signal.data = dictionary["data"]
    for node in ("Signal", "Acquisition_instrument"):
        items = dict(dictionary["metadata"].get(node, {}))
        items.pop("signal_type", None)  # which goes with the signal's class
        signal.metadata.add_dictionary({node: items})
    signal.events.data_changed.trigger(obj=signal)


@one_warning
def explore(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Explorer:
    """Plot the summed pattern of a scan with a ring to drag, beside the ring's virtual image.

    The image is read anew from the file as the ring moves. A rectangle on the image picks the
    positions whose pattern is shown. Without a scan, the image is a curve over time. In a
    notebook, run ``%matplotlib widget`` first.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file.
    file_format : str, optional
        The plugin's name, where the extension does not tell it.

    Returns
    -------
    Explorer
        It holds the two signals, and the options that load them.
    """
    reader, pattern, image = open_scan(filename, options | {"file_format": file_format})
    return Explorer(reader, pattern, image, one_figure=True)


show_options_of_all(explore, EXPLORER)
