"""``<file name>.hsmeta.json``: what a signal has that its format has no place for."""

import hashlib
import json
import math
import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..io import limits
from ..io.errors import FormatError, warn
from ..io.files import DataFile
from ..io.image_stream import ImageStream
from ..io.replacing import resolve_folder, resolve_path
from ..text.markup import parse_json
from ..types import Array, PathLike, Tree
from . import json_values
from .arrays import ArrayWriter
from .attached import remove_misfits
from .axes import Axis
from .dictionary import Signal
from .hyperspy_private import PRIVATE_NODE
from .metadata import get_item, merge_trees

FORMAT_VERSIONS = (1, 2)
"""Version 2 is written only where there is a companion of large arrays."""
SUFFIX = ".hsmeta.json"
ARRAYS_SUFFIX = ".hsmeta.bin"

_MEMBERS = {"fingerprint", "dtype", "axes", "metadata", "original_metadata", "extras"}
_HASHED_WHOLE = limits.MiB
_SAMPLES = 32
_SAMPLE_BYTES = 4096


def sidecar_path(filename: PathLike) -> str:
    """Return the path of a data file's sidecar."""
    return os.fspath(filename) + SUFFIX


def arrays_path(sidecar: str) -> str:
    """Return the path of a sidecar's companion of large arrays."""
    return sidecar.removesuffix(SUFFIX) + ARRAYS_SUFFIX


def all_paths(filename: PathLike) -> list[str]:
    """Return where a file may have a sidecar or its companion: a link has two such places."""
    folder, name = os.path.split(filename)
    files = {os.path.join(resolve_folder(folder), name), resolve_path(filename)}
    return [file + suffix for file in sorted(files) for suffix in (SUFFIX, ARRAYS_SUFFIX)]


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
    def frame_shape(self) -> tuple[int, int] | None:
        """The last two sizes, if they can be those of a frame."""
        sizes = [axis.size for axis in self.axes[-2:]]
        if len(sizes) == 2 and max(sizes) <= limits.FRAME_SIDE:
            return sizes[0], sizes[1]
        return None

    @property
    def quantity(self) -> str | None:
        """What the file's values are, if the sidecar tells."""
        quantity = get_item(self.metadata, "Signal.quantity")
        # A file of events has the metadata of their image, whose counts are not the events' values.
        is_stated = self.dtype is not None or self.extras.get("quantity") == quantity
        is_of_image = quantity == "Counts" and not is_stated
        if is_of_image or not (quantity and isinstance(quantity, str)):
            return None
        return quantity

    def restore(self, metadata: Tree, original_metadata: Tree) -> tuple[Tree, Tree]:
        """Return the saved trees, given those read from the file itself."""
        name = {"original_filename": get_item(metadata, "General.original_filename", "")}
        return (
            merge_trees({"General": name}, self.metadata),
            merge_trees(self.original_metadata, original_metadata),
        )

    def restore_type(self, data: Any) -> Any:
        """Return the data in the type that the signal had."""
        if self.dtype is None or data.dtype == self.dtype:
            return data
        convert = partial(_convert_exactly, original_type=self.dtype, path=self.path)
        if isinstance(data, ImageStream):
            return data.convert(convert, self.dtype)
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


def encode(
    signal: Signal, data_files: list[PathLike], extras: Tree, typed: bool, arrays: ArrayWriter
) -> bytes:
    """Return the sidecar of a signal that was written to `find_data_files`."""
    lost: list[str] = []
    encode = json_values.Encoder(lost.append, arrays).encode
    trees = {
        "metadata": remove_misfits(signal.metadata, signal.axes),
        "original_metadata": signal.original_metadata,
        "extras": extras,
    }
    dtype = None
    if typed:
        dtype = signal.data.dtype.str
    document = {
        "format_version": 1,
        "fingerprint": fingerprint(data_files),
        "dtype": dtype,
        "axes": [encode(axis.to_dict(), "axes") for axis in signal.axes],
    } | {name: encode(tree, name) for name, tree in trees.items()}
    if arrays.path:
        document |= {"format_version": 2, "arrays": fingerprint([arrays.path])[0]}
    while len(content := _dump(document)) > limits.TABLE_BYTES:
        lost.append(f"{_drop_largest(document)} (too large)")
    if lost:
        warn(f"the sidecar cannot store {', '.join(lost)}")
    return content


