"""The command ``rsciio-detectors``. Each subcommand imports what it needs, so help is instant."""

import argparse
import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from difflib import get_close_matches
from importlib import import_module
from importlib.metadata import version

from ..core.options.option import SIGNAL, TABLE
from ..core.registry import plugins
from .flag_values import attach_values
from .flags import add_reader_flags, add_writer_flags, flag_of, reader_flags, writer_flags
from .reporting import attempt

_OWN_FLAGS = ("overwrite", "skip_existing", "to", "scheduler", "output", "json", "version", "help")
"""The flags that are neither a reader's nor a writer's options."""
_CONVERT_EXAMPLES = """Examples, for the files of rsciio-detectors demo:
  # Sum every 8 frames of an EER movie into an MRC stack of fractions.
  rsciio-detectors convert simulated_lattice.eer fractions.mrc --group-frames 8
  # Sum each of many movies into a TIFF file in the folder "sums".
  rsciio-detectors convert frames/*.eer sums --to tif --sum-frames
  # Cluster Timepix3 hits, and write a table with one row per particle.
  rsciio-detectors convert simulated_tracks.t3pa particles.csv --counting
  # List only the flags that apply to one format.
  rsciio-detectors convert simulated_lattice.eer --help

"""
_FILES = "the input files; wildcards are allowed"
_OBJECTS_BEFORE_FIRST_COLLECTION = 100_000
_STATUS_INTERRUPTED = 130
"""What a shell reports after Ctrl-C: 128 plus the number of SIGINT."""


class _PrintVersion(argparse.Action):
    """Looks the version up only when it is asked for, unlike argparse's own action."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print(f"{parser.prog} {version(parser.prog)}")
        parser.exit()


class _ExamplesFirst(argparse.ArgumentParser):
    """A parser whose help begins with examples, if it has any."""

    examples = ""

    def format_help(self) -> str:
        return self.examples + super().format_help()


def _build_parser(words: Sequence[str]) -> argparse.ArgumentParser:
    """Return the parser for a command line, with the readers' flags of the command in `words`."""
    parser = argparse.ArgumentParser(
        prog="rsciio-detectors",
        description=f"Inspect and convert detector files: {', '.join(plugins())}.",
    )
    parser.add_argument("--version", action=_PrintVersion, nargs=0, help="show the version")
    commands = parser.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_ExamplesFirst
    )

    def add_command(name: str, purpose: str) -> _ExamplesFirst:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=sentence)

    info = add_command("info", "show the format, shape, axes and main metadata of files")
    info.add_argument("files", nargs="+", metavar="FILE", help=_FILES)
    info.add_argument(
        "--json", action="store_true", help="print a JSON list with one entry per signal"
    )

    convert = add_command("convert", "convert a file, or many files into a folder")
    convert.examples = _CONVERT_EXAMPLES
    convert.usage = "%(prog)s IN [IN ...] OUT [flags]"  # argparse would list some 80 flags
    convert.add_argument("files", nargs="+", metavar="IN", help=_FILES)
    convert.add_argument(
        "output", metavar="OUT", help="the output file, or with --to the output folder"
    )
    convert.add_argument(
        "--to", metavar="EXT", help="convert into the folder OUT, in this format, such as mrc"
    )
    convert.add_argument("--overwrite", action="store_true", help="overwrite existing outputs")
    convert.add_argument(
        "--skip-existing", action="store_true", help="skip existing outputs, to resume a batch"
    )
    convert.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the dask cluster with this scheduler"
    )
    add_writer_flags(convert)

    preview = add_command("preview", "save a plot of the summed image or spectrum")
    preview.add_argument("file", metavar="FILE", help="the input file")
    preview.add_argument(
        "-o",
        "--output",
        metavar="OUT.png",
        help="the picture (default: FILE.png in the current folder)",
    )

    explore = add_command("explore", "explore a 4D-STEM scan with an interactive virtual detector")
    explore.add_argument("file", metavar="FILE", help="the file of the scan")

    validate = add_command("validate", "decode files completely, and report every problem")
    validate.add_argument("files", nargs="+", metavar="FILE", help=_FILES)

    demo = add_command("demo", "simulate example files, load them and save a plot")
    demo.add_argument(
        "folder",
        nargs="?",
        default="rsciio-detectors-demo",
        help="the output folder (default: %(default)s)",
    )

    # Only the command that runs needs its flags.
    chosen = words[0] if words else ""
    if chosen == "convert":
        add_reader_flags(convert, (SIGNAL, TABLE), words)
    elif chosen in commands.choices and chosen != "demo":
        add_reader_flags(commands.choices[chosen], (SIGNAL,), words)
    return parser


def _explain_unknown_words(words: list[str]) -> str:
    """Return the message for words that the parser left over, with the nearest flag to a typo."""
    flag, _, _ = words[0].partition("=")
    if flag.startswith("--"):
        known = [flag_of(name) for name in (*reader_flags(), *writer_flags(), *_OWN_FLAGS)]
        nearest = get_close_matches(flag, known, n=1)
        if nearest and nearest[0] != flag:
            return f"there is no flag {flag}; did you mean {nearest[0]}?"
    return f"this command does not take {' '.join(words)}"


def _collect_less_garbage() -> None:
    """Skip garbage collection while importing and at exit, which is a tenth of a short command."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BEFORE_FIRST_COLLECTION)
    # By the first collection the imports are done.
    gc.callbacks.append(lambda *_: gc.set_threshold(*usual))
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments : sequence of str, optional
        The arguments, by default those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 if any file failed, 130 after Ctrl-C.
    """
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # as under pythonw on Windows
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    is_own_process = arguments is None  # and not that of a program that calls us
    try:
        if arguments is None:
            _collect_less_garbage()
            arguments = sys.argv[1:]
        return 0 if _run_command(arguments) else 1
    except KeyboardInterrupt:
        if is_own_process:  # a second Ctrl-C ends the wait for threads, without a traceback
            signal.signal(signal.SIGINT, signal.SIG_DFL)
        print("rsciio-detectors: interrupted", file=sys.stderr)
        return _STATUS_INTERRUPTED


def _run_command(arguments: Sequence[str]) -> bool:
    """Run a command line, and return whether it succeeded."""
    parser = _build_parser(arguments)
    parsed, unknown = parser.parse_known_args(attach_values(arguments))
    if unknown:
        parser.error(_explain_unknown_words(unknown))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may have no µ
            stream.reconfigure(errors="backslashreplace")
    run = import_module(f"{__name__}.{parsed.command}").run
    return attempt(path=None, work=lambda: run(parsed))
