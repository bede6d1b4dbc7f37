"""The XML file that EPU writes for each exposure."""

import os
import re
from collections import Counter
from xml.etree.ElementTree import Element

from ...core.io import limits
from ...core.io.errors import FormatError, excerpt
from ...core.io.files import DataFile
from ...core.signal import units
from ...core.signal.metadata import get_item, get_number, table
from ...core.text import characters
from ...core.text.markup import parse_xml
from ...core.types import PathLike, Tree
from .companion import Companion, unbin_pixel_size

_KIND = "EPU"
_ROOT = "MicroscopeImage"
_CAMERA = "microscopeData.acquisition.camera"
_GAIN_KEY = re.compile(r"Detectors\[(?P<camera>.*)\]\.EerGainReference")
_WHOLE = re.compile(r"[-+]?\d{1,18}", re.ASCII)
_TRUTH_VALUES = {"true": True, "false": False}


def read_epu(path: PathLike) -> Companion:
    """Parse the XML of an exposure, or raise `FormatError`."""
    root = parse_xml(DataFile.at(path).read_all(), path)
    if _get_name(root) != _ROOT:
        raise FormatError(
            path, f"its XML root element is {excerpt(_get_name(root))} instead of {_ROOT}"
        )
    content = _build_node(root, path)
    items = {}
    for row in table("EER"):
        kind, _, key = row["key"].partition(".")
        if kind == _KIND:
            items[key] = get_item(content, key)
    return Companion(
        filename=os.path.basename(path),
        kind=_KIND,
        content=content,
        items=items,
        pixel_size=_find_pixel_size(content),
        gain_reference=_find_gain_reference(content),
    )


def _get_name(element: Element) -> str:
    """Return an element's name without its namespace, of which the file has several."""
    return element.tag.rpartition("}")[2]


def _build_node(element: Element, path: PathLike) -> Tree:
    """Return an element's children by name. Those that share a name are numbered."""
    entries = [_read_entry(child, path) for child in element]
    occurrences = Counter(name for name, _ in entries)
    limits.require_at_most(len(occurrences), limits.ITEM_KINDS, "the number of keys", path)
    node: Tree = {}
    for name, value in entries:
        if occurrences[name] == 1:
            node[name] = value
        else:
            numbered = node.setdefault(name, {})
            numbered[str(len(numbered))] = value
    return node


def _read_entry(element: Element, path: PathLike) -> tuple[str, object]:
    """Return the name and the value of an element, or of the pair of Key and Value that it is."""
    name = _get_name(element)
    parts = {_get_name(child): child for child in element}
    if len(element) == 2 and parts.keys() == {"Key", "Value"}:
        name = (parts["Key"].text or "").strip()
        element = parts["Value"]
    if len(element):
        return name, _build_node(element, path)
    return name, _parse_value((element.text or "").strip())


def _parse_value(text: str) -> object:
    if _WHOLE.fullmatch(text):
        return int(text)
    if characters.is_number(text) and "," not in text:  # XML has no decimal comma
        return characters.to_float(text)
    return _TRUTH_VALUES.get(text, text)


def _find_pixel_size(content: Tree) -> float | None:
    """Return the Å of a sensor pixel, unless super-resolution leaves open which pixel is meant."""
    metres = get_number(content, "SpatialScale.pixelSize.x.numericValue")
    fineness = get_number(content, f"{_CAMERA}.CameraSpecificInput.SuperResolutionFactor")
    if metres is None or fineness not in (None, 1):
        return None
    binning = get_item(content, f"{_CAMERA}.Binning.x", 1)
    return unbin_pixel_size(units.convert(metres, "m", "Å"), binning)


def _find_gain_reference(content: Tree) -> str | None:
    """Return the gain of the camera that was used, or of the only one that has a gain."""
    custom = content.get("CustomData")
    if not isinstance(custom, dict):
        return None
    by_camera = {}
    for key, value in custom.items():
        match = _GAIN_KEY.fullmatch(key)
        if match and isinstance(value, str):
            by_camera[match["camera"]] = value
    if len(by_camera) == 1:
        return next(iter(by_camera.values()))
    return by_camera.get(str(get_item(content, f"{_CAMERA}.Name")))
