"""Calibrations in formats that can state only the size of a pixel and the spacing of slices."""

from ..core.io.errors import warn
from ..core.signal import units
from ..core.signal.axes import Axis


def is_length(axis: Axis) -> bool:
    """Tell whether the step of an axis is a known length."""
    return bool(axis.scale) and units.converts(axis.units, "nm")


def warn_of_dropped_calibration(axes: list[Axis], container: str) -> None:
    """Name the calibrated axes of an image or a scan that `container` has no place for.

    The times of a stack are not named, since no program expects them in such a file.
    """
    dropped = [axis for axis in axes[-2:] if not units.converts(axis.units, "nm")]
    if len(axes) > 3:
        dropped += axes[:-2]
    elif len(axes) == 3 and not (is_length(axes[0]) or units.converts(axes[0].units, "s")):
        dropped.append(axes[0])
    steps = [
        f"{axis.name or 'an axis'} ({axis.scale:g} {axis.units})"
        for axis in dropped
        if axis.scale and axis.units and axis.units not in units.PIXELS
    ]
    if steps:
        warn(f"{container} cannot store the calibration of {', '.join(steps)}; hspy keeps it")
