"""From the words of a command to the data files that they mean."""

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from ..core.io.archives import COMPANIONS
from ..core.io.files import companion

_DESCRIBED = {"raw": ("rpl",), "dsc": ("txt", "pmf", "pbf", "dat")}
"""The data files whose extension a companion has in place of its own."""


def data_files(words: Iterable[str]) -> list[str]:
    """Expand wildcards, which a Windows shell does not, and give each data file once."""
    found: dict[str, str] = {}
    for word in words:
        is_pattern = not os.path.lexists(word) and any(mark in word for mark in "*?[")
        for path in (sorted(glob.glob(word)) if is_pattern else []) or [word]:
            data = _data_file(path)
            found.setdefault(os.path.normcase(os.path.abspath(data)), data)
    return list(found.values())


def _data_file(path: str) -> str:
    """Return the data file of a companion or a sidecar. Any other file stays as it is."""
    name = path.removesuffix(".gz")
    ending = next((each for each in COMPANIONS if name.lower().endswith(f".{each}")), None)
    if ending is None or not os.path.isfile(path):
        return path
    stem = name[: -len(ending) - 1]
    if ending != "raw" and (
        whole := [each for each in (stem, f"{stem}.gz") if os.path.isfile(each)]
    ):
        return whole[0]
    described = list(filter(None, (companion(stem, each) for each in _DESCRIBED.get(ending, ()))))
    return os.fspath(Path(path).with_name(described[0].name)) if len(described) == 1 else path
