"""Exploring a scan: a ring on the pattern gives the image, and a region of that its pattern."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import hyperspy.api as hs
import hyperspy.io
import matplotlib.pyplot as plt

from ..core.io.errors import FormatWarning, collecting_warnings, one_warning
from ..core.options.signatures import show_options_of_all
from ..core.options.table import SIGNAL
from ..core.reading.proposals import load_keywords
from ..core.signal import units
from ..core.types import PathLike, Tree
from .background import Background
from .scan_reader import DECIDED_BY_THE_EXPLORER, ScanReader

_POLL_MILLISECONDS = 5


class Explorer:
    """The plots that `explore` has opened, with their signals and their regions of interest.

    Attributes
    ----------
    ring : hyperspy.api.roi.CircleROI
        The virtual detector, in the units of the pattern's axes. Setting it redraws the image.
    region : hyperspy.api.roi.RectangularROI or hyperspy.api.roi.SpanROI
        The part of the image or the curve whose pattern is shown.
    """

    def __init__(self, reader: ScanReader, pattern: Tree, image: Tree, one_figure: bool) -> None:
        self._reader = reader
        self._pattern, self._image = map(hyperspy.io.dict2signal, (pattern, image))
        self._work = {"pattern": Background(), "image": Background()}
        self._faults: dict[str, BaseException | None] = {}
        self._ring_options = {key: reader.options[key] for key in ("detector", "beam_center")}
        self._slices = tuple(slice(0, size) for size in reader.shape)
        self.ring, self.region = self._first_ring(), self._first_region()
        self._plot(one_figure)
        self.ring.events.changed.connect(self._ring_moved, [])
        self.region.events.changed.connect(self._region_moved, [])

    @property
    def image(self) -> Any:
        """The virtual image of the ring as it is now, or without a scan its curve."""
        self._show_results(block=True)
        return self._image

    @property
    def pattern(self) -> Any:
        """The summed pattern of the region as it is now."""
        self._show_results(block=True)
        return self._pattern

    @property
    def options(self) -> Tree:
        """The options with which ``hs.load`` gives `image`."""
        return self._for_hyperspy(self._reader.options | self._ring_options)

    @property
    def pattern_options(self) -> Tree:
        """The options with which ``hs.load`` gives `pattern`."""
        return self._for_hyperspy(self._reader.pattern_options(self._slices))

    def _for_hyperspy(self, options: Tree) -> Tree:
        return load_keywords(str(self._reader.filename), self._reader.plugin, options)

    def _first_ring(self) -> Any:
        x = self._pattern.axes_manager.signal_axes[0]
        pixel = abs(x.scale) / self._reader.stored_pixels

        def radius(given: Any, if_open: float) -> float:
            if given is None:
                return if_open
            value, unit = (
                (given, "px") if _is_plain(given) else units.split(given, "detector", "px")
            )
            return float(
                value * pixel if unit in units.PIXELS else units.convert(value, unit, x.units)
            )

        inner, outer = self._ring_options["detector"]
        # The beam is the origin of the pattern's axes.
        return hs.roi.CircleROI(0, 0, radius(outer, abs(x.scale) * x.size / 2), radius(inner, 0))

    def _first_region(self) -> Any:
        axes = self._image.axes_manager.signal_axes
        starts, stops = [a.offset for a in axes], [a.offset + a.scale * a.size for a in axes]
        return (hs.roi.RectangularROI if len(axes) == 2 else hs.roi.SpanROI)(*starts, *stops)

    def _plot(self, one_figure: bool) -> None:
        places: list[Tree] = [{}, {}]
        if one_figure:
            figure: Any = plt.figure(figsize=(11, 5))
            places = [{"fig": part} for part in figure.subfigures(1, 2)]
        title = self._image.metadata.get_item("General.title") or ""
        self._pattern.metadata.General.title = f"{title}: summed pattern"
        self._image.metadata.General.title = f"{title}: virtual detector"
        # A new scale beside an image would take longer to draw than the image takes to read.
        plain = {"colorbar": False, "autoscale": "v"}
        self._pattern.plot(
            title="Summed pattern", norm="power", gamma=0.4, cmap="inferno", **plain, **places[0]
        )
        of_image = plain | {"title": "Virtual image"} if len(self._slices) == 2 else {}
        if of_image and not isinstance(self._image.axes_manager[0].units, str):
            of_image["scalebar"] = False
        self._image.plot(**of_image, **places[1])
        ring = self.ring.add_widget(self._pattern, color="cyan", snap=False)
        plot = self.region.add_widget(self._image, color="red").ax
        for limits, set_limits in ((plot.get_xlim, plot.set_xlim), (plot.get_ylim, plot.set_ylim))[
            : len(self._slices)
        ]:
            low, high = limits()  # widened, so that the region's handles can be reached
            set_limits(low - (high - low) / 25, high + (high - low) / 25)
        plot.figure.canvas.draw_idle()
        self._timer = ring.ax.figure.canvas.new_timer(interval=_POLL_MILLISECONDS)
        self._timer.add_callback(self._show_results)
        # Events hold weak references, so without this an explorer that has no name would stop.
        ring.ax.figure.canvas.mpl_connect("close_event", lambda _: self)

    def _ring_moved(self) -> None:
        x, y = self._pattern.axes_manager.signal_axes
        across, down = (self._reader.stored_pixels / axis.scale for axis in (x, y))
        first_x, first_y = self._reader.options["beam_center"]
        centre = first_x + self.ring.cx * across, first_y + self.ring.cy * down
        radii = self.ring.r_inner * abs(across), self.ring.r * abs(across)
        self._ring_options = {"detector": _rounded(radii), "beam_center": _rounded(centre)}
        self._ask("image", partial(self._reader.image, self._ring_options))

    def _region_moved(self) -> None:
        axes, region = self._image.axes_manager.signal_axes, self.region
        ends = [(region.left, region.right)]
        ends += [(region.top, region.bottom)] if len(axes) == 2 else []
        slices = []
        for axis, pair in zip(axes, ends, strict=True):
            start, stop = sorted(round((end - axis.offset) / axis.scale) for end in pair)
            start = min(max(0, start), axis.size - 1)
            slices.append(slice(start, max(start + 1, stop)))
        self._slices = tuple(slices[::-1])
        self._ask("pattern", partial(self._reader.pattern, self._slices))

    def _ask(self, name: str, read: Callable[[], Tree]) -> None:
        def quietly() -> Tree:
            with collecting_warnings():  # opening the file has given them
                return read()

        was_idle = not any(work.is_busy for work in self._work.values())
        self._work[name].ask(quietly)
        if was_idle:
            self._timer.start()

    def _show_results(self, block: bool = False) -> None:
        for name, signal in (("pattern", self._pattern), ("image", self._image)):
            ended = self._work[name].collect(block)
            while block and self._work[name].is_busy:
                ended = self._work[name].collect(block)
            if ended is None:
                continue
            self._faults[name] = ended.exception()
            if self._faults[name] is None:
                _replace(signal, ended.result())
            elif not block:  # an error in a timer would end a Qt program
                warnings.warn(
                    f"the {name} is out of date: {self._faults[name]}", FormatWarning, stacklevel=1
                )
        if not any(work.is_busy for work in self._work.values()):
            self._timer.stop()
        if block and (fault := next(filter(None, self._faults.values()), None)):
            raise fault


def _is_plain(value: Any) -> bool:
    return not isinstance(value, str) and not hasattr(value, "magnitude")


def _rounded(pair: tuple[float, float]) -> tuple[float, ...]:
    return tuple(round(float(value), 3) for value in pair)


def _replace(signal: Any, read: Tree) -> None:
    """Give a signal new values, and the metadata that describe them."""
    signal.data = read["data"]
    for node in ("Signal", "Acquisition_instrument"):
        described = {
            key: item
            for key, item in read["metadata"].get(node, {}).items()
            if key != "signal_type"
        }
        signal.metadata.add_dictionary({node: described})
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
    return Explorer(*ScanReader.open(filename, options | {"file_format": file_format}), True)


show_options_of_all(explore, SIGNAL, DECIDED_BY_THE_EXPLORER)
