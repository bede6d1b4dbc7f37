"""What each image of a signal holds: how many camera frames, how much time and how much dose.

The metadata show the totals. A node that HyperSpy hides keeps what a later crop, save or load needs
to keep them true: the axes that the totals were worked out for, and each image's share where the
images differ. docs/reference/saving.md describes the node, since it is stored data.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..types import Array, Tree
from . import units
from .arrays import open_arrays
from .axes import Axis, shape_of
from .metadata import DETECTOR, get_item, get_number, remove_item, set_item, set_quantity
from .microscope import TEM

NODE = "_Exposures"
START = f"{NODE}.start"
IS_UNKNOWN = f"{NODE}.unknown"
"""True where the totals were removed, since the frames in an image are not known."""
FRAMES = f"{DETECTOR}.frames"
SECONDS = f"{DETECTOR}.integration_time"
DOSE = f"{DETECTOR}.total_dose"
DOSE_RATE = f"{DETECTOR}.dose_rate"
FRAME_EXPOSURE = f"{DETECTOR}.exposure_per_frame"
SUMMED_FRAMES = f"{DETECTOR}.summed_frames"
LAST_FRACTION = f"{DETECTOR}.frames_in_last_fraction"
SPECIMEN_DOSE = f"{TEM}.exposure_dose"
"""It is a total only if it is one number. A tilt series has an array, which is left alone."""
TOTALS = (FRAMES, SECONDS, DOSE, SPECIMEN_DOSE, SUMMED_FRAMES)

UNKNOWN = math.nan
PerImage = float | Array
"""One value for all images alike, or a flat array with one for each. It is NaN where unknown."""


@dataclass(frozen=True, eq=False)
class Exposures:
    """The frames, the time and the dose in each of `count` images, in the metadata's units."""

    count: int
    frames: PerImage
    seconds: PerImage = UNKNOWN
    dose: PerImage = UNKNOWN
    specimen_dose: PerImage = UNKNOWN

    def transform(self, count: int, function: Callable[[PerImage], PerImage]) -> Self:
        """Return the exposures of `count` other images, which a function makes of each value."""
        fields = (self.frames, self.seconds, self.dose, self.specimen_dose)
        return type(self)(count, *(_compact(function(values)) for values in fields))

    def take(self, rows: Array) -> Self:
        """Return the exposures of some images."""

        def pick(values: PerImage) -> PerImage:
            if isinstance(values, np.ndarray):
                return values[rows]
            return values

        return self.transform(len(rows), pick)

    def total(self, values: PerImage) -> float:
        """Return the sum of one of the fields over all images."""
        if isinstance(values, np.ndarray):
            return units.tidy(float(values.sum()), 12)
        return units.tidy(values * self.count)


def _compact(values: PerImage) -> PerImage:
    """Return one value instead of an array whose values are all the same."""
    if not isinstance(values, np.ndarray):
        return values
    if (values == values[0]).all() or np.isnan(values).all():
        return float(values[0])
    return values


def read_exposures(
    metadata: Tree, count: int, seconds: Array | None = None, dose: Array | None = None
) -> Exposures:
    """Return what each of `count` images holds, given the totals in their metadata.

    `seconds` and `dose` are what the file itself states of each image. They say how the totals are
    shared out, unless the metadata do. Otherwise camera frames share them equally.
    """
    shares: Tree = {"seconds": seconds, "dose": dose, "specimen_dose": None}
    saved_axes = read_saved_axes(metadata)
    if get_item(metadata, IS_UNKNOWN) is True:
        frames: PerImage = UNKNOWN
    elif saved_axes is None:
        frames = _frames_by_visible_items(metadata, count)
    elif math.prod(shape_of(saved_axes)) == count:
        shares |= _saved_shares(metadata, count)
        frames = shares.get("frames", UNKNOWN)
    elif count == 1:  # such as a virtual image, whose pixels are the images of the totals
        frames = get_number(metadata, FRAMES) or UNKNOWN
    else:
        frames = UNKNOWN
    return Exposures(
        count,
        frames,
        share_out(get_number(metadata, SECONDS), shares["seconds"], frames, count),
        share_out(get_number(metadata, DOSE), shares["dose"], frames, count),
        share_out(get_number(metadata, SPECIMEN_DOSE), shares["specimen_dose"], frames, count),
    )


