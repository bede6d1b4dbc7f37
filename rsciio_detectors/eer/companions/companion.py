"""What a companion says of one movie, whichever program wrote it."""

import math
from dataclasses import dataclass
from typing import Any

from ...core.io.errors import warn
from ...core.signal import units
from ...core.signal.axes import Axis
from ...core.signal.exposures import SPECIMEN_DOSE
from ...core.signal.metadata import (
    from_format,
    get_number,
    is_number,
    make_storable,
    remove_item,
    set_item,
)
from ...core.signal.microscope import TEM
from ...core.types import Tree

GAIN_REFERENCE = "Companion.gain_reference"
"""Where ``original_metadata`` has the gain that a companion names."""

_ZERO_IF_UNKNOWN = (f"{TEM}.beam_energy", f"{TEM}.magnification", SPECIMEN_DOSE)
_SAME_PIXEL_SIZE = 0.01
"""The relative difference that rounding can explain."""
# Quantities outside this range are damage, and could overflow in what is computed from them.
_SMALLEST_QUANTITY = 1e-30
_LARGEST_QUANTITY = 1e30


@dataclass(frozen=True, kw_only=True)
class Companion:
    """An mdoc or an XML file, and its items for one movie."""

    filename: str
    kind: str
    """The name of its node in ``original_metadata``, with which its keys in the table begin."""
    content: Tree
    """The whole file."""
    items: Tree
    """The movie's values, by the rest of those keys."""
    section: str | None = None
    pixel_size: float | None = None
    """The Å of a pixel of the sensor."""
    gain_reference: str | None = None

    def original_metadata(self) -> Tree:
        """Return the whole file, and a node that says which file it is."""
        about = {
            "filename": self.filename,
            "section": self.section,
            "gain_reference": self.gain_reference,
        }
        stated = {key: value for key, value in about.items() if value}
        tree: Tree = make_storable({self.kind: self.content, "Companion": stated})
        return tree

    def metadata(self, share: float | None = 1.0) -> Tree:
        """Return the HyperSpy metadata, with the dose of a `share` of the movie if it is known."""
        stated = {}
        for key, value in self.items.items():
            if is_number(value) and abs(value) > _LARGEST_QUANTITY:
                warn(f"{self.kind}.{key} is left out of the metadata: it is impossibly large")
            elif not _is_blank(value):
                stated[f"{self.kind}.{key}"] = value
        metadata = from_format("EER", stated)
        for path in _ZERO_IF_UNKNOWN:
            if (get_number(metadata, path) or 0) < _SMALLEST_QUANTITY:
                remove_item(metadata, path)
        dose = get_number(metadata, SPECIMEN_DOSE)
        if dose and share is None:
            warn("exposure_dose is left out, since the movie does not state its number of frames")
            remove_item(metadata, SPECIMEN_DOSE)
        elif dose and share:
            set_item(metadata, SPECIMEN_DOSE, units.tidy(dose * share))
        return metadata

    def calibrate(self, axes: list[Axis]) -> list[Axis]:
        """Return the sensor's axes with this pixel size, unless the movie has given them one."""
        if self.pixel_size is None:
            return axes
        scale = units.convert(self.pixel_size, "Å", "nm")
        if not any(axis.units for axis in axes):
            return [axis.calibrate(scale, "nm") for axis in axes]
        lengths = [axis for axis in axes if units.converts(axis.units, "nm")]
        own_scales = [units.convert(axis.scale, str(axis.units), "nm") for axis in lengths]
        for own in own_scales:
            if not math.isclose(own, scale, rel_tol=_SAME_PIXEL_SIZE):
                warn(
                    f"{self.filename} gives a pixel size of {self.pixel_size:.6g} Å, but the "
                    f"movie's own, {units.convert(own, 'nm', 'Å'):.6g} Å, is used unless "
                    "pixel_size is given"
                )
        return axes


def _is_blank(value: object) -> bool:
    return value is None or value == "" or (isinstance(value, float) and math.isnan(value))


def unbin_pixel_size(size: Any, binning: Any) -> float | None:
    """Return the size of a sensor pixel, given that of an image's. Super-resolution bins by 0.5."""
    if not (is_number(size) and is_number(binning) and binning > 0):
        return None
    unbinned = units.tidy(size / binning)
    if _SMALLEST_QUANTITY < unbinned < _LARGEST_QUANTITY:
        return unbinned
    return None
