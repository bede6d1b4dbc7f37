"""The options of the readers and the writers as flags."""

import argparse
from typing import Any


def _number_or_text(value: str) -> Any:
    """Read a number, a quantity, a truth value, or "none" for the open end of a window."""
    words = {"none": None, "true": True, "false": False}
    for convert in (int, float):
        try:
            return convert(value)
        except ValueError:
            pass
    return words.get(value.lower(), value)


def _sizes(value: str) -> Any:
    return tuple(map(int, value.replace("x", ",").split(",")))


def _quantities(value: str) -> Any:
    return tuple(value.split(",")) if "," in value else value


def _chunks(value: str) -> Any:
    return _sizes(value) if "," in value else _number_or_text(value)


_SWITCH = {"action": "store_true"}
_WHOLE = {"type": int, "metavar": "N"}
_TEXT = {"metavar": "NAME"}
_PATH = {"metavar": "PATH"}
_TIME = {"metavar": "TIME"}
_WINDOW = {"type": _number_or_text, "nargs": 2, "metavar": ("LOW", "HIGH")}
_EITHER = {"action": argparse.BooleanOptionalAction}

READER_FLAGS: dict[str, dict[str, tuple[Any, str]]] = {
    "any format": {
        "file_format": (_TEXT, "the plugin, where the extension does not tell it"),
        "first_frame": (_WHOLE, "the first frame, counting from 0"),
        "last_frame": (_WHOLE, "the frame after the last"),
        "sum_frames": (_SWITCH, "one summed image"),
        "group_frames": (_WHOLE, "sum each N frames"),
        "remainder": ({"choices": ("drop", "keep")}, "what to do with a short last group"),
        "navigation_shape": ({"type": int, "nargs": 2, "metavar": ("NX", "NY")}, "a scan"),
        "binning": (_WHOLE, "sum N x N pixels"),
        "pixel_size": ({"type": _quantities, "metavar": "SIZE"}, "such as 0.7nm, or x,y"),
        "frame_time": (_TIME, "the time from one frame to the next, such as 10us"),
        "salvage": (_SWITCH, "keep the intact part of a damaged file"),
        "chunks": ({"type": _chunks, "metavar": "N,..."}, "the chunks that are streamed"),
        "threads": (_WHOLE, "the most threads to use"),
        "progress": (_EITHER, "show progress bars, or none"),
    },
    "EER": {
        "upsampling": (_WHOLE, "a grid 1, 2 or 4 times as fine"),
        "group_dose": ({"metavar": "DOSE"}, "sum frames to a dose, such as 1e/A^2"),
        "orient": (_SWITCH, "apply the orientation tag"),
        "gain": (_PATH, "a .gain or .mrc file"),
        "gain_flip": ({"choices": ("x", "y", "xy")}, "reverse the gain's columns or rows"),
        "gain_mode": ({"choices": ("multiply", "divide", "mean-divide")}, "how the gain applies"),
        "correct_defects": (_EITHER, "fill in the gain's defects, or leave them"),
        "final_image": (_SWITCH, "the camera's summed image"),
        "electrons": (_SWITCH, "the final image in electrons"),
    },
    "DEEP and Timepix": {
        "counting": (_SWITCH, "count each puddle or cluster once"),
        "value_window": (_WINDOW, "keep clusters by their sum; none leaves an end open"),
        "size_window": (_WINDOW, "keep clusters by their pixels"),
    },
    "Timepix": {
        "subframe": (_TEXT, "one subframe, such as ToT"),
        "series": (_SWITCH, "gather a numbered series of files"),
        "group": (_TEXT, "a group in an HDF5 file"),
        "calibration": (_PATH, "the device's XML, or a folder of four matrices"),
        "layout": (_PATH, "the device's XML, to assemble its chips"),
        "mask": (_PATH, "a mask matrix or a bpc"),
        "frame_shape": ({"type": int, "nargs": 2, "metavar": ("HEIGHT", "WIDTH")}, "without a dsc"),
        "chip": (_TEXT, "the chip of a bpc"),
        "matrix": (_TEXT, "one matrix of a bpc"),
        "view": ({"choices": ("image", "spectrum", "spectrum_image")}, "what to make of hits"),
        "weight": ({"choices": ("tot", "energy")}, "what an image sums"),
        "bin_width": ({"type": _number_or_text, "metavar": "WIDTH"}, "such as 0.5keV, or 2"),
        "time_offset": (_TIME, "when the first frame begins"),
        "flyback_time": (_TIME, "the pause after each line of a scan"),
        "cluster_window": (_TIME, "the longest gap within a particle"),
        "time_window": (_WINDOW, "keep events by their time"),
        "tot_window": (_WINDOW, "keep events by their ToT"),
        "energy_window": (_WINDOW, "keep events by their energy"),
        "run": (_WHOLE, "one of several appended acquisitions"),
        "rollover": (
            {"type": _number_or_text, "nargs": "?", "const": True, "metavar": "TICKS"},
            "unwrap the ToA; false leaves it",
        ),
    },
    "Ripple, DEN and files without a dsc": {
        "encoding": (_TEXT, "the encoding of a Ripple header"),
        "dtype": (_TEXT, "the type of a file that does not state it"),
    },
}

WRITER_FLAGS: dict[str, tuple[Any, str]] = {
    "sidecar": (_EITHER, "write .hsmeta.json beside our formats, or not"),
    "legacy": (_SWITCH, "DEN: the 6-byte header"),
    "y_major": (_SWITCH, "DEN: images column by column"),
    "bit_depth": (_WHOLE, "DEEP: the bits of a value"),
    "threshold": ({"type": float, "metavar": "VALUE"}, "DEEP, clog: keep only values above this"),
    "binary": (_SWITCH, "pmf: binary instead of text"),
    "sparse": ({"choices": ("x", "xy")}, "txt, pbf, pmf: list the hit pixels only"),
    "float32": (_SWITCH, "MRC: round values that it cannot hold exactly"),
}


def _add(parser: argparse.ArgumentParser, title: str, flags: dict[str, tuple[Any, str]]) -> None:
    group = parser.add_argument_group(title)
    for name, (form, purpose) in flags.items():
        flag = f"--{name.replace('_', '-')}"
        group.add_argument(flag, default=argparse.SUPPRESS, help=purpose, **form)


def add_reader_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of the readers."""
    for title, flags in READER_FLAGS.items():
        _add(parser, f"reading {title}", flags)


def add_writer_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each option of the writers."""
    _add(parser, "writing", WRITER_FLAGS)


def reader_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the reader's options that were given."""
    names = {name for flags in READER_FLAGS.values() for name in flags}
    return {name: value for name, value in vars(parsed).items() if name in names}


def writer_options(parsed: argparse.Namespace) -> dict[str, Any]:
    """Return the writer's options that were given."""
    return {name: value for name, value in vars(parsed).items() if name in WRITER_FLAGS}
