"""Exploring a scan: a ring on the pattern gives the image, and a region of that its pattern."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import hyperspy.api as hs
import hyperspy.io
import matplotlib.pyplot as plt
from hyperspy.axes import UniformDataAxis

from ..core.io.errors import FormatWarning, collecting_warnings, one_warning
from ..core.options.option import EXPLORER
from ..core.options.signatures import show_options_of_all
from ..core.routes.proposals import load_keywords
from ..core.signal.metadata import get_item
from ..core.types import PathLike, Tree
from .background import Background
from .explorer_panels import MODES, ImagePanel, Mode, PatternPanel
from .explorer_ring import Ring
from .scan_reader import ScanReader, open_scan

_POLL_MILLISECONDS = 5
_FIGURE_INCHES = 11.5, 6
_DESCRIBING_ITEMS = ("Signal", "Acquisition_instrument", "General.load_history")
"""The metadata that change with the ring, the mode or the region."""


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
        self._title = self._image.metadata.get_item("General.title") or ""
        self._backgrounds = {"pattern": Background(), "image": Background()}
        self._faults: dict[str, BaseException | None] = {}
        """The error, if any, of the latest reading of the pattern and of the image."""
        self._region_slices = tuple(slice(0, size) for size in reader.shape)
        self._ring = Ring(reader, self._pattern, on_change=self._request_image)
        self._radii = dict(reader.rings)
        """Those that each mode had last."""
        self._mode = "dark_field" if self._ring.numbers.inner else "bright_field"
        self._centres_of_mass: hs.signals.BaseSignal | None = None
        """Both components, while the plot shows one."""
        self.ring = self._ring.roi
        self.region = self._make_region()
        self._plot_signals(one_figure)
        # The empty list makes HyperSpy call it without arguments.
        self.region.events.changed.connect(self._request_pattern, [])

    @property
    def mode(self) -> str:
        """What the image shows. Setting it does the same as the buttons below the image.

        It is "bright_field", "dark_field", "center_of_mass_x" or "center_of_mass_y".
        """
        return self._mode

    @mode.setter
    def mode(self, name: str) -> None:
        if name not in MODES:
            raise ValueError(f"mode must be one of {', '.join(map(repr, MODES))}, not {name!r}")
        self._radii[MODES[self._mode].ring] = self._ring.options["detector"]
        self._mode = name
        self._ring.set_options(detector=self._radii[MODES[name].ring])
        self._image_panel.mark_mode(name)

    @property
    def image(self) -> hs.signals.BaseSignal:
        """The image of the ring as it is now, or without a scan its curve.

        A centre of mass has both components, x and then y, along its navigation axis.
        """
        self._show_results(block=True)
        return self._image if self._centres_of_mass is None else self._centres_of_mass

    @property
    def pattern(self) -> hs.signals.BaseSignal:
        """The summed pattern of the region as it is now."""
        self._show_results(block=True)
        return self._pattern

    @property
    def options(self) -> Tree:
        """The options with which ``hs.load`` gives `image`."""
        return self._make_load_keywords(self._reader.options | self._image_options)

    @property
    def pattern_options(self) -> Tree:
        """The options with which ``hs.load`` gives `pattern`."""
        return self._make_load_keywords(self._reader.pattern_options(self._region_slices))

    @property
    def _image_options(self) -> Tree:
        return self._ring.options | {"view": MODES[self._mode].view}

    @property
    def _is_busy(self) -> bool:
        return any(background.is_busy for background in self._backgrounds.values())

    def _make_load_keywords(self, options: Tree) -> Tree:
        return load_keywords(str(self._reader.filename), self._reader.plugin, options)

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
        left = right = None
        if one_figure:
            figure = plt.figure(figsize=_FIGURE_INCHES)
            left, right = figure.subfigures(nrows=1, ncols=2, squeeze=False).flat
        self._pattern.metadata.General.title = f"{self._title}: summed pattern"
        self._name_image(MODES[self._mode])
        self._pattern_panel = PatternPanel(self._pattern, left, self._ring)
        choose_mode = partial(setattr, self, "mode")
        self._image_panel = ImagePanel(self._image, right, self.region, choose_mode)
        self._image_panel.label_image(MODES[self._mode])
        self._image_panel.mark_mode(self._mode)
        canvas = self._pattern_panel.canvas
        self._timer = canvas.new_timer(interval=_POLL_MILLISECONDS)
        self._timer.add_callback(self._show_results)
        # Events hold weak references, so without this an explorer that has no name would stop.
        canvas.mpl_connect("close_event", lambda _: self)

    def _request_image(self) -> None:
        """Start to read the image of the ring and the mode, and meanwhile draw the ring."""
        read = partial(self._reader.image, self._image_options)
        self._start_reading("image", read, partial(self._show_image, MODES[self._mode]))
        self._pattern_panel.show_ring()

    def _request_pattern(self) -> None:
        """Turn the region into slices of the image, and start to read their pattern."""
        axes = self._image.axes_manager.signal_axes  # x comes first
        columns = _find_slice(axes[0], self.region.left, self.region.right)
        if len(axes) == 2:
            rows = _find_slice(axes[1], self.region.top, self.region.bottom)
            self._region_slices = (rows, columns)
        else:
            self._region_slices = (columns,)
        read = partial(self._reader.pattern, self._region_slices)
        self._start_reading("pattern", read, partial(_update_signal, self._pattern))

    def _start_reading(
        self, name: str, read: Callable[[], Tree], show: Callable[[hs.signals.BaseSignal], None]
    ) -> None:
        """Read the "pattern" or the "image" in the background, and later `show` it."""

        def read_quietly() -> Callable[[], None]:
            with collecting_warnings():  # opening the file has given them
                return partial(show, hyperspy.io.dict2signal(read()))

        was_idle = not self._is_busy
        self._backgrounds[name].submit(read_quietly)
        if was_idle:
            self._timer.start()

    def _show_results(self, block: bool = False) -> None:
        """Put what has been read into the signals.

        With `block`, wait for the latest requests, and raise if a signal is out of date.
        """
        self._show_result("pattern", block)
        self._show_result("image", block)
        if not self._is_busy:
            self._timer.stop()
        if block:
            for fault in self._faults.values():
                if fault is not None:
                    raise fault

    def _show_result(self, name: str, block: bool) -> None:
        background = self._backgrounds[name]
        ended = background.collect(block=block)
        while block and background.is_busy:  # a newer request was waiting
            ended = background.collect(block=True)
        if ended is None:
            return
        fault = ended.exception()
        self._faults[name] = fault
        if fault is None:
            show = ended.result()
            show()
        elif not block:  # an error in a timer would end a Qt program
            warnings.warn(f"the {name} is out of date: {fault}", FormatWarning, stacklevel=1)

    def _show_image(self, mode: Mode, image: hs.signals.BaseSignal) -> None:
        self._centres_of_mass = None
        if mode.component is not None:
            self._centres_of_mass = image
            image = image.inav[mode.component]
        self._name_image(mode)
        _update_signal(self._image, image)
        self._image_panel.label_image(mode)

    def _name_image(self, mode: Mode) -> None:
        """Say in its title what the plotted signal holds, since HyperSpyUI can save that one."""
        name = "virtual detector" if mode.component is None else mode.label.lower()
        self._image.metadata.General.title = f"{self._title}: {name}"


def _find_slice(axis: UniformDataAxis, one_end: float, other_end: float) -> slice:
    """Return the indices between two positions on an axis, of which there is at least one."""
    indices = [round((end - axis.offset) / axis.scale) for end in (one_end, other_end)]
    start = min(max(0, min(indices)), axis.size - 1)
    stop = max(start + 1, max(indices))
    return slice(start, stop)


def _update_signal(signal: hs.signals.BaseSignal, new: hs.signals.BaseSignal) -> None:
    """Give a plotted signal the values of a new one, and the metadata that describe them."""
    signal.data = new.data
    metadata = new.metadata.as_dictionary()
    for path in _DESCRIBING_ITEMS:
        if (item := get_item(metadata, path)) is None:
            continue
        if signal.metadata.has_item(path):
            signal.metadata.set_item(path, None)  # or else the old items would be merged in
        signal.metadata.set_item(path, item)
    signal.events.data_changed.trigger(obj=signal)


@one_warning
def explore(filename: PathLike, *, file_format: str | None = None, **options: Any) -> Explorer:
    """Plot the summed pattern of a scan with a ring to drag, beside the ring's virtual image.

    The ring starts on the beam: at ``beam_center``, or at the centre that was saved with the file,
    or else on the bright-field disc of the summed pattern. Buttons choose between bright field,
    dark field and the centre of mass. The image is read again from the file as the ring moves. A
    rectangle on the image picks the positions whose pattern is shown. Without a scan, the image is
    a curve over time. In a notebook, run ``%matplotlib widget`` first, and in a script call
    ``matplotlib.pyplot.show()`` afterwards.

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

    Examples
    --------
    >>> import hyperspy.api as hs
    >>> from rsciio_detectors import explore
    >>> explorer = explore("simulated_scan.t3p", frame_time="10 us", navigation_shape=(64, 64))
    >>> [round(pixels) for pixels in explorer.options["beam_center"]]
    [131, 124]
    >>> explorer.mode = "dark_field"
    >>> dark = hs.load("simulated_scan.t3p", **explorer.options)
    >>> bool((dark.data == explorer.image.data).all())
    True
    """
    reader, pattern, image = open_scan(filename, options | {"file_format": file_format})
    return Explorer(reader, pattern, image, one_figure=True)


show_options_of_all(explore, EXPLORER)
