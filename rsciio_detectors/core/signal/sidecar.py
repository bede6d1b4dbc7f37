"""``<file name>.hsmeta.json``: what a signal has that its format has no place for."""

import hashlib
import json
import math
import os
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from ..io import limits
from ..io.errors import FormatError, warn
from ..io.files import DataFile
from ..text.markup import parse_json
from ..types import Array, PathLike, Tree
from . import json_values
from .axes import Axis
from .dictionary import Signal
from .metadata import get_item, merged

FORMAT_VERSION = 1

_HASHED_WHOLE = limits.MiB
_SAMPLES, _SAMPLE_BYTES = 32, 4096


def sidecar_path(filename: PathLike) -> str:
    """Return the path of a data file's sidecar."""
    return f"{os.fspath(filename)}.hsmeta.json"


def fingerprint(paths: list[PathLike]) -> list[Tree]:
    """Identify files by their content, reading little enough for a lazy load."""
    prints = []
    for file in map(DataFile.at, paths):
        if file.size <= _HASHED_WHOLE:
            content = file.read(0, file.size)
        else:
            last = file.size - _SAMPLE_BYTES
            starts = (k * last // (_SAMPLES - 1) for k in range(_SAMPLES))
            content = b"".join(file.read(start, _SAMPLE_BYTES) for start in starts)
        prints.append({"size": file.size, "sha256": hashlib.sha256(content).hexdigest()})
    return prints


@dataclass(frozen=True)
class Sidecar:
    """The content of a sidecar."""

    path: str
    dtype: np.dtype[Any] | None
    axes: list[Axis]
    metadata: Tree
    original_metadata: Tree
    extras: Tree
    """What a format keeps for itself."""

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """The last two sizes, if they can be those of a frame."""
        shape = tuple(axis.size for axis in self.axes[-2:])
        return shape if len(shape) == 2 and max(shape) <= limits.FRAME_SIDE else None

    def restore(self, metadata: Tree, original_metadata: Tree) -> tuple[Tree, Tree]:
        """Return the saved trees, given those read from the file itself."""
        name = {"original_filename": get_item(metadata, "General.original_filename", "")}
        return (
            merged({"General": name}, self.metadata),
            merged(self.original_metadata, original_metadata),
        )

    def in_original_type(self, data: Any) -> Any:
        """Return the data in the type that the signal had."""
        if self.dtype is None or data.dtype == self.dtype:
            return data
        convert = partial(_convert_exactly, original_type=self.dtype, path=self.path)
        if hasattr(data, "dask"):
            return data.map_blocks(convert, meta=np.empty((0,) * data.ndim, self.dtype))
        return convert(data)


def _convert_exactly(data: Array, original_type: np.dtype[Any], path: str) -> Array:
    with np.errstate(all="ignore"):
        converted = data.astype(original_type)
    if not np.can_cast(data.dtype, original_type):
        if not np.array_equal(converted, data, equal_nan=data.dtype.kind == "f"):
            raise FormatError(
                path, f"the data do not fit {original_type}; delete this stale sidecar"
            )
    return converted


def encode(signal: Signal, data_files: list[PathLike], extras: Tree, typed: bool) -> bytes:
    """Return the sidecar of a signal that was written to `data_files`."""
    lost: list[str] = []
    trees = {
        "metadata": signal.metadata,
        "original_metadata": signal.original_metadata,
        "extras": extras,
    }
    document = {
        "format_version": FORMAT_VERSION,
        "fingerprint": fingerprint(data_files),
        "dtype": signal.data.dtype.str if typed else None,
        "axes": [json_values.encode(asdict(axis), "axes", lost.append) for axis in signal.axes],
    } | {name: json_values.encode(tree, name, lost.append) for name, tree in trees.items()}
    if lost:
        warn(f"the sidecar cannot store {', '.join(lost)}")
    text = json.dumps(document, indent=1, allow_nan=False, ensure_ascii=False)
    return text.encode(errors="backslashreplace") + b"\n"


def read_sidecar(filename: PathLike, *companions: PathLike | None) -> Sidecar | None:
    """Return a file's sidecar, if it has one that fits it and its companions."""
    path = sidecar_path(filename)
    if not os.path.isfile(path):
        return None
    try:
        document = parse_json(DataFile.at(path).read_all(limits.TABLE_BYTES), path)
        if (version := document["format_version"]) != FORMAT_VERSION:
            problem = f"has format version {version!r}, which needs a later rsciio-detectors"
        elif document["fingerprint"] != fingerprint([filename, *filter(None, companions)]):
            problem = "is stale: the file has changed since it was written"
        else:
            return _saved(path, document)
    except FormatError as error:
        problem = f"is damaged: {error.cause}"
    except (LookupError, OverflowError, TypeError, ValueError) as error:
        problem = f"is damaged: {error!r}"
    warn(f"ignored the sidecar {os.path.basename(path)}, which {problem}")
    return None


def _saved(path: str, document: Tree) -> Sidecar:
    dtype = None if document["dtype"] is None else json_values.parse_dtype(document["dtype"])
    axes = json_values.decode(document["axes"])
    trees = [json_values.decode(document[k]) for k in ("metadata", "original_metadata", "extras")]
    nodes = [trees[0][key] for key in ("General", "Signal", "_HyperSpy") if key in trees[0]]
    numeric = dtype is None or dtype.kind in "biuf"
    if not numeric or not all(isinstance(tree, dict) for tree in trees + nodes + axes):
        raise ValueError("a member has the wrong type")
    sizes = [axis["size"] for axis in axes]
    if not all(type(size) is int and size > 0 for size in sizes) or len(sizes) > 32:
        raise ValueError("the axes have no valid sizes")
    limits.require_at_most(math.prod(sizes), 2**62, "the number of values", path)
    return Sidecar(path, dtype, [Axis.from_dict(axis, axis["size"]) for axis in axes], *trees)
