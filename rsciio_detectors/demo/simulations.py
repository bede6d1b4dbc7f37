"""Small simulated subjects for the demo, one for each family of formats."""

from pathlib import Path
from typing import Any

import numpy as np

from ..core.events.columns import take
from ..core.registry import find_plugin
from ..core.signal.axes import Axis, image_axes, stack_axis
from ..core.signal.dictionary import signal_dict
from ..core.types import Array, Tree
from ..events import write_events

_SIDE = 256
SCAN: dict[str, Any] = {
    "frame_time": "10 us",
    "navigation_shape": (64, 64),
    "scan_step": "0.025 nm",
}


def _signal(data: Array, axes: list[Axis], subject: str, quantity: str) -> Tree:
    metadata = {"General": {"title": f"Simulated {subject}"}, "Signal": {"quantity": quantity}}
    return signal_dict(data, axes, metadata, {})


def _empty_chip(subject: str) -> Tree:
    """Return the signal that gives a file of hits its size and its title."""
    return _signal(np.zeros((_SIDE, _SIDE)), image_axes((_SIDE, _SIDE)), subject, "Counts")


def _save(path: Path, signal: Tree) -> None:
    plugin = find_plugin(path)
    assert plugin is not None
    plugin.module.file_writer(path, signal)


def _sensitivity() -> Array:
    """Return how well each pixel of the movie's camera counts. Two of its columns are dead."""
    sensitivity = np.where(np.indices((_SIDE, _SIDE))[0] < _SIDE // 2, 1.0, 0.75)
    sensitivity[:, 170:172] = 0
    return sensitivity


def gain(path: Path, random: Any) -> None:
    """Write the gain reference of that camera, with its list of defects."""
    import tifffile

    defects = b"<defects><col>170-171</col></defects>"
    factors = 1 / np.where(_sensitivity() > 0, _sensitivity(), 1).astype(np.float32)
    tifffile.imwrite(
        path, factors, compression="lzw", extratags=[(65100, 7, len(defects), defects, True)]
    )


def lattice(path: Path, random: Any) -> None:
    """Write an EER movie of a hexagonal lattice."""
    y, x = np.indices((_SIDE, _SIDE)) * 2 * np.pi / 20
    waves = sum(np.cos(x * np.cos(a) + y * np.sin(a)) for a in np.radians([10, 70, 130]))
    chance = (0.01 + 0.006 * (waves + 1.5) ** 2) * _sensitivity()
    events = random.random((240, _SIDE, _SIDE), np.float32) < chance
    axes = [stack_axis(240, 1 / 240), *image_axes(events.shape, 0.012, "nm")]
    _save(path, _signal(events.astype(np.uint8), axes, "lattice", "Electrons"))


def diffraction(path: Path, random: Any) -> None:
    """Write DEEP frames of electrons that land on powder rings, each as a small puddle."""
    count, frames = 60_000, np.zeros((100, _SIDE, _SIDE), np.uint16)
    radius = random.choice([0, 42, 48, 69, 81, 106], count, p=[0.02, 0.3, 0.16, 0.18, 0.22, 0.12])
    landing = (radius + random.normal(0, 1.2, count)) * np.exp(2j * np.pi * random.random(count))
    frame, energy = random.integers(0, len(frames), count), random.gamma(3, 40, count)
    for step in (dx + 1j * dy for dy in (-1, 0, 1) for dx in (-1, 0, 1)):
        pixel = np.round(landing) + step
        share = energy * np.exp(-(np.abs(pixel - landing) ** 2))
        y, x = ((part + _SIDE // 2).astype(int) for part in (pixel.imag, pixel.real))
        np.add.at(frames, (frame, y, x), share.astype(np.uint16))
    axes = [stack_axis(len(frames), 0.001), *image_axes(frames.shape, 0.1, "1/nm")]
    _save(path, _signal(frames, axes, "powder diffraction", "Intensity"))


def tracks(path: Path, random: Any) -> None:
    """Write Timepix3 hits of straight muons, curling electrons, round alphas and small photons."""
    pieces = []
    kinds = random.choice(["muon", "electron", "alpha", "photon"], 160, p=[0.1, 0.4, 0.25, 0.25])
    for number, kind in enumerate(kinds):
        if kind in ("alpha", "photon"):
            radius, charge = (3.6, 11_000) if kind == "alpha" else (0.9, 70)
            disc = np.add.outer(np.arange(-4, 5), 1j * np.arange(-4, 5)).ravel()
            distance = np.abs(disc - complex(*random.uniform(-0.5, 0.5, 2))) / radius
            points, shares = disc[distance < 1], np.exp(-2.5 * distance[distance < 1] ** 2)
            tot = random.normal(1, 0.03) * charge * shares / shares.sum() + 10
        else:
            bends = random.normal(0, 0.22 if kind == "electron" else 0, random.integers(15, 110))
            points = np.cumsum(0.7 * np.exp(1j * (2 * np.pi * random.random() + np.cumsum(bends))))
            tot = random.gamma(6, 9, len(points))
        points, firsts = np.unique(
            np.round(points + complex(*random.integers(0, _SIDE, 2))), return_index=True
        )
        seen = (np.minimum(points.real, points.imag) >= 0) & (
            np.maximum(points.real, points.imag) < _SIDE
        )
        toa = 400_000 * (number + 1) + random.integers(0, 4, seen.sum())
        pieces.append(
            {
                "y": points.imag[seen],
                "x": points.real[seen],
                "toa": toa,
                "tot": np.ceil(tot[firsts][seen]),
            }
        )
    like = _empty_chip("particle tracks")
    write_events(path, pieces, like=like)


def crystal_scan(path: Path, random: Any) -> None:
    """Write Timepix3 hits of a probe that scans a crystal with a heavy and a light kind of atom."""
    side, dose, cell, width = SCAN["navigation_shape"][0], 200, 16, 2.2
    y, x = np.divmod(np.arange(side**2), side)
    potential, field = np.zeros(side**2), np.zeros(side**2, complex)
    for corner, charge in ((4, 1.0), (12, 0.45)):
        to_atom = sum(
            unit * ((corner - along + cell / 2) % cell - cell / 2)
            for unit, along in ((1, x), (1j, y))
        )
        own = charge * np.exp(-(np.abs(to_atom) ** 2) / (2 * width**2))
        potential, field = potential + own, field + own * to_atom
    position = np.repeat(np.arange(side**2), dose)
    # Near an atom more electrons scatter widely, and the direct beam is drawn towards it.
    scattered = random.random(len(position)) < 0.04 + 0.4 * potential[position] ** 2
    radius = np.where(
        scattered,
        40 + random.exponential(25, len(position)),
        30 * np.sqrt(random.random(len(position))),
    )
    landing = np.round(
        131
        + 124j
        + 7 * field[position]
        + radius * np.exp(2j * np.pi * random.random(len(position)))
    )
    seen = (np.minimum(landing.real, landing.imag) >= 0) & (
        np.maximum(landing.real, landing.imag) < _SIDE
    )
    hits = {
        "y": landing.imag,
        "x": landing.real,
        "toa": 400 * position + random.integers(0, 400, len(position)),  # 10 µs in steps of 25 ns
        "tot": random.integers(5, 40, len(position)),
    }
    like = _empty_chip("scan of a crystal")
    write_events(path, {name: values[seen] for name, values in hits.items()}, like=like)


def flight(path: Path, random: Any) -> None:
    """Write Timepix3 hits of three kinds of ion, and a trigger for each pulse that frees them."""
    pulses, ions, period = 200, 30_000, 4000  # times are in steps of 25 ns
    kind = random.choice(3, ions, p=[0.5, 0.3, 0.2])
    delay = random.normal(np.array([120, 240, 420])[kind], 6)
    radius = random.normal(np.array([100, 65, 30])[kind], 4)
    landing = 128 + 128j + radius * np.exp(2j * np.pi * random.random(ions))
    starts = period * np.arange(1, pulses + 1)
    hits = {
        "y": landing.imag,
        "x": landing.real,
        "toa": random.choice(starts, ions) + delay,
        "tot": random.integers(5, 40, ions),
        "overflow": np.zeros(ions),
    }
    markers = dict.fromkeys(hits, np.zeros(pulses)) | {
        "toa": starts,
        "overflow": np.full(pulses, 10),
    }
    rows = {name: np.append(markers[name], hits[name]).astype(np.int64) for name in hits}
    like = _empty_chip("ions")
    write_events(path, take(rows, np.argsort(rows["toa"], kind="stable")), like=like)


def phantom(path: Path, random: Any) -> None:
    """Write a DEN volume of ellipsoids in a shell."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in (32, 160, 160)), indexing="ij")
    volume = random.normal(0, 0.01, x.shape)
    # The centre, the half-axes and the added density of each ellipsoid.
    for cy, cx, ry, rx, density in (
        (0, 0, 0.92, 0.72, 1),
        (0, 0, 0.85, 0.65, -0.7),
        (0, -0.24, 0.38, 0.13, -0.2),
        (0, 0.24, 0.3, 0.11, -0.2),
        (-0.48, 0, 0.2, 0.22, 0.25),
        (0.6, 0.05, 0.06, 0.09, 0.45),
    ):
        volume += density * (((y - cy) / ry) ** 2 + ((x - cx) / rx) ** 2 + z**2 < 1)
    axes = [Axis("z", 32, 5.0, units="mm", navigate=True), *image_axes(x.shape, 1.0, "mm")]
    _save(path, _signal(volume.astype(np.float32), axes, "CT phantom", "Density"))


def element_map(path: Path, random: Any) -> None:
    """Write a Ripple spectrum image of copper and iron grains in aluminium."""
    seeds = random.random((40, 2)) * 96
    y, x = np.indices((96, 96))
    grain = np.hypot(y[..., None] - seeds[:, 0], x[..., None] - seeds[:, 1]).argmin(2)
    energy = 0.02 * np.arange(500)
    lines = ({1.49: 6}, {0.93: 3, 8.05: 5, 8.9: 0.7}, {0.7: 1, 6.4: 4, 7.06: 0.5, 8.05: 1.5})
    spectra = np.array(
        [
            sum(height * np.exp(-(((energy - at) / 0.09) ** 2)) for at, height in phase.items())
            for phase in lines
        ]
    )
    counts = random.poisson(spectra[grain % 3] + 0.1 * energy * np.exp(-energy / 2)).astype(
        np.uint16
    )
    axes = [Axis(name, 96, 0.25, units="µm", navigate=True) for name in "yx"]
    axes.append(Axis("Energy", 500, 0.02, units="keV", is_binned=True))
    _save(path, _signal(counts, axes, "element map", "Counts"))


FILES: dict[str, tuple[Any, list[dict[str, Any]]]] = {
    "lattice.eer": (lattice, [{"sum_frames": True}]),
    "diffraction.deep": (diffraction, [{"sum_frames": True, "counting": True}]),
    "tracks.t3pa": (tracks, [{}]),
    "phantom.den": (phantom, [{}]),
    "elements.rpl": (element_map, [{}]),
    "scan.t3p": (
        crystal_scan,
        [
            {"view": "virtual", "detector": (45, 120), "beam_center": "auto"} | SCAN,
            {"view": "center_of_mass", "detector": (0, 45), "beam_center": "auto"} | SCAN,
        ],
    ),
    "flight.t3p": (flight, []),
    "camera.gain": (gain, []),
}
"""By the name of each file: what writes it, and the options of each signal to load from it."""
