"""Bounds on what a file may claim, far above real use. The manual lists them."""

from ..types import PathLike
from .errors import FormatError

MiB = 2**20

FRAME_SIDE = 16384
FRAMES = 2**26
FRAMES_OF_HITS = 2**24
CHIPS = 256
SUBPIXELS = 2**16
"""The steps of a position within one pixel."""
TICKS = 2**61
RUNS = 10_000
BAD_LINES = 1000
"""Salvage skips this number of bad lines, and stops at the next."""
UNPACKED_BYTES = 64 * 1024 * MiB
LINE_BYTES = 16 * MiB
HEADER_BYTES = 16 * MiB
XML_BYTES = 256 * MiB
XML_ELEMENTS = 1_000_000
TABLE_BYTES = 1024 * MiB
"""Per-frame metadata: a dsc, an idx or a sidecar."""
ITEM_KINDS = 1000
NESTING = 64
RESULT_BYTES = 2**44

EAGER_BYTES = 2048 * MiB
"""A larger result that decoding has expanded comes back lazy."""


def require_at_most(
    value: int, limit: int, what: str, path: PathLike, place: str | None = None
) -> None:
    """Refuse a file whose `value` is over `limit`."""
    if value > limit:
        raise FormatError(path, f"{what} is {value}, over the limit of {limit}", place)


def require_possible_result(least_bytes: int, path: PathLike) -> None:
    """Refuse a result that is sure to be too large, even as a lazy one."""
    if least_bytes > RESULT_BYTES:
        cause = f"the decoded size in bytes is at least {least_bytes}"
        raise FormatError(path, f"{cause}, over the limit of {RESULT_BYTES}")


def require_frame_shape(shape: tuple[int, ...], path: PathLike, place: str | None = None) -> None:
    """Refuse a frame with no pixels or with an absurd side."""
    if not all(0 < side <= FRAME_SIDE for side in shape):
        size = " x ".join(map(str, reversed(shape)))
        cause = f"a frame of {size} pixels is impossible, since a side is 1 to {FRAME_SIDE}"
        raise FormatError(path, cause, place)
