"""Errors and warnings as single lines on standard error."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from ..core.io.errors import FormatError, OptionError, UnknownOptionError
from .flags import flag_of, spell_as_flags


def describe(error: Exception, path: str | None) -> str:
    """Return an error as one line that names its file."""
    if isinstance(error, OSError) and error.strerror and not isinstance(error, FormatError):
        message = ": ".join(filter(None, (str(error.filename or path or ""), error.strerror)))
    else:
        message = str(error) or type(error).__name__
        if isinstance(error, OptionError):
            message = _in_flags(error)
        elif isinstance(error, FormatError):
            message = str(FormatError(error.filename, spell_as_flags(error.cause), error.place))
        elif isinstance(error, FileExistsError) and "; " in message:
            fact, _, advice = message.rpartition("; ")
            message = f"{fact}; {spell_as_flags(advice)}"
        if path and not getattr(error, "filename", None) and path not in message:
            message = f"{path}: {message}"
    return " ".join(message.splitlines())


def _in_flags(error: OptionError) -> str:
    """Return the message with its subject and its advice spelled as flags."""
    cause = error.cause
    if isinstance(error, UnknownOptionError):
        # A flag that exists is never misspelt, so the nearest option would be no help.
        cause = cause.partition(";")[0]
    if cause.startswith(f"{error.option} "):
        cause = flag_of(error.option) + cause.removeprefix(error.option)
    return str(OptionError(error.option, spell_as_flags(cause), error.filename))


def attempt(path: str | None, work: Callable[[], bool | None]) -> bool:
    """Do the work on a file, and print what goes wrong. Return whether it succeeded."""
    with warnings.catch_warnings(), _ignoring_abandoned_files():
        warnings.filterwarnings("always", category=UserWarning, module="rsciio_detectors")
        warnings.showwarning = lambda message, *_, **__: _say_warning(str(message))
        return run_and_report(path, work)


@contextmanager
def _ignoring_abandoned_files() -> Iterator[None]:
    """Keep quiet when a library's file, left open by a reported error, fails again as it closes."""
    report = sys.unraisablehook

    def report_others(unraisable: "sys.UnraisableHookArgs") -> None:
        if not isinstance(unraisable.exc_value, OSError | ValueError):
            report(unraisable)

    sys.unraisablehook = report_others
    try:
        yield
    finally:
        sys.unraisablehook = report


def run_and_report(path: str | None, work: Callable[[], bool | None]) -> bool:
    """Do the same within an `attempt`, on any thread."""
    try:
        succeeded = work() is not False
        sys.stdout.flush()  # at exit, a full disk would be reported in Python's words
        return succeeded
    except BrokenPipeError:  # the reader of our output has had enough
        _discard_output()
    except Exception as error:
        _say("error", describe(error, path))
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
    return False


def _discard_output() -> None:
    """Let what is still to be printed go nowhere, since standard output takes no more."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(line: str, stream: TextIO) -> None:
    """Print a line whole, and above any progress bar."""
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(line, stream)
    else:
        stream.write(f"{line}\n")


def _say_warning(message: str) -> None:
    filename, colon, cause = message.partition(": ")
    if colon:
        _say("warning", filename + colon + spell_as_flags(cause))
    else:
        _say("warning", spell_as_flags(message))


def _say(kind: str, message: str) -> None:
    say(f"rsciio-detectors: {kind}: {' '.join(message.splitlines())}", sys.stderr)
