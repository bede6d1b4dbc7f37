"""The axis of tilts and the metadata of a series."""

import math
import os
from dataclasses import replace

import numpy as np

from ..core.describe.history import add_history
from ..core.signal import units
from ..core.signal.exposures import SPECIMEN_DOSE
from ..core.signal.metadata import (
    DETECTOR,
    from_format,
    get_item,
    get_number,
    is_number,
    make_general_metadata,
    make_storable,
    set_item,
    set_quantity,
    table,
)
from ..core.signal.tilts import ANGLES, AXIS_NAME, PRIOR_DOSES
from ..core.text.mdoc import split_stage_position
from ..core.types import Tree
from .movies import SummedMovie
from .series import Series, Tilt

_PLUGIN = "TiltSeries"
_DOSE_UNIT = "e/Å^2"
_OF_THE_CAMERA = ("model", "name", "serial_number", "gain_reference", "orientation", "defects")
"""The items of the detector that the movies share. Their counts and times are each their own."""
_EVEN_DEGREES = 1e-9


def describe_tilt_axis(series: Series) -> Tree:
    """Return the axis of the angles, which is uniform only if they are evenly spaced."""
    angles = np.array([tilt.angle for tilt in series.tilts])
    axis: Tree = {"name": AXIS_NAME, "units": "deg", "navigate": True, "size": len(angles)}
    step = 1.0
    if len(angles) > 1:
        step = units.tidy(float(angles[-1] - angles[0]) / (len(angles) - 1), 12)
    evenly_spaced = angles[0] + step * np.arange(len(angles))
    if step and np.abs(angles - evenly_spaced).max() < _EVEN_DEGREES:
        return axis | {"scale": step, "offset": float(angles[0])}
    return axis | {"axis": angles}


def build_metadata(series: Series, movies: list[SummedMovie | None]) -> Tree:
    """Return the metadata of a series, given the movie of each tilt or None for a lost one."""
    first = next(filter(None, movies))
    starts = [tilt.section.start for tilt in series.tilts]
    quantity = get_item(first.metadata, "Signal.quantity")
    metadata = make_general_metadata(series.path, quantity, min(filter(None, starts), default=None))
    for key in _OF_THE_CAMERA:
        value = get_item(first.metadata, f"{DETECTOR}.{key}")
        if value is not None:
            set_item(metadata, f"{DETECTOR}.{key}", value)
    lost = [k for k, movie in enumerate(movies) if movie is None]
    if lost:
        set_item(metadata, f"{DETECTOR}.lost_frames", np.array(lost))

    _describe_microscope(metadata, series)
    doses = np.array(list(map(_find_loaded_dose, series.tilts, movies)))
    if (doses > 0).any():
        set_quantity(metadata, SPECIMEN_DOSE, doses, _DOSE_UNIT)
    prior_doses = series.list_prior_doses()
    if prior_doses is not None:
        set_quantity(metadata, PRIOR_DOSES, prior_doses, _DOSE_UNIT)
    if first.plan:
        load = first.plan.load
        options = {name: value for name, value in load.options.items() if name != "sum_frames"}
        add_history(metadata, replace(load, filename=series.path, options=options))
    return metadata


def _describe_microscope(metadata: Tree, series: Series) -> None:
    """Add each mapped item as one number if all tilts share it, and otherwise as an array."""
    per_tilt = [from_format(_PLUGIN, _list_numbers(series, tilt)) for tilt in series.tilts]
    for row in table(_PLUGIN):
        path = row["path"]
        values = np.array([get_item(each, path, math.nan) for each in per_tilt], np.float64)
        if np.isnan(values).all():
            continue
        if path != ANGLES and (values == values[0]).all():
            set_item(metadata, path, float(values[0]))
        else:
            set_item(metadata, path, values)
        if "unit" in row:
            set_item(metadata, f"{path}_units", row["unit"])


def _list_numbers(series: Series, tilt: Tilt) -> Tree:
    """Return the numbers that hold for a tilt, by the keys of the specification."""
    items = split_stage_position(series.content.header.items | tilt.section.items)
    return {key: value for key, value in items.items() if is_number(value)}


def _find_loaded_dose(tilt: Tilt, movie: SummedMovie | None) -> float:
    """Return the e/Å² on the specimen during the frames that a tilt's image holds, or NaN."""
    if movie is None:
        return 0.0
    if math.isfinite(movie.share) and math.isfinite(tilt.dose):
        return units.tidy(tilt.dose * movie.share)
    return get_number(movie.metadata, SPECIMEN_DOSE) or math.nan


def build_original_metadata(series: Series, movies: list[SummedMovie | None]) -> Tree:
    """Return the whole mdoc, and under each tilt's number what its movie says."""
    of_movies = {}
    for number, (tilt, movie) in enumerate(zip(series.tilts, movies, strict=True)):
        node: Tree = {
            "file": os.path.basename(tilt.path or tilt.name),
            "ZValue": tilt.section.label,
        }
        if movie is not None:
            # A movie's copy of this mdoc would be repeated for every tilt.
            node |= {key: item for key, item in movie.original_metadata.items() if key != "mdoc"}
        of_movies[str(number)] = node
    return {_PLUGIN: make_storable({"mdoc": series.content.as_tree(), "movies": of_movies})}
