"""The energy calibration: from ToT to keV, pixel by pixel.

Each pixel has the coefficients a, b, c and t of its curve, ToT = a E + b - c / (E - t).
"""

import base64
import math
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import ArrayLike

from ...core.io import limits
from ...core.io.errors import FormatError, OptionError, warn
from ...core.io.files import DataFile
from ...core.signal.metadata import make_storable
from ...core.text.characters import TextFile
from ...core.text.tables import Table
from ...core.types import Array, PathLike, Tree
from .layout import Layout, read_device
from .metadata import CHIP_SIDE

_OPTION = "calibration"
_LETTERS = "abct"
_MATRIX_NAME = r"(?:.*[-_ .]|.*calib?|cal)?{}\.txt"
_CHIP_ID = re.compile(r"[A-Z]\d+-W\d+", re.IGNORECASE)


@dataclass(frozen=True)
class _Content:
    """What a calibration holds, once it is read."""

    coefficients: Array
    """a, b, c and t, each as (chip, y, x) from XML, as (y, x) from text, or as the user gave it."""
    chip_ids: tuple[str, ...] = ()
    layout: Layout | None = None


class _GivenCoefficients(NamedTuple):
    """The user's own a, b, c and t: as bytes, which can be hashed, and the shape of each."""

    content: bytes
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Calibration:
    """The files of a calibration. Each process reads them once, so a dask task stays small."""

    files: tuple[DataFile, ...]
    given: _GivenCoefficients | None = None
    """Numbers instead of files."""

    @classmethod
    def from_numbers(cls, values: Iterable[ArrayLike]) -> Self:
        """Return the calibration with a, b, c and t, each of which is a number or a matrix."""
        try:
            arrays = [np.asarray(value, np.float64) for value in values]
            a, b, c, t = np.broadcast_arrays(*arrays)
        except (TypeError, ValueError):
            cause = (
                "calibration must be a file, a folder, or (a, b, c, t) as "
                "four numbers or matrices of one shape"
            )
            raise OptionError(_OPTION, cause) from None
        if any(np.isnan(array).all() for array in arrays):  # which is also what None becomes
            raise OptionError(_OPTION, "calibration needs a number for each of a, b, c and t")
        if not a.any():
            raise OptionError(_OPTION, "the slope a of the calibration is 0, which gives no energy")
        content = np.stack([a, b, c, t]).tobytes()
        return cls(files=(), given=_GivenCoefficients(content, a.shape))

    @classmethod
    def open(cls, path: PathLike | Iterable[ArrayLike], chip_id: object) -> Self:
        """Read a device's XML, a folder of four matrices, or the numbers (a, b, c, t).

        `chip_id` is what the data say of their chip. It picks among the files of a folder, and a
        calibration of another chip is warned of.
        """
        chip = _parse_chip_id(chip_id)
        calibrated_chips: Sequence[str] = ()
        if isinstance(path, str | os.PathLike):
            paths = _find_files(path, chip)
            calibration = cls(tuple(map(DataFile.at, paths)))
            calibrated_chips = _read_content(calibration).chip_ids
            if not calibrated_chips:
                calibrated_chips = _CHIP_ID.findall(os.path.basename(paths[0]))
        else:
            calibration = cls.from_numbers(path)
        if chip and calibrated_chips and chip not in map(str.upper, calibrated_chips):
            others = ", ".join(calibrated_chips)
            warn(f"the data are from chip {chip}, but the calibration is for {others}")
        if uncalibrated := calibration.summary()["uncalibrated_pixels"]:
            warn(f"{uncalibrated} pixels have no calibration (a = 0), so their energy is 0")
        return calibration

    @property
    def layout(self) -> Layout | None:
        """The layout of a device of several chips."""
        return _read_content(self).layout

    @property
    def coefficients(self) -> Array:
        """The numbers or the matrices a, b, c and t."""
        return _read_content(self).coefficients

    def summary(self) -> Tree:
        """Describe the calibration for the metadata."""
        coefficients = _read_content(self).coefficients
        a = coefficients[0]
        is_uncalibrated = ~np.isfinite(a) | (a == 0)
        names = [os.path.basename(file.path) for file in self.files]
        summary: Tree = {
            "files": make_storable(names),
            "uncalibrated_pixels": int(is_uncalibrated.sum()),
        }
        if self.given:
            summary["coefficients"] = coefficients.copy()
        return summary

    def require_shape(self, shape: tuple[int, ...], layout: Layout | None = None) -> None:
        """Refuse a calibration that does not cover data of `shape`."""
        _tabulate_coefficients(self, shape, layout)

    def energy(
        self, tot: Array, places: Array, shape: tuple[int, ...], layout: Layout | None = None
    ) -> Array:
        """Return the keV of ToT values at flat places of `shape`. A ToT of 0 has no energy."""
        table = _tabulate_coefficients(self, shape, layout)
        a, b, c, t = table.take(places, axis=0).T
        # The curve is a quadratic equation in the energy, of which this is the larger root.
        with np.errstate(all="ignore"):
            energy = (tot + a * t - b + np.sqrt((b + a * t - tot) ** 2 + 4 * a * c)) / (2 * a)
        return np.where(np.isfinite(energy) & (tot > 0), energy, 0.0)


