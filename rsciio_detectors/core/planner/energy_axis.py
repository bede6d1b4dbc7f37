"""The option ``energy_axis``: two quantities, or a spectrum that has the calibration."""

import math
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from ..io.errors import OptionError, unusable_option, warn
from ..io.files import DataFile, extension_of
from ..options.kinds import EnergyAxis
from ..plan.plan import Setup
from ..registry import find_rosettasciio_plugins
from ..signal import units
from ..signal.axes import Axis, Role
from ..signal.dictionary import dictionary_of
from ..signal.metadata import get_item, get_number, make_storable, merge_trees, set_item
from ..signal.microscope import MICROSCOPES
from ..text import characters
from ..types import HyperSpySignal, PathLike, Tree

_OPTION = "energy_axis"
_WHAT_FITS = (
    "give a spectrum that RosettaSciIO reads, such as .spx, .bcf or .msa, or else the width of a "
    "channel and the energy of channel 0, as in ('10 eV', '-200 eV')"
)
_SETTINGS = (
    "beam_energy",
    "convergence_angle",
    "Stage.tilt_alpha",
    "Stage.tilt_beta",
    "Detector.EDS.azimuth_angle",
    "Detector.EDS.elevation_angle",
    "Detector.EDS.energy_resolution_MnKa",
    "Detector.EELS.collection_angle",
)
"""What a map shares with a spectrum that was taken with it. Its live time is another."""
_MOST_KEV_OF_AN_SEM = 30
_EMSA_START = re.compile(r"\s*#FORMAT", re.IGNORECASE)
_EMSA_START_BYTES = 64
_LOOSE_UNIT = re.compile(r"\b(?P<kilo>k?)ev\b", re.IGNORECASE)
"""As programs spell it, such as KEV or "Energy (EV)"."""


@dataclass(frozen=True)
class EnergyCalibration:
    """The energies of the channels, and what else the spectrum that gave them states."""

    width: float
    zero: float
    """The energy of channel 0."""
    unit: str
    channel_count: int | None = None
    name: str | None = None
    signal_type: str | None = None
    settings: Tree = field(default_factory=dict)
    """The items of the microscope's node."""
    sample: Tree = field(default_factory=dict)

    def calibrate(self, channels: Axis) -> Axis:
        """Return the axis of some channels with these energies."""
        if self.channel_count not in (None, channels.size):
            warn(
                f"the spectrum in energy_axis has {self.channel_count} channels, but the data "
                f"have {channels.size}; if they were cropped or binned, its channel width of "
                f"{self.width:g} {self.unit} or its offset is wrong for them"
            )
        name = self.name or "Energy"
        if not self.name and units.converts(channels.units, "eV"):
            name = channels.name or name
        calibrated = replace(channels.calibrate(self.width, self.unit), offset=self.zero)
        return replace(calibrated, name=name, is_binned=True, role=Role.ENERGY)

    def add_to_setup(self, setup: Setup, stated: Tree) -> Setup:
        """Return a setup with what the spectrum says of a measurement whose file has `stated`."""
        beam_energy = self.settings.get("beam_energy")
        stated = merge_trees(stated, setup.metadata)
        for microscope in MICROSCOPES:
            own = get_number(stated, f"{microscope}.beam_energy")
            if own and beam_energy and not math.isclose(own, beam_energy, rel_tol=1e-3):
                warn(
                    f"the file states a beam energy of {own:g} keV, which is replaced by the "
                    f"{beam_energy:g} keV of the spectrum in energy_axis"
                )
        metadata = {}
        if self.sample:
            metadata["Sample"] = self.sample
        if self.signal_type:
            metadata["Signal"] = {"signal_type": self.signal_type}
        return replace(
            setup,
            metadata=merge_trees(setup.metadata, metadata),
            microscope=merge_trees(setup.microscope or {}, self.settings),
        )


def read_energy_axis(given: EnergyAxis) -> EnergyCalibration:
    """Return the calibration that the option stands for, or raise `OptionError`."""
    if isinstance(given, tuple):
        width, zero = given
        value, unit = units.split(width, _OPTION, "eV")
        return EnergyCalibration(value, units.magnitude(zero, unit, _OPTION, positive=False), unit)
    if isinstance(given, HyperSpySignal):
        signals = [dictionary_of(given)]
    else:
        signals = _read_signals(given)

    found = [each for each in map(_find_calibration, signals) if each]
    if not found:
        cause = f"energy_axis has no spectrum with evenly spaced, calibrated energies; {_WHAT_FITS}"
        raise unusable_option(_OPTION, given, cause)
    if len({(each.width, each.zero, each.unit) for each in found}) > 1:
        cause = "energy_axis has spectra with different axes; load the file, and give one of them"
        raise unusable_option(_OPTION, given, cause)
    return found[0]


