"""Finding the members that an HDF5 file itself holds, and reading them once they are checked.

HDF5 fills a lost chunk with zeros, reads beyond a short one, and can crash in its rarer filters.
"""

from __future__ import annotations

import math
from itertools import product
from typing import TYPE_CHECKING

from ..types import Array

if TYPE_CHECKING:
    import h5py

# HDF5's codes for its filters.
_DEFLATE = 1
_SHUFFLE = 2
_CHECKSUM = 3
_LZF = 32000
_COMPRESSORS = {_DEFLATE, _LZF}
_SUPPORTED_FILTERS = _COMPRESSORS | {_SHUFFLE, _CHECKSUM}


def _find_member(parent: h5py.Group | None, path: str) -> h5py.HLObject | None:
    """Return the member at a path, or None. No soft link or link to another file is followed."""
    import h5py

    member = parent
    for name in filter(None, path.split("/")):
        if not isinstance(member, h5py.Group):
            return None
        if not isinstance(member.get(name, getlink=True), h5py.HardLink):
            return None
        member = member[name]
    return member


def find_group(parent: h5py.Group | None, path: str) -> h5py.Group | None:
    """Return the group at a path below `parent`, or None if the file itself has none there."""
    import h5py

    member = _find_member(parent, path)
    return member if isinstance(member, h5py.Group) else None


def find_dataset(parent: h5py.Group | None, path: str) -> h5py.Dataset | None:
    """Return the dataset at a path below `parent`, or None unless this file has its values."""
    import h5py

    member = _find_member(parent, path)
    if not isinstance(member, h5py.Dataset) or member.external or member.is_virtual:
        return None
    return member


def read_dataset(dataset: h5py.Dataset) -> Array:
    """Return a dataset's values, or raise OSError, as h5py does for the damage that it sees."""
    require_readable(dataset)
    values: Array = dataset[()]
    return values


def require_readable(dataset: h5py.Dataset) -> None:
    """Raise OSError for an unknown filter, or for a chunk that is missing or short."""
    properties = dataset.id.get_create_plist()
    filters = []
    for number in range(properties.get_nfilters()):
        code, *_ = properties.get_filter(number)
        filters.append(code)
    if unknown := set(filters) - _SUPPORTED_FILTERS:
        raise OSError(f"HDF5 filter {min(unknown)} is not supported")
    if dataset.chunks:
        _require_whole_chunks(dataset, filters)


def _require_whole_chunks(dataset: h5py.Dataset, filters: list[int]) -> None:
    """Raise OSError if a chunk is missing or short. `filters` has the codes, in their order."""
    chunks: list[h5py.h5d.StoreInfo] = []
    dataset.id.chunk_iter(chunks.append)
    chunk_shape = dataset.chunks
    grid = [range(0, size, step) for size, step in zip(dataset.shape, chunk_shape, strict=True)]
    offsets = sorted(chunk.chunk_offset for chunk in chunks)
    # The count comes first, since a damaged shape can make the grid too large to list.
    if len(offsets) != math.prod(map(len, grid)) or offsets != list(product(*grid)):
        raise OSError("chunks are missing or out of place")
    full_size = math.prod(chunk_shape) * dataset.id.get_type().get_size()
    for chunk in chunks:
        # A bit of the mask is set for each filter that was skipped for this chunk.
        applied = {code for bit, code in enumerate(filters) if not chunk.filter_mask & (1 << bit)}
        if applied.isdisjoint(_COMPRESSORS) and chunk.size < full_size:
            raise OSError(f"an uncompressed chunk has {chunk.size} bytes of {full_size}")
