"""``rsciio-detectors info``."""

import argparse
import json
import math
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from ..conversion.inputs import find_data_files
from ..conversion.loading import check_options, load, plugin_of
from ..core.execute.signals import Delivery
from ..core.io.errors import FormatError
from ..core.io.export_marks import MRC_EXTENSIONS, read_export_marks
from ..core.io.files import extension_of
from ..core.options.given import Options, options_of
from ..core.options.option import SIGNAL
from ..core.registry import Plugin
from ..core.routes.proposals import (
    find_channels,
    load_call,
    propose_for_hits,
    propose_options,
    survey_hits,
)
from ..core.signal import units
from ..core.signal.axes import Axis, Role
from ..core.types import Tree
from .flags import reader_options
from .reporting import attempt

_NOT_SHOWN = ("original_filename", "load_history")
"""The first line and the last say these already."""
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LARGEST_IN_ANGSTROM = 10_000
"""A larger pixel is the pitch of a sensor, and not a distance on the specimen."""


def run(parsed: argparse.Namespace) -> bool:
    """Describe each file."""
    options = reader_options(parsed)
    entries = []

    def describe(path: str) -> None:
        for signal in load(path, options, Delivery.STREAM):
            entry = _make_entry(path, plugin_of(path, options), signal)
            entry |= _advise(path, options, signal)
            entries.append(entry)
            if not parsed.json:
                if len(entries) > 1:
                    print()
                in_angstrom = _is_cryo_em(path, plugin_of(path, options))
                print("\n".join(_render_lines(entry, in_angstrom)))

    succeeded = [attempt(path, partial(describe, path)) for path in find_data_files(parsed.files)]
    if parsed.json:
        print(json.dumps(entries, indent=2, allow_nan=False))
    return all(succeeded)


def _is_cryo_em(path: str, plugin: Plugin | None) -> bool:
    """Tell whether a file has a format of cryo-EM, where pixel sizes are quoted in Å."""
    if plugin:  # EER movies, their tilt series and their stores
        return "gain" in options_of(plugin, SIGNAL)
    return extension_of(path) in MRC_EXTENSIONS or read_export_marks(path).has_reversed_rows


def _advise(path: str, options: Tree, signal: Tree) -> Tree:
    """Return the line of Python that opens a file, and for a map what calibration it lacks."""
    checked = check_options(path, options)
    proposals = propose_options(checked, signal["data"].shape, signal["data"].dtype)
    if checked and "time" in checked.plugin.features:
        return _advise_on_hits(path, checked, options | proposals)
    channels = find_channels(checked, signal)
    if channels is None:
        return {"python": load_call(path, plugin_of(path, options), options | proposals)}

    may_be_volume = channels.role is Role.DEPTH
    if channels.navigate and not may_be_volume:
        proposals["spectra"] = True
    call = load_call(path, plugin_of(path, options), options | proposals)
    missing = {}
    if not channels.units:
        missing["energy"] = "energy_axis=(WIDTH, ZERO) or energy_axis=SPECTRUM_FILE"
    if not signal["axes"][1]["units"]:  # which is y or x, however the map is stored
        missing["spatial"] = "pixel_size=SIZE"
    if not missing:
        return {"python": call}
    note = f"the map has no {' or '.join(missing)} calibration"
    blanks = f"fill in {', and '.join(missing.values())}"
    if may_be_volume:
        note = f"if this is a spectrum image and not a volume, {note}"
        blanks = f"for a spectrum image, {blanks}"
    return {"note": note, "python": f"{call}  # {blanks}"}


def _advise_on_hits(path: str, checked: Options, options: Tree) -> Tree:
    """Return the summary of a file of hits, and the line of Python that makes use of it."""
    try:
        hits = survey_hits(path, checked)
    except FormatError as error:  # an image needs no times, so it may have loaded all the same
        note = f"the hit times cannot be read: {error}"
        return {"note": note, "python": load_call(path, checked.plugin, options)}
    proposal = propose_for_hits(checked, hits)
    call = load_call(path, checked.plugin, options | proposal.options)
    if proposal.comment:
        call += f"  # {proposal.comment}"
    return {"hits": asdict(hits), "python": call}


