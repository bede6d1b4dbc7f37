"""The energy calibration: from ToT to keV, pixel by pixel."""

import base64
import math
import os
import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from ...core.io import limits
from ...core.io.errors import FormatError, is_path, warn
from ...core.io.files import DataFile
from ...core.signal.metadata import storable
from ...core.text.characters import TextFile
from ...core.text.tables import Table
from ...core.types import Array, PathLike, Tree
from .layout import Layout, read_device
from .metadata import CHIP_SIDE

_LETTERS = "abct"
_MATRIX_NAME = r"(?:.*[-_ .]|.*calib?|cal)?{}\.txt"
_CHIP_ID = re.compile(r"[A-Z]\d+-W\d+", re.IGNORECASE)


@dataclass(frozen=True)
class _Content:
    coefficients: Array
    """a, b, c and t, each as (chip, y, x) from XML, or as (y, x) from text."""
    chip_ids: tuple[str, ...] = ()
    layout: Layout | None = None


@dataclass(frozen=True)
class Calibration:
    """The files of a calibration. Each process reads them once, so a dask task stays small."""

    files: tuple[DataFile, ...]
    given: tuple[bytes, tuple[int, ...]] | None = None
    """The user's own a, b, c and t instead of files: as bytes, which can be hashed, and a shape."""

    @classmethod
    def of_numbers(cls, values: Any) -> Self:
        """Take a, b, c and t, each of which is a number or a matrix."""
        try:
            a, b, c, t = np.broadcast_arrays(*(np.asarray(each, np.float64) for each in values))
        except (TypeError, ValueError):
            cause = "four numbers or matrices of one shape"
            raise ValueError(
                f"calibration must be a file, a folder, or (a, b, c, t) as {cause}"
            ) from None
        if not a.any():
            raise ValueError("the slope a of the calibration is 0, which gives no energy")
        return cls((), (np.stack([a, b, c, t]).tobytes(), a.shape))

    @classmethod
    def open(cls, path: PathLike, chip_id: object) -> Self:
        """Read a device's XML or a folder of four matrices, for data from the chip `chip_id`."""
        stated = _CHIP_ID.match(chip_id) if isinstance(chip_id, str) else None
        chip = stated[0].upper() if stated else None
        if is_path(path):
            paths = _files_in(path, chip) if os.path.isdir(path) else [path]
            calibration = cls(tuple(map(DataFile.at, paths)))
            known = _read(calibration).chip_ids or _CHIP_ID.findall(os.path.basename(paths[0]))
        else:
            calibration, known = cls.of_numbers(path), ()
        if chip and known and chip not in map(str.upper, known):
            warn(f"the data are from chip {chip}, and the calibration is for {', '.join(known)}")
        if dead := calibration.summary()["uncalibrated_pixels"]:
            warn(f"{dead} pixels have no calibration (a = 0), so their energy is 0")
        return calibration

    @property
    def layout(self) -> Layout | None:
        """The layout of a device of several chips."""
        return _read(self).layout

    def summary(self) -> Tree:
        """Describe the calibration for the metadata."""
        a = _read(self).coefficients[0]
        names = [os.path.basename(file.path) for file in self.files]
        dead = int((~np.isfinite(a) | (a == 0)).sum())
        summary: Tree = {"files": storable(names), "uncalibrated_pixels": dead}
        if self.given:
            summary["coefficients"] = _read(self).coefficients.copy()
        return summary

    def require_shape(self, shape: tuple[int, ...], layout: Layout | None = None) -> None:
        """Refuse a calibration that does not cover data of `shape`."""
        _fitted(self, shape, layout)

    def energy(
        self, tot: Array, places: Array, shape: tuple[int, ...], layout: Layout | None = None
    ) -> Array:
        """Return the keV of ToT values at flat places of `shape`. A ToT of 0 has no energy."""
        a, b, c, t = _fitted(self, shape, layout).take(places, 0).T
        with np.errstate(all="ignore"):
            energy = (tot + a * t - b + np.sqrt((b + a * t - tot) ** 2 + 4 * a * c)) / (2 * a)
        return np.where(np.isfinite(energy) & (tot > 0), energy, 0.0)