def _parse_chip_id(stated: object) -> str | None:
    """Return the id, such as ``H09-W0060``, with which a text begins. Otherwise return None."""
    if isinstance(stated, str) and (match := _CHIP_ID.match(stated)):
        return match.group().upper()
    return None


def _find_files(path: PathLike, chip: str | None) -> list[PathLike]:
    """Return a file itself, or a chip's XML or four matrices in a folder that may serve several."""
    if not os.path.isdir(path):
        return [path]
    names = sorted(name for name in os.listdir(path) if not name.startswith("."))
    if not _select_matrices(names, "a"):
        candidates = _find_xml_or_subfolder(path, names, chip)
        if len(candidates) == 1:
            return _find_files(os.path.join(path, candidates[0]), chip)

    matrices = [_choose_matrix(path, names, letter, chip) for letter in _LETTERS]
    chips = {chip_id.upper() for name in matrices for chip_id in _CHIP_ID.findall(name)}
    if len(chips) > 1:
        cause = f"its four matrices are for different chips: {sorted(chips)}"
        raise OptionError(_OPTION, cause, path)
    return [os.path.join(path, name) for name in matrices]


def _find_xml_or_subfolder(folder: PathLike, names: list[str], chip: str | None) -> list[str]:
    """Return those names in a folder that are most likely to hold a chip's calibration."""
    xml_files = [name for name in names if name.lower().endswith(".xml")]
    subfolders = [name for name in names if os.path.isdir(os.path.join(folder, name))]
    found = _select_by_chip(xml_files, chip) or _select_by_chip(subfolders, chip)
    if chip and not found:
        found = [name for name in xml_files if _mentions_chip(os.path.join(folder, name), chip)]
    return found or xml_files


def _choose_matrix(folder: PathLike, names: list[str], letter: str, chip: str | None) -> str:
    """Return the name of the one matrix of a coefficient, and refuse a folder with more or none."""
    matrices = _select_matrices(names, letter)
    matrices = _select_by_chip(matrices, chip) or matrices
    if len(matrices) == 1:
        return matrices[0]
    cause = f"it needs one matrix named like {letter}.txt or calib{letter}.txt"
    if not matrices:
        cause += ", and has none"
    elif chip:
        cause += f" for chip {chip}, and has {', '.join(matrices)}"
    else:
        cause += f" since the data do not name their chip, and has {', '.join(matrices)}"
    raise OptionError(_OPTION, cause, folder)


def _select_matrices(names: list[str], letter: str) -> list[str]:
    """Return the file names that fit the matrix of one coefficient."""
    pattern = _MATRIX_NAME.format(letter)
    return [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]


