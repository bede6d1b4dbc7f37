"""From a file name and options to the plan for each of the file's signals."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from ..execute.signals import Delivery
from ..io.archives import ARCHIVES, find_reading_plugin, unpack_archive
from ..io.errors import FormatError, OptionError, collecting_warnings, naming_file, wrong_value
from ..io.files import allowing_growth, extension_of
from ..options.given import Options, options_of
from ..options.option import MATRIX, SIGNAL, TABLE, Trait
from ..plan.plan import Plan, SetUp
from ..plan.recording import Contents, FusedJob, Unindexed, apply_sidecar
from ..planner.first_pass import prepare_first_pass
from ..planner.planner import make_plan
from ..registry import Plugin, plugins
from ..types import PathLike

OpenFile = Callable[[PathLike, Options], Contents]
SettleOptions = Callable[[PathLike, Options], Options]


@dataclass(frozen=True)
class Format:
    """What a format supplies: a function that opens its files, and its part in planning."""

    open_file: OpenFile
    set_up: SetUp
    settle_options: SettleOptions | None = None
    """Returns the options with the defaults that a file states."""

    @contextmanager
    def open(self, filename: PathLike, options: Options) -> Iterator[Contents]:
        """Give what a file holds. An archive is unpacked, and errors in the block name it."""
        with self._open_and_settle(filename, options) as (contents, _):
            yield contents

    @contextmanager
    def _open_and_settle(
        self, filename: PathLike, options: Options
    ) -> Iterator[tuple[Contents, Options]]:
        if options.series and extension_of(filename) in ARCHIVES:
            raise OptionError(
                "series", "series=True cannot read an archive; unpack it first", filename
            )
        with naming_file(filename), unpack_archive(filename, options.salvage) as path:
            if self.settle_options:
                options = self.settle_options(path, options)
            with allowing_growth(options.salvage):
                contents = self.open_file(path, options)
            yield contents, options

    @contextmanager
    def plan(
        self,
        filename: PathLike,
        options: Options,
        *,
        delivery: Delivery = Delivery.EAGER,
        whole_table: bool = False,
    ) -> Iterator[list[Plan]]:
        """Give the plan for each signal of a file.

        `delivery` and `whole_table` say how a plan will be run. That changes no plan, but it
        decides what is worth doing during the pass that indexes a file.
        """
        with self._open_and_settle(filename, options) as (contents, options):
            if isinstance(contents, Unindexed):
                yield [self._index_and_plan(contents, filename, options, delivery, whole_table)]
                return
            recordings = map(apply_sidecar, contents)
            yield [make_plan(each, options, self.set_up, filename) for each in recordings]

    def _index_and_plan(
        self,
        file: Unindexed,
        filename: PathLike,
        options: Options,
        delivery: Delivery,
        whole_table: bool,
    ) -> Plan:
        options = _add_stated_scan(options, file.scan)
        fused = None
        # An option may not fit the guess and yet fit the file. The final plan refuses and warns.
        with suppress(ValueError), collecting_warnings():
            fused = prepare_first_pass(file, options, self.set_up, filename, delivery)
        job = None
        if fused:
            is_only_job = options.beam_center != "auto" and fused.sums is not None
            job = FusedJob(fused.source, fused.reduction, is_only_job, fused.triggers)
        keep_events = whole_table and not options.has(Trait.NEEDS_TIMES)
        indexed = file.index(job, keep_events=keep_events)
        if fused and indexed.job_ran:
            fused = replace(fused, clock_shift=indexed.clock_shift)
        else:
            fused = None
        return make_plan(apply_sidecar(indexed.recording), options, self.set_up, filename, fused)


def _add_stated_scan(options: Options, scan: Mapping[str, object]) -> Options:
    """Return the options with a file's own scan, unless they cut or combine frames otherwise."""
    if not scan or options.use not in (SIGNAL, MATRIX):
        return options
    is_cut = options.frame_time is not None or options.trigger
    is_spectrum = options.view in ("spectrum", "spectrum_image")
    if is_cut or is_spectrum or options.has(Trait.COMBINES_FRAMES):
        return options
    known = options_of(options.plugin, options.use)
    stated = {name: value for name, value in scan.items() if name in known}
    checked = Options.check(stated, options.plugin, options.use)
    given = {name: value for name, value in options.shared.items() if value is not None}
    return replace(options, shared={**checked.shared, **given})


def format_of(plugin: Plugin) -> Format | None:
    """Return the format behind a plugin's reader, unless its author has written that by hand."""
    return getattr(plugin.module.file_reader, "format", None)


def require_plugin(filename: PathLike, file_format: str | None) -> Plugin:
    """Return the plugin that reads a file."""
    plugin = find_reading_plugin(filename, file_format)
    if plugin is None and file_format is not None:
        raise wrong_value("file_format", f"one of {', '.join(plugins())}", file_format)
    if plugin is None:
        cause = f"the extension is unknown; give file_format= with one of {', '.join(plugins())}"
        raise FormatError(filename, cause)
    return plugin


@contextmanager
def plan_one(filename: PathLike, options: Options, **how: Any) -> Iterator[Plan]:
    """Give the plan for a file that has to hold one signal. `how` is as for `Format.plan`."""
    file_format = format_of(options.plugin)
    if file_format is None:
        raise FormatError(
            filename, f"the plugin {options.plugin.name} supports only loading as a signal"
        )
    with file_format.plan(filename, options, **how) as plans:
        if len(plans) > 1:
            held = "several kinds of frame" if options.use == TABLE else "several signals"
            raise OptionError("subframe", f"the file has {held}; {_advise_on_picking(options)}")
        yield plans[0]


def _advise_on_picking(options: Options) -> str:
    """Name the options that are left to pick one of a file's signals with."""
    given = options.names_with(Trait.PICKS_SIGNAL)
    left = []
    for name, option in options_of(options.plugin, options.use).items():
        if Trait.PICKS_SIGNAL in option.traits and name not in given:
            left.append(f"{name}=")
    if not left:
        return "no option picks one, but hs.load returns them all"
    return f"pick one with {' or '.join(left)}"