def _make_entry(path: str, plugin: Plugin | None, signal: Tree) -> Tree:
    data = signal["data"]
    axes = []
    for given, size in zip(signal["axes"], data.shape, strict=False):
        axis = Axis.from_dict(given, int(size)).to_dict()
        if "axis" in given:  # which is not uniform
            axis |= {"scale": None, "offset": None, "axis": list(map(float, given["axis"]))}
        axes.append(axis)
    format_name = plugin.name if plugin else Path(path).suffix[1:]
    return {
        "file": path,
        "format": format_name,
        "shape": list(map(int, data.shape)),
        "dtype": data.dtype.name,
        "axes": _as_json(axes),
        "metadata": _as_json(
            {k: v for k, v in signal["metadata"].items() if not k.startswith("_")}
        ),
    }


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _as_json(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        if value.size > 16:
            return f"array of shape {value.shape}"
        return _as_json(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    is_plain = isinstance(value, str | int | None) or (
        isinstance(value, float) and math.isfinite(value)
    )
    return value if is_plain else str(value)


def axis_line(axis: Tree) -> str:
    """Describe an axis in a few words."""
    line = f"{axis['name'] or 'unnamed'}: {axis['size']}"
    if "axis" in axis:
        first = axis["axis"][0]
        last = axis["axis"][-1]
        line += f" non-uniform, from {first:.6g} to {last:.6g} {axis['units'] or ''}".rstrip()
    elif axis["units"] or axis["offset"] or axis["scale"] != 1:
        line += f" x {axis['scale']:.6g} {axis['units'] or ''}".rstrip()
    if axis.get("offset"):
        line += f" from {axis['offset']:.6g}"
    return f"{line}, navigation" if axis["navigate"] else line


def _describe_in_angstrom(axis: Tree) -> str:
    """Describe an axis of an image in Å, followed by the pixel size in the signal's own unit."""
    unit = axis["units"]
    is_length = "axis" not in axis and units.converts(unit, "nm")
    if axis["navigate"] or not is_length or units.spelled(unit) == "Å":
        return axis_line(axis)
    scale = units.convert(axis["scale"], unit, "Å")
    if scale >= _LARGEST_IN_ANGSTROM:
        return axis_line(axis)
    line = axis_line(axis | {"scale": scale, "units": "Å", "offset": 0})
    line += f" ({axis['scale']:.6g} {unit})"
    if axis["offset"]:
        line += f" from {units.convert(axis['offset'], unit, 'Å'):.6g} Å"
    return line


def _render_lines(entry: Tree, in_angstrom: bool) -> Iterator[str]:
    describe_axis = _describe_in_angstrom if in_angstrom else axis_line
    rows = [("format", entry["format"]), ("shape", " x ".join(map(str, entry["shape"])))]
    rows += [("type", entry["dtype"]), *(("axis", describe_axis(axis)) for axis in entry["axes"])]
    rows += _leaves(entry["metadata"])
    if "hits" in entry:
        rows += _list_hit_rows(entry["hits"])
    if "note" in entry:
        rows.append(("note", entry["note"]))
    width = max(len(name) for name, _ in rows)
    yield entry["file"]
    yield from (f"  {name:{width}}  {value}" for name, value in rows)
    yield f"  {entry['python']}"


def _list_hit_rows(hits: Tree) -> Iterator[tuple[str, str]]:
    yield "hits", str(hits["count"])
    if hits["duration"] is not None:
        span = "from the first hit to the last"
        if hits["runs"] > 1:
            span += ", summed over the runs"
        yield "duration", f"{_spell_time(hits['duration'])} {span}"
    yield "runs", str(hits["runs"])
    if hits["chips"]:
        yield "chips", str(hits["chips"])
    for name, edge in hits["edges"].items():
        yield name, _describe_edge(edge)


def _describe_edge(edge: Tree) -> str:
    line = "1 trigger" if edge["count"] == 1 else f"{edge['count']} triggers"
    if edge["period"] is not None:
        line += f", period {_spell_time(edge['period'])}"
        shortest = _spell_time(edge["shortest_period"])
        longest = _spell_time(edge["longest_period"])
        if shortest != longest:
            line += f" ({shortest} to {longest})"
    if edge["pulse_width"] is not None:
        line += f", pulse width {_spell_time(edge['pulse_width'])}"
    return line


def _spell_time(seconds: float) -> str:
    """Return a time as an option takes it."""
    unit = next((name for name, size in _TIME_UNITS.items() if seconds >= size), "ns")
    return f"{seconds / _TIME_UNITS[unit]:.6g} {unit}"


def _leaves(tree: Tree) -> Iterator[tuple[str, str]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            if key != "FileIO":
                yield from _leaves(value)
        elif value != "" and key not in _NOT_SHOWN and not key.endswith("_units"):
            shown = f"{value:.6g}" if isinstance(value, float) else value
            yield key, f"{shown} {tree.get(f'{key}_units', '')}".strip()
