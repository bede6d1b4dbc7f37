"""The package's error and warning, and the collecting of warnings into one for each file."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

SALVAGED = "salvaged"
"""The first word of the warning that sums up a salvage."""
_LISTED_FAULTS = 20
_EXCERPT_LENGTH = 40


class FormatError(ValueError):
    """A file is not what its format requires, or data do not fit the format asked for.

    Parameters
    ----------
    filename : str or pathlib.Path
        The file at fault.
    cause : str
        What is wrong.
    place : str, optional
        Where: a line, a frame or a byte.
    """

    def __init__(
        self, filename: str | os.PathLike[str], cause: str, place: str | None = None
    ) -> None:
        self.filename = os.fspath(filename)
        self.cause = cause
        self.place = place
        super().__init__(self.filename, cause, place)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.filename, self.cause, self.place)

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.filename, self.place, self.cause)))


class TruncatedError(FormatError):
    """A file ends before its data do."""


class OptionError(FormatError, TypeError):
    """An option does not exist, has a wrong value, or does not fit the file or another option.

    It is also a `FormatError`, a `ValueError` and a `TypeError`, so any of those catches it.

    Parameters
    ----------
    option : str
        The name of the option at fault.
    cause : str
        What is wrong, and what would fit.
    filename : str or pathlib.Path, optional
        The file that the option names, if that is at fault. Otherwise the reader fills in the file
        that was being opened.
    """

    def __init__(self, option: str, cause: str, filename: str | os.PathLike[str] = "") -> None:
        super().__init__(filename, cause)
        self.option = option

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.option, self.cause, self.filename), {"place": self.place}


class UnknownOptionError(OptionError):
    """There is no option of this name. The cause ends in a suggestion, after a semicolon."""


class BatchError(Exception):
    """Some files of a batch could not be converted. The others were.

    Parameters
    ----------
    failures : dict
        The error for the path of each file that failed. It is kept as an attribute.
    written : list of str
        The paths that were written. It is kept as an attribute.
    """

    def __init__(self, failures: dict[str, Exception], written: list[str]) -> None:
        super().__init__(failures, written)
        self.failures = failures
        self.written = written

    def __str__(self) -> str:
        lines = [f"{len(self.failures)} of the files could not be converted:"]
        for path, error in list(self.failures.items())[:_LISTED_FAULTS]:
            cause = str(error).removeprefix(f"{path}: ") or type(error).__name__
            lines.append(f"{path}: {cause}")
        if len(self.failures) > _LISTED_FAULTS:
            lines.append("and more; the attribute failures lists them all")
        return "\n  ".join(lines)


class FormatWarning(UserWarning):
    """A file was read or written, but there is something to know about the result."""


_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_diverted: ContextVar[list[str] | None] = ContextVar("diverted", default=None)


def warn(message: str) -> None:
    """Add to the one `FormatWarning` about the file that is being opened.

    Parameters
    ----------
    message : str
        What the user should know. Call this on the thread that opens the file.

    Examples
    --------
    >>> import warnings
    >>> from rsciio_detectors.plugin import warn
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     warn("the header has no pixel size")
    >>> caught[0].message
    FormatWarning('the header has no pixel size')
    """
    gathered = _collected.get()
    if gathered is None:
        _issue_warning(message)
    elif message not in gathered:
        gathered.append(message)


def _issue_warning(message: str) -> None:
    diverted = _diverted.get()
    if diverted is None:
        warnings.warn(message, FormatWarning, stacklevel=3)
    else:
        diverted.append(message)


@contextmanager
def diverting_warnings() -> Iterator[list[str]]:
    """List the text of each `FormatWarning` of this thread, for another process to show."""
    diverted: list[str] = []
    token = _diverted.set(diverted)
    try:
        yield diverted
    finally:
        _diverted.reset(token)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn` inside the block, without showing them."""
    gathered: list[str] = []
    token = _collected.set(gathered)
    try:
        yield gathered
    finally:
        _collected.reset(token)


@contextmanager
def naming_file(filename: str | os.PathLike[str]) -> Iterator[None]:
    """Give the file's name to any `OptionError` of the block that has none."""
    try:
        yield
    except OptionError as error:
        if not error.filename and is_path(filename):
            error.filename = os.fspath(filename)
        raise


def one_warning(function: Function) -> Function:
    """Make a function of a file name report all that it warns of in one `FormatWarning`."""

    @functools.wraps(function)
    def wrapper(filename: Any, *args: Any, **kwargs: Any) -> Any:
        if _collected.get() is not None:
            with naming_file(filename):
                return function(filename, *args, **kwargs)
        with collecting_warnings() as gathered, naming_file(filename):
            result = function(filename, *args, **kwargs)
        if gathered:
            _issue_warning(f"{filename}: {'; '.join(gathered)}")
        return result

    return cast(Function, wrapper)


def salvage_or_raise(
    faults: FormatError | list[FormatError], salvage: bool, intact: int, kept: str = "frames"
) -> None:
    """Raise the first fault, unless the user asked for salvage and there is something to keep."""
    if not isinstance(faults, list):
        faults = [faults]
    first = faults[0]
    if intact <= 0:
        raise first
    if not salvage:
        hint = f"{first.cause}; salvage=True keeps the intact {kept}"
        raise FormatError(first.filename, hint, first.place) from None
    for fault in faults[:_LISTED_FAULTS]:
        warn(": ".join(filter(None, (fault.place, fault.cause))))
    summary = f"{SALVAGED} {intact} {kept} and left out the rest"
    if len(faults) > _LISTED_FAULTS:
        summary += f", with {len(faults) - _LISTED_FAULTS} more faults"
    warn(summary)


def is_path(value: Any) -> bool:
    """Tell whether an option that takes a file or an array was given a file."""
    return isinstance(value, str | os.PathLike)


def wrong_value(option: str, wanted: str, value: object) -> OptionError:
    """Return the error for a value that an option cannot have, which says what would fit."""
    return OptionError(option, f"{option} must be {wanted}, not {value!r}")


def unusable_option(option: str, given: object, cause: str) -> OptionError:
    """Return the error for an option that takes a file or an array. It names any such file."""
    if isinstance(given, str | os.PathLike):
        return OptionError(option, cause, given)
    return OptionError(option, cause)


def excerpt(text: str | bytes) -> str:
    """Quote a piece of a file briefly, for a message."""
    shown = text[:_EXCERPT_LENGTH]
    if isinstance(shown, bytes):
        shown = shown.decode("latin-1")
    if len(text) > _EXCERPT_LENGTH:
        shown += "..."
    return repr(shown)