def _read_signals(path: PathLike) -> list[Tree]:
    """Return the signals of a file. ``hs.load`` would add eXSpy's defaults to their metadata."""
    if not os.path.exists(path):
        raise OptionError(_OPTION, f"energy_axis names no existing file; {_WHAT_FITS}", path)
    extension = "msa" if _is_emsa(path) else extension_of(path)
    reason = "no reader has its extension"
    for plugin in find_rosettasciio_plugins(extension):
        try:
            return list(map(_apply_mapping, _call_reader(plugin["api"], os.fspath(path))))
        except Exception as error:  # each reader has errors of its own
            reason = f"the {plugin['name']} reader failed with {error!r}"
    raise OptionError(_OPTION, f"energy_axis cannot be read, since {reason}; {_WHAT_FITS}", path)


def _is_emsa(path: PathLike) -> bool:
    """Tell an EMSA file by its first word, since Oxford's programs also export them as .txt."""
    if not os.path.isfile(path):
        return False
    start = DataFile.at(path).read(0, _EMSA_START_BYTES)
    return bool(_EMSA_START.match(characters.decode(start)))


def _call_reader(api: str, path: str) -> list[Tree]:
    reader: Any = import_module(api).file_reader
    with suppress(NotImplementedError):
        return list(reader(path, lazy=True))  # the file may hold a whole map
    return list(reader(path))


def _apply_mapping(signal: Tree) -> Tree:
    """Return a signal with the metadata that some readers leave for HyperSpy to map."""
    metadata = signal.setdefault("metadata", {})
    for source, (target, convert) in signal.get("mapping", {}).items():
        value = get_item(signal.get("original_metadata", {}), source)
        if value is not None and convert is not None and not isinstance(value, dict):
            value = convert(value)
        if value is not None and not isinstance(value, dict):
            set_item(metadata, target, value)
    return signal


def _find_calibration(signal: Tree) -> EnergyCalibration | None:
    """Return the calibration of a signal's axis of energies, if it has one."""
    for axis in reversed(signal.get("axes", [])):
        unit = _find_energy_unit(axis.get("units"))
        width = get_number(axis, "scale")
        zero = get_number(axis, "offset")
        if unit and width and zero is not None and _states_calibration(signal):
            metadata = signal["metadata"]
            settings = _pick_settings(metadata)
            signal_type = _find_signal_type(metadata, settings)
            return EnergyCalibration(
                width,
                zero,
                unit,
                channel_count=axis.get("size") or None,
                name="Energy loss" if signal_type == "EELS" else None,
                signal_type=signal_type,
                settings=settings,
                sample=_pick_elements(metadata),
            )
    return None


def _find_signal_type(metadata: Tree, settings: Tree) -> str | None:
    """Return the type. Earlier EMSA readers say only EDS, where later ones go by the beam."""
    signal_type: str | None = get_item(metadata, "Signal.signal_type") or None
    if signal_type != "EDS":
        return signal_type
    if settings.get("beam_energy", 0) > _MOST_KEV_OF_AN_SEM:
        return "EDS_TEM"
    return "EDS_SEM"


def _find_energy_unit(text: object) -> str | None:
    if not isinstance(text, str):
        return None
    if match := _LOOSE_UNIT.search(text):
        return "keV" if match["kilo"] else "eV"
    return text if units.converts(text, "eV") else None


def _states_calibration(signal: Tree) -> bool:
    """Tell whether the calibration is the file's own. The EMSA reader fills in a missing one."""
    header = signal.get("original_metadata", {})
    if "EMSA" not in str(header.get("FORMAT", "")).upper():
        return True
    return None not in (get_number(header, "XPERCHAN"), get_number(header, "OFFSET"))


def _pick_settings(metadata: Tree) -> Tree:
    """Return the settings from either microscope's node: the EMSA reader files all under TEM."""
    settings: Tree = {}
    for microscope in MICROSCOPES:
        for item in _SETTINGS:
            value = get_number(metadata, f"{microscope}.{item}")
            if value is not None:
                set_item(settings, item, value)
    return settings


def _pick_elements(metadata: Tree) -> Tree:
    sample = {}
    for key in ("elements", "xray_lines"):
        names = get_item(metadata, f"Sample.{key}")
        if names is not None and len(names):
            sample[key] = make_storable([str(name) for name in names])
    return sample