def _frames_by_visible_items(metadata: Tree, count: int) -> PerImage:
    """Return the camera frames in each image, for metadata that have no node."""
    usual = get_number(metadata, SUMMED_FRAMES) or 1.0
    total = get_number(metadata, FRAMES)
    if total is None or total == usual * count:
        return usual
    last = total - usual * (count - 1)
    if not (0 < last < usual or last == get_number(metadata, LAST_FRACTION)):
        return UNKNOWN  # the totals are those of another signal, such as the one that was sliced
    frames = np.full(count, usual)
    frames[-1] = last
    return frames


def share_out(
    total: float | None, shares: PerImage | None, frames: PerImage, count: int
) -> PerImage:
    """Divide a total among the images by their shares, or else by their frames."""
    if shares is None or (isinstance(shares, np.ndarray) and len(shares) != count):
        shares = frames
    elif total is None and np.isnan(shares).any():
        return shares  # the total is left out because one image is unknown, but others are known
    if total is None:
        return UNKNOWN
    if count == 1:
        return total
    if not isinstance(shares, np.ndarray):
        if math.isnan(shares):
            return UNKNOWN
        return total / count
    if math.isclose(shares.sum(), total, rel_tol=1e-11):  # so saving and loading change no digit
        return shares
    with np.errstate(all="ignore"):
        each: Array = shares * (total / shares.sum())
    return each


def read_saved_axes(metadata: Tree) -> list[Axis] | None:
    """Return the axes that the node was written for, or None without a sound node."""
    with suppress(LookupError, OverflowError, TypeError, ValueError):
        node = metadata[NODE]
        columns = zip(node["names"], node["sizes"], node["scales"], node["offsets"], strict=True)
        axes = []
        for name, size, scale, offset in columns:
            axes.append(Axis(str(name) or None, int(size), float(scale), float(offset)))
        if all(axis.size > 0 for axis in axes):
            return axes
    return None


def _saved_shares(metadata: Tree, count: int) -> dict[str, PerImage]:
    """Return those of the node's values that are sound."""
    shares: dict[str, PerImage] = {}
    for key in ("frames", "seconds", "dose", "specimen_dose"):
        values = np.asarray(open_arrays(metadata[NODE].get(key), lazy=False))
        if values.dtype.kind not in "iuf" or np.isinf(values).any() or (values < 0).any():
            continue
        if values.shape == ():
            shares[key] = float(values)
        elif values.shape == (count,):
            shares[key] = values.astype(np.float64)
    return shares


def write_exposures(
    metadata: Tree,
    held: Exposures,
    axes: Sequence[Axis],
    usual_frames: float | None = None,
    keeps_totals: bool = False,
) -> None:
    """Make the metadata's totals those of the images along `axes`. An unknown one is removed.

    `usual_frames` is the number of camera frames in a full image. By default it is the commonest.
    `keeps_totals` says that the images hold all that the totals were for, however it is shared.
    """
    if usual_frames is None:
        usual_frames = _commonest(held.frames)
    _set_count(metadata, SUMMED_FRAMES, usual_frames, least=2)
    last_frames = UNKNOWN
    if isinstance(held.frames, np.ndarray):
        last_frames = float(held.frames[-1])
    _set_count(metadata, LAST_FRACTION, last_frames, least=usual_frames + 1)

    if not keeps_totals:
        _write_totals(metadata, held)
    write_node(metadata, held, axes)


def _write_totals(metadata: Tree, held: Exposures) -> None:
    if get_number(metadata, FRAMES) is not None:
        _set_count(metadata, FRAMES, held.total(held.frames), least=0)
    rate_before = _dose_over_time(metadata)
    _set_total(metadata, SECONDS, held.total(held.seconds))
    _set_total(metadata, DOSE, held.total(held.dose))
    _set_total(metadata, SPECIMEN_DOSE, held.total(held.specimen_dose))
    rate = _dose_over_time(metadata)
    if rate and rate_before and not math.isclose(rate, rate_before, rel_tol=1e-9):
        renew_dose_rate(metadata)


