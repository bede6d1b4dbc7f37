"""What a file holds, whatever is to be made of it. It is found off the GUI's thread."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from ..core.describe.hits import HitSummary, summarise_hits
from ..core.events.source import TimedEvents
from ..core.execute.signals import Delivery
from ..core.io.errors import FormatError, OptionError, collecting_warnings
from ..core.io.raw_array import RawArray
from ..core.io.series import find_series
from ..core.options import kinds
from ..core.options.given import Options, options_of, own_options
from ..core.options.option import SIGNAL, Stage, Trait
from ..core.plan.recording import Recording, Unindexed, apply_sidecar
from ..core.planner.maps import holds_spectra
from ..core.registry import Plugin
from ..core.routes.opening import Format, format_of
from ..core.routes.reader import read_signals
from ..core.signal.axes import Axis, Role
from ..core.signal.dictionary import Signal
from ..core.signal.metadata import DETECTOR, get_item
from ..core.signal.tilts import number_tilts
from ..core.types import Tree


@dataclass(frozen=True)
class Survey:
    """The contents of a file."""

    plugin: Plugin
    """Its format, narrowed where each file states its own features."""
    facts: str = ""
    """A line about it."""
    is_readable: bool = True
    needs_salvage: bool = False
    recordings: list[Recording] = field(default_factory=list)
    """There are none if it is not readable, or if its plugin gives only whole signals."""
    hits: HitSummary | None = None
    is_in_series: bool = False
    refused: frozenset[str] = frozenset()
    """The format's own switches with which it does not open."""


def pick_opening_options(plugin: Plugin, options: Tree) -> Tree:
    """Return those of some options that change what is found in a file."""
    picked = {}
    for name, option in options_of(plugin, SIGNAL).items():
        only_picks = option.traits & (Trait.NO_EFFECT | Trait.PICKS_SIGNAL)
        if name in options and option.stage is Stage.FILE and not only_picks:
            picked[name] = options[name]
    picked.pop("salvage", None)  # which a survey tries by itself
    return picked


def survey_file(path: str, plugin: Plugin, keywords: Tree) -> Survey:
    """Return what a file holds. Its errors and warnings are left to the preview."""
    plugin = plugin.narrow(path)
    with collecting_warnings():
        for salvage in (False, True):
            try:
                survey = _read_contents(path, plugin, keywords | {"salvage": salvage})
            except (ValueError, OSError):
                continue
            if salvage:
                facts = f"damaged; the intact part has {survey.facts}"
                survey = replace(survey, facts=facts, needs_salvage=True)
            return replace(survey, is_in_series=_is_in_series(path))
    return Survey(plugin, "cannot be read", is_readable=False)


def _read_contents(path: str, plugin: Plugin, keywords: Tree) -> Survey:
    file_format = format_of(plugin)
    if file_format is None:
        first = read_signals(path, plugin, keywords, Delivery.LAZY)[0]
        signal = Signal.from_dict(number_tilts(first), path)
        facts = [describe_shape(signal.axes), *_describe_origin(signal.metadata)]
        return Survey(plugin, ", ".join(facts))

    if "time" in plugin.features:  # without such an option, the pass over a file may skip times
        keywords = keywords | {"time_window": ("0 s", None)}
    with file_format.open(path, Options.check(keywords, plugin, SIGNAL)) as contents:
        if isinstance(contents, Unindexed):
            contents = [contents.index(None, keep_events=False).recording]
        recordings = [apply_sidecar(each) for each in contents]
    recording = recordings[0]
    hits = None
    if isinstance(recording.source, TimedEvents):
        hits = summarise_hits(recording.source, tells_chips="layout" in plugin.features)
        facts = _describe_hits(hits)
    else:
        facts = _describe_frames(recording)
    if len(recordings) > 1:
        facts[0] = f"{len(recordings)} signals, the first with {facts[0]}"
    facts += _describe_origin(recording.metadata)
    refused = _find_refused_switches(path, plugin, file_format, keywords)
    return Survey(plugin, ", ".join(facts), recordings=recordings, hits=hits, refused=refused)


def _find_refused_switches(
    path: str, plugin: Plugin, file_format: Format, keywords: Tree
) -> frozenset[str]:
    """Try each switch that says how the file is opened, since only its format knows what fits."""
    refused = set()
    for name, option in own_options(plugin).items():
        if option.stage is not Stage.FILE or option.kind is not kinds.SWITCH or name in keywords:
            continue
        try:
            with file_format.open(path, Options.check(keywords | {name: True}, plugin, SIGNAL)):
                pass
        except FormatError:
            refused.add(name)
    return frozenset(refused)


def _is_in_series(path: str) -> bool:
    try:
        return len(find_series(Path(path))) > 1
    except (OptionError, OSError):  # its name has no number, or its folder cannot be listed
        return False
    except FormatError:  # there is a series, with a fault that loading it reports
        return True


def describe_shape(axes: list[Axis]) -> str:
    """Return the size and the name of each axis, in the order of the array."""
    return " × ".join(
        f"{axis.size} ({axis.name})" if axis.name else str(axis.size) for axis in axes
    )


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _multiply_sizes(axes: list[Axis]) -> str:
    """Return the sizes of some axes, x first."""
    return " × ".join(str(axis.size) for axis in reversed(axes))


def _describe_hits(hits: HitSummary) -> list[str]:
    facts = [_count(hits.count, "hit")]
    if hits.duration:
        facts[0] += f" in {hits.duration:.4g} s"
    if hits.chips:
        facts.append(_count(hits.chips, "chip"))
    if hits.runs > 1:
        facts.append(_count(hits.runs, "run"))
    facts += [_count(edge.count, f"{name} trigger") for name, edge in hits.edges.items()]
    return facts


def _describe_frames(recording: Recording) -> list[str]:
    navigation_axes = recording.navigation_axes or []
    sizes = _multiply_sizes(recording.axes)
    if holds_spectra(recording):
        spectra = "1 spectrum"
        if navigation_axes:
            spectra = f"{_multiply_sizes(navigation_axes)} spectra"
        return [f"{spectra} of {sizes} channels"]
    if [axis.role for axis in recording.axes] != [Role.IMAGE] * 2:
        return [f"an array of {describe_shape([*navigation_axes, *recording.axes])}"]

    noun = "image" if isinstance(recording.source, RawArray) else "frame"
    frames = _count(recording.frame_count, noun)
    if len(navigation_axes) > 1:
        frames = f"{_multiply_sizes(navigation_axes)} {noun}s"
    facts = [f"{frames} of {sizes} pixels"]
    x_axis = recording.axes[-1]
    if x_axis.units:
        facts.append(f"pixel size {x_axis.scale:.4g} {x_axis.units}")
    node = get_item(recording.metadata, DETECTOR, {})
    for key, title in (("integration_time", "exposure"), ("total_dose", "dose")):
        if isinstance(node.get(key), int | float):
            facts.append(f"{title} {node[key]:.4g} {node.get(f'{key}_units', '')}".strip())
    return facts


def _describe_origin(metadata: Tree) -> list[str]:
    found = (get_item(metadata, f"{DETECTOR}.model"), get_item(metadata, "General.date"))
    return [str(fact) for fact in found if fact]
