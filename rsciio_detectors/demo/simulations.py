"""Small simulated subjects for the demo, one for each family of formats.

Positions in a plane are complex numbers, x + iy. All simulations draw from one generator, so a
change in the order or the number of draws changes every later file, and the figures in the docs.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ..core.events.columns import take
from ..core.registry import find_plugin
from ..core.signal.axes import Axis, image_axes, stack_axis
from ..core.signal.dictionary import signal_dict
from ..core.types import Array, Columns, Tree
from ..events import write_events
from .eels import simulate_eels_scan
from .line_scan import simulate_line_scan
from .tilts import simulate_tilt_series
from .vendor_export import write_export

_SIDE = 256
"""The width and the height of each simulated detector, in pixels."""
_SCAN_SIDE = 64
SCAN: Tree = {
    "frame_time": "10 us",
    "navigation_shape": (_SCAN_SIDE, _SCAN_SIDE),
    "scan_step": "0.025 nm",
}
"""The options that arrange the hits of `simulate_crystal_scan` as a scan."""

# A Timepix3 counts `toa` in ticks of 25 ns.
_DWELL_TICKS = 400
_TICKS_BETWEEN_PARTICLES = 400_000
_TICKS_BETWEEN_PULSES = 4000
_TRIGGER_OVERFLOW = 10
"""The value of the column ``overflow`` that marks a row as a trigger."""

_DEFECTS_TAG = 65100
_TIFF_TYPE_UNDEFINED = 7


class DemoFile(NamedTuple):
    """How the demo makes a file, and what it loads from it."""

    simulate: Callable[[Path, Generator], None]
    loads: list[Tree]
    """The options of each signal to show."""


class _Track(NamedTuple):
    """The points that a particle lights, relative to where it lands, and the ToT of each."""

    points: Array
    tot: Array


class _Crystal(NamedTuple):
    """The projected potential and the electric field at each position of the scan."""

    potential: Array
    field: Array


class _Ellipsoid(NamedTuple):
    """The centre and the half-axes, in a volume from -1 to 1, and the density that is added."""

    y: float
    x: float
    half_height: float
    half_width: float
    density: float


_PHANTOM = (
    _Ellipsoid(y=0, x=0, half_height=0.92, half_width=0.72, density=1),
    _Ellipsoid(y=0, x=0, half_height=0.85, half_width=0.65, density=-0.7),
    _Ellipsoid(y=0, x=-0.24, half_height=0.38, half_width=0.13, density=-0.2),
    _Ellipsoid(y=0, x=0.24, half_height=0.3, half_width=0.11, density=-0.2),
    _Ellipsoid(y=-0.48, x=0, half_height=0.2, half_width=0.22, density=0.25),
    _Ellipsoid(y=0.6, x=0.05, half_height=0.06, half_width=0.09, density=0.45),
)

_X_RAY_LINES = (
    {1.49: 6.0},  # aluminium
    {0.93: 3.0, 8.05: 5.0, 8.9: 0.7},  # copper
    {0.7: 1.0, 6.4: 4.0, 7.06: 0.5, 8.05: 1.5},  # iron with some copper
)
"""For each phase of the element map, the height of each line by its energy in keV."""


def _make_signal(data: Array, axes: list[Axis], subject: str, quantity: str) -> Tree:
    """Return a signal dictionary with the title "Simulated `subject`"."""
    metadata = {"General": {"title": f"Simulated {subject}"}, "Signal": {"quantity": quantity}}
    return signal_dict(data, axes, metadata, {})


def _save_signal(path: Path, signal: Tree) -> None:
    """Write a signal with the plugin that its extension names."""
    plugin = find_plugin(path)
    assert plugin is not None
    plugin.module.file_writer(path, signal)


def _save_hits(path: Path, hits: Columns | list[Columns], subject: str) -> None:
    """Write hits. An empty image gives the file its size and its title."""
    shape = (_SIDE, _SIDE)
    empty_chip = _make_signal(np.zeros(shape), image_axes(shape), subject, "Counts")
    write_events(path, hits, like=empty_chip)


def _is_on_chip(points: Array) -> Array:
    x_is_inside = (points.real >= 0) & (points.real < _SIDE)
    y_is_inside = (points.imag >= 0) & (points.imag < _SIDE)
    return x_is_inside & y_is_inside


def _draw_directions(random: Generator, count: int) -> Array:
    """Return `count` random points on the unit circle."""
    directions: Array = np.exp(2j * np.pi * random.random(count))
    return directions


def _make_sensitivity() -> Array:
    """Return how well each pixel of the movie's camera counts. Two of its columns are dead."""
    sensitivity = np.ones((_SIDE, _SIDE))
    sensitivity[_SIDE // 2 :] = 0.75
    sensitivity[:, 170:172] = 0
    return sensitivity


def simulate_gain(path: Path, random: Generator) -> None:
    """Write the gain reference of the movie's camera, with its list of defects."""
    import tifffile

    sensitivity = _make_sensitivity().astype(np.float32)
    sensitivity[sensitivity == 0] = 1  # dead pixels are listed as defects instead
    defects = b"<defects><col>170-171</col></defects>"
    first_page_only = True
    tag = (_DEFECTS_TAG, _TIFF_TYPE_UNDEFINED, len(defects), defects, first_page_only)
    tifffile.imwrite(path, 1 / sensitivity, compression="lzw", extratags=[tag])


def simulate_lattice(path: Path, random: Generator) -> None:
    """Write an EER movie of a hexagonal lattice, which lasts one second."""
    frame_count = 240
    period_pixels = 20
    y, x = np.indices((_SIDE, _SIDE)) * 2 * np.pi / period_pixels
    angles = np.radians([10, 70, 130])
    waves = sum(np.cos(x * np.cos(angle) + y * np.sin(angle)) for angle in angles)
    probability = (0.01 + 0.006 * (waves + 1.5) ** 2) * _make_sensitivity()
    events = random.random((frame_count, _SIDE, _SIDE), np.float32) < probability
    axes = [stack_axis(frame_count, period=1 / frame_count), *image_axes(events.shape, 0.012, "nm")]
    _save_signal(path, _make_signal(events.astype(np.uint8), axes, "lattice", "Electrons"))


def simulate_diffraction(path: Path, random: Generator) -> None:
    """Write DEEP frames of electrons that land on powder rings, each as a 3 × 3 puddle."""
    electrons = 60_000
    frames = np.zeros((100, _SIDE, _SIDE), np.uint16)
    ring_radii = [0, 42, 48, 69, 81, 106]
    ring_shares = [0.02, 0.3, 0.16, 0.18, 0.22, 0.12]
    ring_radius = random.choice(ring_radii, electrons, p=ring_shares)
    radius = ring_radius + random.normal(0, 1.2, electrons)
    landing = radius * _draw_directions(random, electrons)
    frame = random.integers(0, len(frames), electrons)
    energy = random.gamma(3, 40, electrons)
    for dy in (-1, 0, 1):
        for dx in (-1, 0, 1):
            pixel = np.round(landing) + complex(dx, dy)
            deposit = energy * np.exp(-(np.abs(pixel - landing) ** 2))
            y = (pixel.imag + _SIDE // 2).astype(int)
            x = (pixel.real + _SIDE // 2).astype(int)
            np.add.at(frames, (frame, y, x), deposit.astype(np.uint16))
    axes = [stack_axis(len(frames), period=0.001), *image_axes(frames.shape, 0.1, "1/nm")]
    _save_signal(path, _make_signal(frames, axes, "powder diffraction", "Intensity"))


def simulate_tracks(path: Path, random: Generator) -> None:
    """Write Timepix3 hits of straight muons, curling electrons, round alphas and small photons."""
    particles = []
    kinds = random.choice(["muon", "electron", "alpha", "photon"], 160, p=[0.1, 0.4, 0.25, 0.25])
    for number, kind in enumerate(kinds, start=1):
        if kind == "alpha":
            track = _draw_round_track(random, radius=3.6, charge=11_000)
        elif kind == "photon":
            track = _draw_round_track(random, radius=0.9, charge=70)
        elif kind == "electron":
            track = _draw_long_track(random, bend_radians=0.22)
        else:
            track = _draw_long_track(random, bend_radians=0)
        landing = complex(*random.integers(0, _SIDE, 2))
        # A pixel that several points fall into is hit once, with the ToT of the first.
        pixels, first_points = np.unique(np.round(track.points + landing), return_index=True)
        tot = np.ceil(track.tot[first_points])
        seen = _is_on_chip(pixels)
        toa = _TICKS_BETWEEN_PARTICLES * number + random.integers(0, 4, seen.sum())
        hits = {"y": pixels.imag[seen], "x": pixels.real[seen], "toa": toa, "tot": tot[seen]}
        particles.append(hits)
    _save_hits(path, particles, "particle tracks")


def _draw_round_track(random: Generator, radius: float, charge: float) -> _Track:
    """Return a disc of `radius` pixels, over which about `charge` is spread as a Gaussian."""
    steps = np.arange(-4, 5)
    square = np.add.outer(steps, 1j * steps).ravel()
    centre = complex(*random.uniform(-0.5, 0.5, 2))
    distance = np.abs(square - centre) / radius
    inside = distance < 1
    shares = np.exp(-2.5 * distance[inside] ** 2)
    tot = random.normal(1, 0.03) * charge * shares / shares.sum() + 10
    return _Track(square[inside], tot)


def _draw_long_track(random: Generator, bend_radians: float) -> _Track:
    """Return a random walk whose direction changes by about `bend_radians` at each step."""
    step_pixels = 0.7
    steps = random.integers(15, 110)
    bends = random.normal(0, bend_radians, steps)
    angles = 2 * np.pi * random.random() + np.cumsum(bends)
    points = np.cumsum(step_pixels * np.exp(1j * angles))
    tot = random.gamma(6, 9, len(points))
    return _Track(points, tot)


def simulate_crystal_scan(path: Path, random: Generator) -> None:
    """Write Timepix3 hits of a probe that scans a crystal with a heavy and a light kind of atom."""
    electrons_per_position = 200
    beam_centre = 131 + 124j
    beam_radius = 30
    crystal = _make_crystal()
    position = np.repeat(np.arange(_SCAN_SIDE**2), electrons_per_position)
    electrons = len(position)

    # Near an atom more electrons scatter widely, and the direct beam is drawn towards it.
    is_scattered = random.random(electrons) < 0.04 + 0.4 * crystal.potential[position] ** 2
    deflection = 7 * crystal.field[position]
    scattered_radius = 40 + random.exponential(25, electrons)
    direct_radius = beam_radius * np.sqrt(random.random(electrons))  # uniform over the disc
    radius = np.where(is_scattered, scattered_radius, direct_radius)
    landing = np.round(beam_centre + deflection + radius * _draw_directions(random, electrons))

    toa = _DWELL_TICKS * position + random.integers(0, _DWELL_TICKS, electrons)
    tot = random.integers(5, 40, electrons)
    hits = {"y": landing.imag, "x": landing.real, "toa": toa, "tot": tot}
    seen = _is_on_chip(landing)
    _save_hits(path, {name: values[seen] for name, values in hits.items()}, "scan of a crystal")


def _make_crystal() -> _Crystal:
    """Return a square lattice with two Gaussian atoms on the diagonal of each unit cell."""
    # Lengths are in steps of the scan.
    cell = 16
    atom_width = 2.2
    charge_by_site = {4: 1.0, 12: 0.45}
    y, x = np.divmod(np.arange(_SCAN_SIDE**2), _SCAN_SIDE)
    potential = np.zeros(_SCAN_SIDE**2)
    field = np.zeros(_SCAN_SIDE**2, complex)
    for site, charge in charge_by_site.items():
        # The way to the nearest atom of this kind, which may be in the next cell.
        dx = (site - x + cell / 2) % cell - cell / 2
        dy = (site - y + cell / 2) % cell - cell / 2
        to_atom = dx + 1j * dy
        atom_potential = charge * np.exp(-(np.abs(to_atom) ** 2) / (2 * atom_width**2))
        potential += atom_potential
        field += atom_potential * to_atom
    return _Crystal(potential, field)


def simulate_time_of_flight(path: Path, random: Generator) -> None:
    """Write Timepix3 hits of three kinds of ion, and a trigger for each pulse that frees them."""
    pulses = 200
    ions = 30_000
    flight_ticks = np.array([120, 240, 420])
    ring_radii = np.array([100, 65, 30])
    centre = 128 + 128j
    kind = random.choice(3, ions, p=[0.5, 0.3, 0.2])
    delay = random.normal(flight_ticks[kind], 6)
    radius = random.normal(ring_radii[kind], 4)
    landing = centre + radius * _draw_directions(random, ions)
    pulse_toa = _TICKS_BETWEEN_PULSES * np.arange(1, pulses + 1)
    hits = {
        "y": landing.imag,
        "x": landing.real,
        "toa": random.choice(pulse_toa, ions) + delay,
        "tot": random.integers(5, 40, ions),
        "overflow": np.zeros(ions),
    }
    triggers: Columns = dict.fromkeys(hits, np.zeros(pulses))
    triggers["toa"] = pulse_toa
    triggers["overflow"] = np.full(pulses, _TRIGGER_OVERFLOW)
    rows = {name: np.append(triggers[name], hits[name]).astype(np.int64) for name in hits}
    by_time = np.argsort(rows["toa"], kind="stable")
    _save_hits(path, take(rows, by_time), "ions")


def simulate_phantom(path: Path, random: Generator) -> None:
    """Write a DEN volume of ellipsoids in a shell."""
    slices = 32
    across = np.linspace(-1, 1, 160)
    z, y, x = np.meshgrid(np.linspace(-1, 1, slices), across, across, indexing="ij")
    volume = random.normal(0, 0.01, x.shape)
    for ellipsoid in _PHANTOM:
        scaled_y = (y - ellipsoid.y) / ellipsoid.half_height
        scaled_x = (x - ellipsoid.x) / ellipsoid.half_width
        inside = scaled_y**2 + scaled_x**2 + z**2 < 1
        volume += ellipsoid.density * inside
    axes = [Axis("z", slices, 5.0, units="mm", navigate=True), *image_axes(x.shape, 1.0, "mm")]
    _save_signal(path, _make_signal(volume.astype(np.float32), axes, "CT phantom", "Density"))


def simulate_element_map(path: Path, random: Generator) -> None:
    """Write a Ripple spectrum image of copper and iron grains in aluminium, and its export."""
    side = 96
    grains = 40
    channels = 500
    channel_kev = 0.02
    zero_kev = -0.2
    line_width_kev = 0.09

    # Each pixel belongs to the grain whose seed is nearest.
    seed_y, seed_x = (random.random((grains, 2)) * side).T
    y, x = np.indices((side, side))
    grain = np.hypot(y[..., None] - seed_y, x[..., None] - seed_x).argmin(axis=2)
    phase = grain % len(_X_RAY_LINES)

    energy = zero_kev + channel_kev * np.arange(channels)
    spectra = np.zeros((len(_X_RAY_LINES), channels))
    for spectrum, lines in zip(spectra, _X_RAY_LINES, strict=True):
        for line_kev, height in lines.items():
            spectrum += height * np.exp(-(((energy - line_kev) / line_width_kev) ** 2))
    bremsstrahlung = 0.1 * energy.clip(min=0) * np.exp(-energy / 2)
    zero_peak = np.exp(-((2 * energy / line_width_kev) ** 2))  # the detector's own noise
    counts = random.poisson(spectra[phase] + bremsstrahlung + zero_peak).astype(np.uint16)

    axes = [Axis(name, side, 0.25, units="µm", navigate=True) for name in "yx"]
    axes.append(Axis("Energy", channels, channel_kev, zero_kev, "keV", is_binned=True))
    _save_signal(path, _make_signal(counts, axes, "element map", "Counts"))
    write_export(path.with_name("simulated_export.rpl"), counts, axes[-1])


FILES = {
    "lattice.eer": DemoFile(simulate_lattice, loads=[{"sum_frames": True}]),
    "diffraction.deep": DemoFile(
        simulate_diffraction, loads=[{"sum_frames": True, "counting": True}]
    ),
    "tracks.t3pa": DemoFile(simulate_tracks, loads=[{}]),
    "phantom.den": DemoFile(simulate_phantom, loads=[{}]),
    "elements.rpl": DemoFile(simulate_element_map, loads=[{}]),
    "scan.t3p": DemoFile(
        simulate_crystal_scan,
        loads=[
            {"view": "virtual", "detector": (45, 120), "beam_center": "auto"} | SCAN,
            {"view": "center_of_mass", "detector": (0, 45), "beam_center": "auto"} | SCAN,
        ],
    ),
    "flight.t3p": DemoFile(simulate_time_of_flight, loads=[]),
    "camera.gain": DemoFile(simulate_gain, loads=[]),
    "tilts.mdoc": DemoFile(
        partial(simulate_tilt_series, sensitivity=_make_sensitivity()), loads=[]
    ),
    "lines.tpx3": DemoFile(simulate_line_scan, loads=[]),
    "eels.t3p": DemoFile(simulate_eels_scan, loads=[]),
}
"""The demo's files by name, in the order in which they are simulated."""
