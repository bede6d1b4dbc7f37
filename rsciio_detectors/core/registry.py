"""The YAML specifications: one file per plugin, with its metadata table."""

from functools import cache
from pathlib import Path
from typing import Any

import yaml

ROSETTASCIIO_KEYS = (
    "name",
    "name_aliases",
    "description",
    "full_support",
    "file_extensions",
    "default_extension",
    "writes",
    "non_uniform_axis",
)


@cache
def specifications() -> dict[str, dict[str, Any]]:
    """Return every specification, by plugin name."""
    package = Path(__file__).parent.parent
    folder = package / "specifications"
    if not folder.is_dir():  # an editable install runs from the checkout
        folder = package.parent / "specifications"
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    loaded = [yaml.load(path.read_bytes(), loader) for path in sorted(folder.glob("*.yaml"))]
    if not loaded:
        raise FileNotFoundError(f"no specifications in {folder}")
    return {specification["name"]: specification for specification in loaded}


def plugin_entries() -> list[dict[str, Any]]:
    """Return the plugins as entries of ``rsciio.IO_PLUGINS``."""
    return [
        {key: specification[key] for key in (*ROSETTASCIIO_KEYS, "api")}
        for specification in specifications().values()
    ]


def find_plugin(filename: str, file_format: str | None = None) -> dict[str, Any] | None:
    """Return the specification that `file_format` names, or else the one for the extension."""
    wanted = (file_format or Path(filename).suffix[1:]).lower()
    for specification in specifications().values():
        name = specification["name"].lower()
        if wanted in (name, f"{name}-detectors", *specification["file_extensions"]):
            return specification
    return None
