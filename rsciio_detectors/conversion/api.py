"""`convert`: the command of that name, for Python."""

import os
import sys
import traceback
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from ..core.io.errors import BatchError, FormatError, OptionError, is_path, wrong_value
from ..core.io.files import extension_of
from ..core.options.checks import check_truth
from ..core.options.given import (
    all_reading_options,
    all_writing_options,
    check_writer_values,
    unknown_option,
)
from ..core.registry import find_plugin
from ..core.signal.dictionary import dictionary_of
from ..core.signal.hyperspy_private import results_of
from ..core.types import HyperSpySignal, PathLike, Tree
from ..exports.cryo_em.fractions import Fractions
from ..exports.cryo_em.summary import summarise_fractions
from ..exports.gains import is_gain
from .batch import Batch, Reporter
from .jobs import Request, require_output
from .loading import require_numbers
from .one_file import needs_numbers, write_signals

_HOW_TO_WORK = ("threads", "progress")
"""The readers' options that also apply to a signal."""


def convert(
    source: PathLike | Iterable[PathLike] | HyperSpySignal,
    target: PathLike,
    *,
    to: str | None = None,
    overwrite: bool = False,
    skip_existing: bool = False,
    executor: Any = None,
    **options: Any,
) -> list[str]:
    """Convert a file, many files or a signal, as the command ``convert`` does.

    Parameters
    ----------
    source : str, pathlib.Path, list of those, or signal
        What to convert. A path may have wildcards.
    target : str or pathlib.Path
        The file to write, whose extension selects the format. With `to` it is the output folder.
    to : str, optional
        Convert into a folder, in the format with this extension, such as ``"mrc"``.
    overwrite : bool, default False
        Overwrite existing outputs. A file that may be raw data is kept under another name.
    skip_existing : bool, default False
        Skip existing outputs, to resume a batch.
    executor : distributed.Client or concurrent.futures.Executor, optional
        Convert on its workers, one file per task. They must share the caller's file system.
    **options
        The reader's and the writer's options, and ``file_format``. For a signal, only the
        writer's options, ``threads`` and ``progress`` apply.

    Returns
    -------
    list of str
        The written paths, in the order of the sources. Sidecars and companion files are not listed.

    Raises
    ------
    BatchError
        If any file of a list or a wildcard pattern fails. The others are converted first. A single
        file raises its own error, such as `FormatError`, `OptionError` or `FileExistsError`.

    Examples
    --------
    >>> from rsciio_detectors import convert
    >>> convert("simulated_lattice.eer", "fractions.mrc", group_frames=8)
    ['fractions.mrc']
    >>> len(convert("frames/*.eer", "sums", to="tif", sum_frames=True))
    7
    """
    if not is_path(target):
        raise wrong_value("target", "a path", target)
    if to is not None and not isinstance(to, str):
        raise wrong_value("to", 'an extension such as "mrc"', to)
    if executor is not None and not hasattr(executor, "submit"):
        raise wrong_value("executor", "a dask Client or a concurrent.futures.Executor", executor)
    is_signal = hasattr(source, "axes_manager")
    request = Request(
        os.fspath(target),
        to,
        check_truth(overwrite, "overwrite"),
        check_truth(skip_existing, "skip_existing"),
        *_split_options(options, is_signal),
    )
    if not is_signal:
        return _convert_files(source, request, executor)
    if to is not None or executor is not None:
        name = "executor" if to is None else "to"
        raise OptionError(name, f"{name} applies to files, and not to a signal")
    return _convert_signal(dictionary_of(source) | results_of(source), request)


def _split_options(options: Tree, is_signal: bool) -> tuple[Tree, Tree]:
    """Return the reader's options and the writer's. A name that both have is the reader's."""
    of_readers = all_reading_options()
    reading_names = _HOW_TO_WORK if is_signal else ("file_format", *of_readers)
    writing_names = all_writing_options()
    reading = {}
    writing = {}
    for name, value in options.items():
        if name in reading_names:
            reading[name] = value
        elif name in writing_names:
            writing[name] = value
        elif name in of_readers:
            raise OptionError(name, f"{name} applies to reading a file, and not to a signal")
        else:
            raise unknown_option(name, [*reading_names, *writing_names], "convert")
    reading = {name: value for name, value in reading.items() if value is not None}
    for name in reading.keys() & _HOW_TO_WORK:  # the batch uses these before any reader does
        reading[name] = of_readers[name].kind.check(reading[name], name)
    return reading, check_writer_values(writing)


def _list_paths(source: Any) -> list[str]:
    paths = [source]
    if isinstance(source, Iterable) and not is_path(source):
        paths = list(source)
    if not paths:
        raise OptionError("source", "the list of files to convert is empty")
    for path in paths:
        if not is_path(path):
            kind = type(path).__name__
            cause = f"source must be a file, a list of files or one signal, but has a {kind}"
            raise OptionError("source", cause)
    return [os.fspath(path) for path in paths]


def _convert_files(source: Any, request: Request, executor: Any) -> list[str]:
    failures: dict[str, Exception] = {}

    def attempt(path: str, work: Callable[[], None]) -> bool:
        try:
            work()
        except Exception as error:
            # The variables of its frames would keep the data of every failed file in memory.
            traceback.clear_frames(error.__traceback__)
            failures[path] = error
            return False
        return True

    reporter = Reporter(attempt, show_path=lambda path: None, show_summary=_show_summary)
    batch = Batch(_list_paths(source), request, reporter)
    if batch.run(executor):
        return batch.written
    names_one_file = is_path(source) and [job.source for job in batch.jobs] == [os.fspath(source)]
    if names_one_file or not request.to:
        raise next(iter(failures.values()))
    raise BatchError(dict(sorted(failures.items())), batch.written)


def _convert_signal(signal: Tree, request: Request) -> list[str]:
    target = request.output
    require_output(target)
    if extension_of(target) in ("parquet", "toml"):
        raise FormatError(target, "this format is written from a file's events, not from a signal")
    if request.is_for_cryo_em and is_gain(signal):
        raise FormatError(target, "for cryo-EM, convert the gain reference's file, not its signal")
    if needs_numbers(target):
        require_numbers([signal], target)
    # A signal may have come from any detector file, so each of those counts as raw data.
    source = target if find_plugin(target) else ""
    claim = partial(request.should_write, "")
    if not claim(target):
        return []
    movies: list[Fractions] = []
    note = partial(request.note_fractions, movies)
    paths = write_signals([signal], source, target, request.reading, request.writing, claim, note)
    if movies:
        _show_summary(summarise_fractions(movies))
    return paths


def _show_summary(summary: str) -> None:
    print(summary, file=sys.stderr)