def _commonest(frames: PerImage) -> float:
    if not isinstance(frames, np.ndarray):
        return frames
    values, occurrences = np.unique(frames[frames > 0], return_counts=True)
    if not len(values):
        return UNKNOWN
    if occurrences.max() == 1:  # as with two groups, of which the last is the odd one
        return float(frames[frames > 0][0])
    return float(values[occurrences.argmax()])


def _set_count(metadata: Tree, path: str, count: float, least: float) -> None:
    """Set a number of frames if it is known and at least `least`, and otherwise remove it."""
    if least <= count < math.inf:
        set_item(metadata, path, round(count))
    else:
        remove_item(metadata, path)


def _set_total(metadata: Tree, path: str, total: float) -> None:
    stated = get_number(metadata, path)
    if not math.isfinite(total):
        if stated is not None:
            remove_item(metadata, path)
    elif stated is None:
        if path == SECONDS:  # a dose would have no unit
            set_quantity(metadata, path, total, "s")
    elif not math.isclose(total, stated, rel_tol=1e-11):  # a whole file keeps its own digits
        set_item(metadata, path, total)


def _dose_over_time(metadata: Tree) -> float | None:
    dose = get_number(metadata, DOSE)
    seconds = get_number(metadata, SECONDS)
    if dose is None or not seconds:
        return None
    return dose / seconds


def remove_placeholders(metadata: Tree) -> None:
    """Remove the times and doses that a file gives as 0 or less, because it does not know them."""
    for path in (FRAME_EXPOSURE, SECONDS, DOSE, DOSE_RATE):
        value = get_number(metadata, path)
        if value is not None and value <= 0:
            remove_item(metadata, path)


def renew_dose_rate(metadata: Tree) -> None:
    """Make any dose rate agree with the dose and the time, or remove it if either is unknown."""
    if get_number(metadata, DOSE_RATE) is None:
        return
    rate = _dose_over_time(metadata)
    if rate is None:
        remove_item(metadata, DOSE_RATE)
        return
    dose_unit = get_item(metadata, f"{DOSE}_units", "e/pixel")
    time_unit = get_item(metadata, f"{SECONDS}_units", "s")
    set_quantity(metadata, DOSE_RATE, units.tidy(rate), f"{dose_unit}/{time_unit}")


def write_node(metadata: Tree, held: Exposures, axes: Sequence[Axis]) -> None:
    """Note the axes that the totals are for, and each image's share of them."""
    start = acquisition_start(metadata)
    if all(get_number(metadata, path) is None for path in TOTALS):
        if get_item(metadata, IS_UNKNOWN) is not True:
            metadata.pop(NODE, None)
        return
    node = list_axes(axes)
    if not np.isnan(held.frames).all():
        node["frames"] = held.frames
    shared_totals = (
        ("seconds", SECONDS, held.seconds),
        ("dose", DOSE, held.dose),
        ("specimen_dose", SPECIMEN_DOSE, held.specimen_dose),
    )
    for key, path, values in shared_totals:
        has_unknown_shares = get_number(metadata, path) is not None and np.isnan(values).all()
        if isinstance(values, np.ndarray) or (has_unknown_shares and held.count > 1):
            node[key] = values
    if start:
        node["start"] = start
    metadata[NODE] = node


def list_axes(axes: Sequence[Axis]) -> Tree:
    """Return some axes as the node keeps them."""
    return {
        "names": [axis.name or "" for axis in axes],
        "sizes": [axis.size for axis in axes],
        "scales": [axis.scale for axis in axes],
        "offsets": [axis.offset for axis in axes],
    }


def acquisition_start(metadata: Tree) -> float:
    """Return when, in seconds by the events' own clock, the integration time begins."""
    return get_number(metadata, START) or 0.0


def is_for_images(metadata: Tree, count: int) -> bool:
    """Tell whether the totals are for `count` images, or do not say what they are for."""
    saved_axes = read_saved_axes(metadata)
    return saved_axes is None or math.prod(shape_of(saved_axes)) == count
