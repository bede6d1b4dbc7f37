"""From the options to the pixel map: the calibration, the beam, upsampling and binning."""

from dataclasses import replace

from ..events.source import EventSource
from ..io import limits
from ..io.errors import OptionError, warn
from ..maps.pixel_map import PixelMap, PixelSize, Position
from ..options.given import Options
from ..plan.plan import Setup
from ..plan.recording import AnySource
from ..signal import units
from ..signal.axes import Axis, Role
from ..signal.metadata import BEAM_CENTER, get_item
from ..types import Quantity, Tree

Sizes = Quantity | tuple[Quantity, ...]


def apply_pixel_size(axes: list[Axis], sizes: Sizes | None, length_unit: str | None) -> list[Axis]:
    """Return all axes of a file with the user's pixel size on those of its pixels.

    One size also covers the depth of a volume. Several go to x, to y, and then to the other axes
    from the last, but never to one of energies. A length is converted to any `length_unit`.
    """
    if sizes is None:
        return axes
    from_last = list(reversed(range(len(axes))))
    places = [k for k in from_last if axes[k].role is Role.IMAGE]
    if isinstance(sizes, tuple):
        places += [k for k in from_last if axes[k].role not in (Role.IMAGE, Role.ENERGY)]
        if len(sizes) > len(places):
            cause = f"pixel_size has {len(sizes)} values for {len(places)} axes"
            raise OptionError("pixel_size", cause)
    elif not places:
        cause = "pixel_size needs an image or a map, and the file has no axis of pixels"
        raise OptionError("pixel_size", cause)
    else:
        _, unit = units.spatial(sizes, "pixel_size")
        if not units.is_of_diffraction(unit):
            places += [k for k in from_last if axes[k].role is Role.DEPTH]
        sizes = (sizes,) * len(places)

    calibrated = list(axes)
    for place, size in zip(places, sizes, strict=False):
        _, unit = units.spatial(size, "pixel_size")
        if length_unit and not units.is_of_diffraction(unit):
            unit = length_unit
        calibrated[place] = axes[place].calibrate(units.magnitude(size, unit, "pixel_size"), unit)
    return calibrated


def _read_pixel_size(sizes: Sizes | None) -> PixelSize | None:
    """Return the user's size of a stored pixel, in the unit of its x."""
    if sizes is None:
        return None
    if not isinstance(sizes, tuple):
        sizes = (sizes, sizes)
    if len(sizes) < 2:
        return None
    _, unit = units.spatial(sizes[0], "pixel_size")
    x, y = (units.magnitude(size, unit, "pixel_size") for size in sizes[:2])
    return PixelSize(x, y, unit)


def find_saved_beam(metadata: Tree, axes: list[Axis]) -> Position | None:
    """Return where an earlier load has put the beam, given the axes of a frame as they were saved.

    The origin of the axes has followed any binning or cropping since, and the item has not.
    """
    if get_item(metadata, BEAM_CENTER) is None or len(axes) != 2:
        return None
    y, x = axes
    if not (y.scale and x.scale):
        return None
    return Position(y.origin, x.origin)


def map_pixels(axes: list[Axis], source: AnySource, setup: Setup, options: Options) -> PixelMap:
    """Return the pixel map for the calibrated axes of a stored frame. It has no beam yet."""
    upsampling = options.upsampling
    if isinstance(source, EventSource) and upsampling > source.detector.fineness:
        if not options.counting:
            cause = "upsampling places centroids on a finer grid, and needs counting=True"
            raise OptionError("upsampling", cause)
        if max(source.detector.grid(upsampling)) > 2 * limits.FRAME_SIDE:
            cause = (
                f"upsampling={upsampling} exceeds the limit of {2 * limits.FRAME_SIDE} pixels a "
                "side"
            )
            raise OptionError("upsampling", cause)
    binning = options.binning
    if options.view == "spectrum":  # which has no pixels
        binning = 1
    given_size = _read_pixel_size(options.pixel_size)
    pixels = PixelMap(axes, upsampling, binning, setup.turn, given_size=given_size)
    if binning > 1:
        _check_binning(pixels, options)
    return pixels


def _check_binning(pixels: PixelMap, options: Options) -> None:
    binning = pixels.binning
    height, width = pixels.grid[-2:]
    if pixels.turn.transposed:
        width, height = pixels.grid[-2:]
    leaves_edges = height % binning or width % binning
    if leaves_edges and options.view == "spectrum_image":
        cause = f"binning={binning} must divide the {(height, width)} pixels of a spectrum image"
        raise OptionError("binning", cause)
    if binning > min(height, width):
        cause = f"binning={binning} needs frames of at least {binning} x {binning} pixels"
        raise OptionError("binning", cause)
    if leaves_edges:
        edges = f"{height % binning} rows and {width % binning} columns"
        warn(f"binning={binning} drops the last {edges}")


def place_beam(pixels: PixelMap, beam: Position) -> PixelMap:
    """Return the pixel map whose axes have their origin at the beam."""
    *chips, y, x = pixels.stored_axes
    axes = [*chips, y.centre_on(beam.y), x.centre_on(beam.x)]
    return replace(pixels, stored_axes=axes, beam=beam)