def _select_by_chip(names: list[str], chip: str | None) -> list[str]:
    """Return the file names that contain a chip's id."""
    return [name for name in names if chip in _CHIP_ID.findall(name.upper())]


def _mentions_chip(path: PathLike, chip: str) -> bool:
    """Tell whether a device's XML has an element that is named after a chip."""
    root = read_device(DataFile.at(path))
    return any(str(node.tag).upper() == chip for node in root.iter())


@lru_cache(maxsize=2)
def _read_content(calibration: Calibration) -> _Content:
    """Return the coefficients, from the user's numbers, one XML file or four text files."""
    if calibration.given:
        values = np.frombuffer(calibration.given.content)
        return _Content(values.reshape(len(_LETTERS), *calibration.given.shape))
    if len(calibration.files) == 1:
        return _read_xml(calibration.files[0])
    matrices: list[Array] = []
    for file in calibration.files:
        with file.open():  # which fails if it has changed since the data were loaded
            matrix = Table.sniff(TextFile.at(file.path)).matrix()
        if matrices and matrix.shape != matrices[0].shape:
            cause = f"it has {matrix.shape} values, and matrix a has {matrices[0].shape}"
            raise OptionError(_OPTION, cause, file.path)
        matrices.append(matrix)
    return _Content(np.stack(matrices))


def _read_xml(file: DataFile) -> _Content:
    """Return the coefficients and the id of each chip in a device's XML, and their layout."""
    root = read_device(file)
    chips = [node for node in root.iter() if node.find("caliba") is not None]
    if not any(chip.findtext("caliba", default="").strip() for chip in chips):
        cause = "the XML has no calibration matrices (caliba, b, c and t)"
        raise OptionError(_OPTION, cause, file.path)
    limits.require_at_most(len(chips), limits.CHIPS, "the number of chips", file.path)
    matrices = []
    for letter in _LETTERS:
        matrices.append([_decode_matrix(chip, letter, file.path) for chip in chips])
    layout = Layout.from_device(root, file.path) if len(chips) > 1 else None
    chip_ids = tuple(chip.tag for chip in chips)
    return _Content(np.array(matrices), chip_ids, layout)


def _decode_matrix(chip: Element, letter: str, path: PathLike) -> Array:
    """Return one coefficient of a chip's element as (y, x)."""
    try:
        content = base64.b64decode(chip.findtext(f"calib{letter}", default=""))
        return np.frombuffer(content, "<f8").reshape(CHIP_SIDE, CHIP_SIDE)
    except ValueError:
        cause = f"calib{letter} is not {CHIP_SIDE**2} doubles in base64"
        raise FormatError(path, cause, f"chip {chip.tag}") from None


@lru_cache(maxsize=2)
def _tabulate_coefficients(
    calibration: Calibration, shape: tuple[int, ...], layout: Layout | None
) -> Array:
    """Return a row of a, b, c and t for each pixel of `shape`."""
    content = _read_content(calibration)
    coefficients = content.coefficients
    layout = layout or content.layout
    if coefficients.ndim == 1:  # one curve for all pixels
        return np.tile(coefficients, (math.prod(shape), 1))
    if coefficients.ndim == 4 and len(shape) == 2:  # matrices by chip, for one image
        chip_count = coefficients.shape[1]
        if layout is not None and len(layout.chips) == chip_count:
            coefficients = layout.assemble(coefficients)
        elif chip_count == 1:
            coefficients = coefficients[:, 0]
    elif layout is not None:
        coefficients = layout.insert_gaps(coefficients)
    if coefficients.shape[1:] != shape:
        cause = f"the calibration covers {coefficients.shape[1:]} pixels, but the data have {shape}"
        path = calibration.files[0].path if calibration.files else ""
        raise OptionError(_OPTION, cause, path)
    return np.ascontiguousarray(coefficients.reshape(len(_LETTERS), -1).T)