def _dump(value: Any) -> bytes:
    text = json.dumps(value, indent=1, allow_nan=False, ensure_ascii=False)
    return text.encode(errors="backslashreplace") + b"\n"


def _drop_largest(node: Tree) -> str:
    """Remove the item that takes the most room, and return its name."""
    key = max(node, key=lambda key: len(_dump(node[key])))
    item = node[key]
    if isinstance(item, dict) and item and "$type" not in item and "axes" not in item:
        return f"{key}.{_drop_largest(item)}"
    del node[key]
    return key


def _find_path(filename: PathLike) -> str | None:
    paths = map(sidecar_path, (filename, os.path.realpath(filename)))
    return next(filter(os.path.isfile, paths), None)


def is_written_here(filename: PathLike) -> bool:
    """Tell whether a file is still as one of the writers left it, by its sidecar."""
    try:
        path = _find_path(filename) or sidecar_path(filename)
        document = parse_json(DataFile.at(path).read_all(limits.TABLE_BYTES), path)
        return bool(document["fingerprint"][:1] == fingerprint([filename]))
    except (LookupError, OSError, TypeError, ValueError):
        return False


def read_sidecar(filename: PathLike, *companions: PathLike | None) -> Sidecar | None:
    """Return a file's sidecar, if it has one that fits it and its companions."""
    if (path := _find_path(filename)) is None:
        return None
    try:
        document = parse_json(DataFile.at(path).read_all(limits.TABLE_BYTES), path)
        if (version := document["format_version"]) not in FORMAT_VERSIONS:
            problem = f"has format version {version!r}, which needs a later rsciio-detectors"
        elif not document.keys() >= _MEMBERS:
            problem = f"is damaged: it is not a complete sidecar of version {version}"
        elif document["fingerprint"] != fingerprint([filename, *filter(None, companions)]):
            problem = "is stale: the file has changed since it was written"
        else:
            return _decode(path, document)
    except FormatError as error:
        problem = f"is damaged: {error.cause}"
    except (LookupError, OverflowError, TypeError, ValueError) as error:
        problem = f"is damaged: {error!r}"
    warn(f"the reader ignored the sidecar {os.path.basename(path)}, which {problem}")
    return None


def _arrays_file(path: str, document: Tree) -> DataFile | None:
    if "arrays" not in document:
        return None
    for candidate in map(arrays_path, (path, os.path.realpath(path))):
        if os.path.isfile(candidate) and [document["arrays"]] == fingerprint([candidate]):
            return DataFile.at(candidate)
    return None


def _decode(path: str, document: Tree) -> Sidecar:
    """Return the content of a sidecar's JSON, or raise `ValueError` if it is unsound."""
    dtype = None
    if document["dtype"] is not None:
        dtype = json_values.parse_dtype(document["dtype"])
    lost: list[str] = []
    decode = json_values.Decoder(lost.append, _arrays_file(path, document)).decode
    axes = decode(document["axes"], "axes")
    metadata = decode(document["metadata"], "metadata")
    original_metadata = decode(document["original_metadata"], "original_metadata")
    extras = decode(document["extras"], "extras")

    nodes = [metadata[key] for key in ("General", "Signal", PRIVATE_NODE) if key in metadata]
    trees = [metadata, original_metadata, extras, *nodes, *axes]
    is_numeric = dtype is None or dtype.kind in "biuf"
    if not is_numeric or not all(isinstance(tree, dict) for tree in trees):
        raise ValueError("a member has the wrong type")
    sizes = [axis["size"] for axis in axes]
    if not all(type(size) is int and size > 0 for size in sizes) or len(sizes) > 32:
        raise ValueError("the axes have no valid sizes")
    limits.require_at_most(math.prod(sizes), 2**62, "the number of values", path)
    if lost:
        warn(f"the sidecar's {', '.join(lost[:20])} cannot be restored")
    checked_axes = [Axis.from_dict(axis, axis["size"]) for axis in axes]
    return Sidecar(path, dtype, checked_axes, metadata, original_metadata, extras)
