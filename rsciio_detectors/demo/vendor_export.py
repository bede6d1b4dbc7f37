"""An X-ray map as Oxford's programs export it: without a calibration, which a spectrum has."""

from pathlib import Path

import numpy as np

from ..core.signal.axes import Axis
from ..core.signal.output import writing
from ..core.types import Array


def write_export(path: Path, counts: Array, energy: Axis) -> None:
    """Write spectra of uint16 image by image as Ripple, and their sum as an EMSA file beside it."""
    height, width, channels = counts.shape
    header = {
        "WIDTH": width,
        "HEIGHT": height,
        "DEPTH": channels,
        "OFFSET": 0,
        "DATA-LENGTH": 2,
        "DATA-TYPE": ":UNSIGNED",
        "BYTE-ORDER": ":LITTLE-ENDIAN",
        "RECORD-BY": ":IMAGE",
    }
    lines = [f"(MLX::{key} {value})" for key, value in header.items()]
    with writing(path) as output:
        output.open().write("\n".join(["(", *lines, ")", ""]).encode())
        raw = output.open(path.with_suffix(".raw"))
        output.write_raw(raw, np.moveaxis(counts, -1, 0), "<u2")
    _write_emsa(path.with_suffix(".msa"), counts.sum((0, 1)), energy)


def _write_emsa(path: Path, spectrum: Array, energy: Axis) -> None:
    header = {
        "FORMAT": "EMSA/MAS Spectral Data File",
        "VERSION": "1.0",
        "TITLE": "Simulated sum spectrum",
        "NPOINTS": len(spectrum),
        "NCOLUMNS": 1,
        "XUNITS": energy.units,
        "YUNITS": "counts",
        "DATATYPE": "Y",
        "XPERCHAN": energy.scale,
        "OFFSET": energy.offset,
        "SIGNALTYPE": "EDS",
        "BEAMKV": 20.0,
        "ELEVANGLE": 35.0,
        "AZIMANGLE": 0.0,
        "SPECTRUM": "Spectral data start here",
    }
    lines = [f"#{key:12}: {value}" for key, value in header.items()]
    lines += [f"{count}," for count in spectrum]
    with writing(path) as output:
        output.open().write("\n".join([*lines, "#ENDOFDATA   :", ""]).encode())