def _files_in(folder: PathLike, chip: str | None) -> list[PathLike]:
    """Return the four matrices or the XML of a chip, in a folder that may serve several chips."""
    names = sorted(name for name in os.listdir(folder) if name[0] != ".")
    if not _matrices(names, "a"):
        devices = [name for name in names if name.lower().endswith(".xml")]
        folders = [name for name in names if os.path.isdir(os.path.join(folder, name))]
        own = _of_chip(devices, chip) or _of_chip(folders, chip)
        own = own or [name for name in devices if chip and _mentions(folder, name, chip)]
        if len(own := own or devices) == 1:
            path = os.path.join(folder, own[0])
            return _files_in(path, chip) if os.path.isdir(path) else [path]
    paths: list[PathLike] = []
    for letter in _LETTERS:
        found = _matrices(names, letter)
        if len(found := _of_chip(found, chip) or found) != 1:
            cause = f"it needs one matrix named like {letter}.txt or calib{letter}.txt"
            whose = f"for chip {chip}" if chip else "since the data do not name their chip"
            cause += f" {whose}" if len(found) > 1 else ""
            raise FormatError(folder, f"{cause}, and has {', '.join(found) or 'none'}")
        paths.append(os.path.join(folder, found[0]))
    chips = {each.upper() for path in paths for each in _CHIP_ID.findall(os.path.basename(path))}
    if len(chips) > 1:
        raise FormatError(folder, f"its four matrices are for different chips: {sorted(chips)}")
    return paths


def _matrices(names: list[str], letter: str) -> list[str]:
    return [name for name in names if re.fullmatch(_MATRIX_NAME.format(letter), name, re.I)]


def _of_chip(names: list[str], chip: str | None) -> list[str]:
    return [name for name in names if chip in _CHIP_ID.findall(name.upper())]


def _mentions(folder: PathLike, name: str, chip: str) -> bool:
    root = read_device(DataFile.at(os.path.join(folder, name)))
    return any(str(node.tag).upper() == chip for node in root.iter())


@lru_cache(maxsize=2)
def _read(calibration: Calibration) -> _Content:
    if calibration.given:
        content, shape = calibration.given
        return _Content(np.frombuffer(content).reshape(len(_LETTERS), *shape))
    if len(calibration.files) == 1:
        return _from_xml(calibration.files[0])
    matrices = []
    for file in calibration.files:
        with file.open():  # which fails if it has changed since the data were loaded
            matrices.append(Table.sniff(TextFile.at(file.path)).matrix())
        if matrices[-1].shape != matrices[0].shape:
            cause = f"it has {matrices[-1].shape} values, and matrix a has {matrices[0].shape}"
            raise FormatError(file.path, cause)
    return _Content(np.stack(matrices))


def _from_xml(file: DataFile) -> _Content:
    root = read_device(file)
    chips = [node for node in root.iter() if node.find("caliba") is not None]
    if not any((chip.findtext("caliba") or "").strip() for chip in chips):
        raise FormatError(file.path, "the XML has no calibration matrices (caliba, b, c and t)")
    limits.require_at_most(len(chips), limits.CHIPS, "the number of chips", file.path)
    matrices = []
    for letter in _LETTERS:
        for chip in chips:
            try:
                content = base64.b64decode(chip.findtext(f"calib{letter}") or "")
                matrices.append(np.frombuffer(content, "<f8").reshape(CHIP_SIDE, CHIP_SIDE))
            except ValueError:
                cause = f"calib{letter} is not {CHIP_SIDE**2} doubles in base64"
                raise FormatError(file.path, cause, f"chip {chip.tag}") from None
    layout = Layout.of_device(root, file.path) if len(chips) > 1 else None
    coefficients = np.reshape(matrices, (len(_LETTERS), -1, CHIP_SIDE, CHIP_SIDE))
    return _Content(coefficients, tuple(chip.tag for chip in chips), layout)


@lru_cache(maxsize=2)
def _fitted(calibration: Calibration, shape: tuple[int, ...], layout: Layout | None) -> Array:
    """Return a row of a, b, c and t for each pixel of `shape`."""
    content = _read(calibration)
    coefficients, layout = content.coefficients, layout or content.layout
    if coefficients.ndim == 1:
        return np.tile(coefficients, (math.prod(shape), 1))
    if coefficients.ndim == 4 and len(shape) == 2:
        if layout is not None and len(layout.chips) == coefficients.shape[1]:
            coefficients = layout.assemble(coefficients)
        elif coefficients.shape[1] == 1:
            coefficients = coefficients[:, 0]
    if coefficients.shape[1:] != shape:
        cause = f"the calibration covers {coefficients.shape[1:]} pixels, and the data have {shape}"
        raise (
            FormatError(calibration.files[0].path, cause)
            if calibration.files
            else ValueError(cause)
        )
    return np.ascontiguousarray(coefficients.reshape(len(_LETTERS), -1).T)
