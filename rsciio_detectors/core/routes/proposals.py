"""Options that open a file in a form and a size that are of use, and the call that has them."""

import math
from typing import NamedTuple

from ..describe.hits import EdgeSummary, HitSummary, summarise_hits
from ..events.source import TimedEvents
from ..execute.signals import Delivery
from ..io import limits
from ..io.errors import collecting_warnings
from ..io.export_marks import read_export_marks
from ..io.files import extension_of
from ..options.given import Options, options_of
from ..options.option import SIGNAL, TABLE, Stage, Trait
from ..registry import Plugin, find_rosettasciio_plugins
from ..signal.axes import Axis, Role, assign_roles
from ..types import DType, PathLike, Tree
from .opening import plan_one

_MOST_FRACTIONS = 32
_FEWEST_FRACTIONS = 20
_LARGE_BYTES = 2**30
_POINTS_OF_A_CURVE = 200
_UNEVEN_PERIODS = 20
"""Triggers whose periods differ by more than this factor may be ringing."""
_TIME_UNITS = ("ns", "us", "ms", "s")


class Proposal(NamedTuple):
    """Options that work as they are, and a comment on those that only the user can know."""

    options: Tree
    comment: str


def decides_on_frames(options: Options) -> bool:
    """Tell whether the user has said what is to become of the frames."""
    return options.has(Trait.COMBINES_FRAMES) or options.view != "image"


def propose_options(options: Options | None, shape: tuple[int, ...], dtype: DType) -> Tree:
    """Return what to add to the options that gave data of some shape. Other programs have none."""
    frames = math.prod(shape[:-2])
    if options and frames > 2 * _MOST_FRACTIONS and not decides_on_frames(options):
        is_movie = "group_dose" in options_of(options.plugin, SIGNAL)
        if is_movie:  # whose users want fractions
            return _propose_fractions(frames)
        if "cluster" in options.plugin.features:  # one such frame is all but empty
            return {"sum_frames": True}
    if math.prod(shape) * dtype.itemsize > _LARGE_BYTES:
        return {"lazy": True}
    return {}


def find_channels(options: Options | None, signal: Tree) -> Axis | None:
    """Return the axis of channels of a map of spectra, or of a stack that may be such a map."""
    if options is None or "maps" not in options.plugin.features or len(signal["axes"]) != 3:
        return None
    if options.view != "image" or options.unfit_for_maps:
        return None
    first, middle, last = assign_roles([Axis.from_dict(a, a["size"]) for a in signal["axes"]])
    if middle.navigate and last.role is Role.ENERGY:
        return last
    if not first.navigate or middle.navigate:
        return None
    if first.role is Role.ENERGY or not (first.units or first.role is Role.TIME):
        return first
    return None


