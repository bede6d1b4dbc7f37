"""A small tilt series, as SerialEM leaves it: an mdoc, and a movie for each tilt in `frames`."""

from pathlib import Path

import numpy as np
from numpy.random import Generator

from ..core.registry import plugins
from ..core.signal.axes import image_axes, stack_axis
from ..core.signal.dictionary import signal_dict
from ..core.signal.output import writing
from ..core.types import Array

_SIDE = 256
_FRAMES = 24
_PIXEL_ANGSTROMS = 1.0
_ELECTRONS_PER_PIXEL_AND_FRAME = 0.125
_ANGLES = (0, 20, -20, 40, -40, 60, -60)
"""In the order of a dose-symmetric scheme."""
_BEADS = ((-70, 60, -60), (10, -50, 0), (70, 10, 50), (-40, -20, 70))
"""The x, z and y of each, in pixels from the middle."""
_BEAD_RADIUS = 24


def simulate_tilt_series(path: Path, random: Generator, sensitivity: Array) -> None:
    """Write the EER movies of four beads that are tilted about y, and their mdoc.

    `sensitivity` is that of each of the camera's pixels.
    """
    write_movie = plugins()["EER"].module.file_writer
    folder = path.with_name("frames")
    folder.mkdir(exist_ok=True)
    axes = [stack_axis(_FRAMES, 0.004), *image_axes((_SIDE, _SIDE), _PIXEL_ANGSTROMS / 10, "nm")]
    dose = _FRAMES * _ELECTRONS_PER_PIXEL_AND_FRAME / _PIXEL_ANGSTROMS**2
    lines = ["Voltage = 300", "", "[T = Simulated tilt series]"]
    for number, nominal in enumerate(_ANGLES):
        angle = round(nominal + random.normal(0, 0.01), 3)
        probability = _ELECTRONS_PER_PIXEL_AND_FRAME * _transmit(angle) * sensitivity
        events = random.random((_FRAMES, _SIDE, _SIDE), np.float32) < probability
        name = f"tilt_{number:03}_{nominal}.eer"
        write_movie(folder / name, signal_dict(events.view(np.uint8), axes, {}, {}), sidecar=False)
        lines += [
            "",
            f"[ZValue = {number}]",
            f"TiltAngle = {angle}",
            f"ExposureDose = {dose}",
            f"SubFramePath = X:\\frames\\{name}",
            f"NumSubFrames = {_FRAMES}",
            f"DateTime = 05-Mar-2024  14:{number:02}:00",
        ]
    with writing(path) as output:
        output.open().write("\r\n".join([*lines, ""]).encode())


def _transmit(degrees: float) -> Array:
    """Return the part of the beam that passes the beads at each pixel."""
    y, x = np.indices((_SIDE, _SIDE)) - _SIDE / 2
    angle = np.radians(degrees)
    thickness = np.zeros((_SIDE, _SIDE))
    for bead_x, bead_z, bead_y in _BEADS:
        projected_x = bead_x * np.cos(angle) + bead_z * np.sin(angle)
        distance = np.hypot(x - projected_x, y - bead_y) / _BEAD_RADIUS
        thickness += np.sqrt((1 - distance**2).clip(min=0))
    transmitted: Array = np.exp(-2 * thickness)
    return transmitted
