"""Maps of spectra, such as X-ray maps, which a file may store image by image."""

from dataclasses import dataclass

from ..signal.axes import Axis


@dataclass(frozen=True)
class MapView:
    """The spectrum at each position of a map, or their sum. The pixel map has the positions."""

    channels: Axis
    by_image: bool
    """Whether the file stores an image for each channel, and not a spectrum for each position."""
    summed: bool
    dimensions: int
    """How many of y and x the file has: a line of spectra has one, and a single spectrum none."""