def _propose_fractions(frames: int) -> Tree:
    sizes = range(frames // _MOST_FRACTIONS, frames // _FEWEST_FRACTIONS + 1)
    for size in sizes:
        if not frames % size:
            return {"group_frames": size}
    return {"group_frames": sizes[0], "remainder": "keep"}


def propose_frame_time(filename: PathLike, plugin: Plugin, given: Tree) -> str:
    """Return a round time that cuts timed events into a curve of a few hundred points."""
    # Without a frame time, the pass over a file may skip the times.
    one_frame = {"frame_time": "1 s", "first_frame": None, "last_frame": 1}
    keywords = {name: value for name, value in given.items() if _is_of_file(name, plugin)}
    options = Options.check(keywords | one_frame, plugin, SIGNAL)
    with collecting_warnings(), plan_one(filename, options, delivery=Delivery.LAZY) as plan:
        source = plan.source
    assert isinstance(source, TimedEvents)
    ticks = max(1.0, source.last_tick / _POINTS_OF_A_CURVE)
    nanoseconds = max(1.0, ticks * float(source.detector.tick))
    decade = 10 ** math.floor(math.log10(nanoseconds))
    step = max(factor * decade for factor in (1, 2, 5) if factor * decade <= nanoseconds)
    thousands = min(len(_TIME_UNITS) - 1, int(math.log10(step)) // 3)
    return f"{step // 1000**thousands} {_TIME_UNITS[thousands]}"


def _is_of_file(name: str, plugin: Plugin) -> bool:
    """Tell whether an option says which events a file has, and not what is made of them."""
    option = options_of(plugin, SIGNAL).get(name)
    return option is None or option.stage in (Stage.FILE, Stage.DETECTOR, Stage.SELECTION)


def survey_hits(filename: PathLike, options: Options) -> HitSummary:
    """Return the summary of all timed events of a file, whichever of them the options pick."""
    plugin = options.plugin
    of_tables = options_of(plugin, TABLE)
    keywords = {}
    for option, value in options.chosen():
        says_how_to_read = option.stage is Stage.FILE or option.name == "rollover"
        if option.name in of_tables and says_how_to_read:
            keywords[option.name] = value
    # Without an option that needs them, the pass over a file may skip the times.
    keywords["time_window"] = ("0 s", None)
    if "run" in of_tables:
        keywords["run"] = 0
    checked = Options.check(keywords, plugin, TABLE)
    with collecting_warnings(), plan_one(filename, checked) as plan:
        source = plan.recording.source  # which has all runs
        assert isinstance(source, TimedEvents)
        return summarise_hits(source, tells_chips="layout" in plugin.features)


def propose_for_hits(options: Options, hits: HitSummary) -> Proposal:
    """Return what counts the hits after each trigger, and what a scan would still need.

    Nothing in a file of hits states the length of a line, so that is left to the user.
    """
    if decides_on_frames(options) or options.has(Trait.CUTS_TIME):
        return Proposal({}, "")
    proposed: Tree = {}
    blanks = ["navigation_shape=(WIDTH, -1)", "frame_time=DWELL_TIME"]
    subject = "a scan"
    if found := _choose_edge(hits, options.run):
        edge, run = found
        proposed = {"trigger": edge, "view": "virtual"}
        if hits.runs > 1 and options.run is None:
            proposed["run"] = run
        subject = "a scan with one trigger per line"
        if hits.edges[edge].pulse_width is not None:
            subject = "a scan whose trigger pulse spans each line"
            blanks[-1] = "frame_time='auto'"
    elif hits.runs > 1 and options.run is None:
        blanks.append("run=RUN")
    comment = f"for {subject}, fill in {', '.join(blanks)}"
    if found and _may_ring(hits.edges[found[0]]):
        comment += "; if the shortest periods are ringing, trigger_holdoff=TIME ignores them"
    if (hits.chips or 1) > 1 and options.layout is None and options.calibration is None:
        comment += f"; layout=LAYOUT assembles the {hits.chips} chips"
    return Proposal(proposed, comment)


def _may_ring(edge: EdgeSummary) -> bool:
    if edge.shortest_period is None or edge.longest_period is None:
        return False
    return edge.shortest_period * _UNEVEN_PERIODS < edge.longest_period


def _choose_edge(hits: HitSummary, run: int | None) -> tuple[str, int] | None:
    """Return the first edge that repeats within a run, and that run."""
    for name, edge in hits.edges.items():
        for number, count in enumerate(edge.count_per_run):
            is_allowed = run is None or number == run % hits.runs
            if is_allowed and 1 < count <= limits.FRAMES_OF_HITS:
                return name, number
    return None


def load_keywords(path: str, plugin: Plugin | None, options: Tree) -> Tree:
    """Return the options with what ``hs.load`` needs to find the file and its reader."""
    keywords = dict(options)
    if plugin and (name := _name_for_hyperspy(path, plugin, "file_format" in options)):
        keywords["file_format"] = name
    if read_export_marks(path).has_reversed_rows:  # such a TIFF has only the standard resolution
        keywords["force_read_resolution"] = True
    if "[" in path:
        keywords["escape_square_brackets"] = True
    return keywords


def _name_for_hyperspy(path: str, plugin: Plugin, is_named: bool) -> str | None:
    """Return the name by which HyperSpy knows a plugin, unless the extension alone leads to it."""
    from rsciio import IO_PLUGINS

    api = plugin.specification["api"]
    entry = next((each for each in IO_PLUGINS if each["api"] == api), None)
    if entry is None:  # it has been switched off
        return None
    extension = extension_of(path)
    readers = find_rosettasciio_plugins(extension)
    # HyperSpy tries an extension as a name first.
    is_found = readers == [entry] or extension in entry["name_aliases"]
    if is_found and not is_named:
        return None
    return str(entry["name"])


def load_call(path: str, plugin: Plugin | None, options: Tree) -> str:
    """Return the line of Python that loads a file."""
    arguments = [repr(path)]
    arguments += [f"{key}={value!r}" for key, value in load_keywords(path, plugin, options).items()]
    return f"hs.load({', '.join(arguments)})"
