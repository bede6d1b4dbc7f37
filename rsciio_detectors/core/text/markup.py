"""XML and JSON from files, parsed within limits."""

import json
import re
from typing import Any
from xml.etree import ElementTree

from ..io import limits
from ..io.errors import FormatError
from ..types import PathLike
from .characters import decode

_DECLARATION = re.compile(r"\s*<\?xml[^>]*>", re.IGNORECASE)


def parse_xml(content: bytes, path: PathLike, place: str | None = None) -> ElementTree.Element:
    """Parse XML that has no document type, and so no entities to expand."""
    limits.require_at_most(len(content), limits.XML_BYTES, "the size of the XML", path, place)
    text = decode(content)
    if declaration := _DECLARATION.match(text):  # cameras write malformed ones
        text = text[declaration.end() :]
    if "<!DOCTYPE" in text or "<!ENTITY" in text:
        raise FormatError(path, "XML with a document type or entities is refused", place)
    tags = text.count("<")
    limits.require_at_most(tags, 2 * limits.XML_ELEMENTS, "the number of XML tags", path, place)
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise FormatError(path, f"it has malformed XML: {error}", place) from None
    if tags > limits.NESTING:
        _require_shallow(root, list, path)
    return root


def parse_json(content: bytes, path: PathLike) -> Any:
    """Parse JSON."""
    try:
        document = json.loads(decode(content))
    except json.JSONDecodeError as error:
        raise FormatError(
            path, f"it has malformed JSON: {error.msg}", f"line {error.lineno}"
        ) from None
    except (RecursionError, ValueError):
        raise FormatError(path, "the JSON's nesting or a number in it is too large") from None
    _require_shallow(document, _json_children, path)
    return document


def _json_children(node: Any) -> list[Any]:
    children = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
    return [child for child in children if isinstance(child, dict | list)]


def _require_shallow(root: Any, children: Any, path: PathLike) -> None:
    level = [root]
    for _ in range(limits.NESTING):
        level = [child for node in level for child in children(node)]
        if not level:
            return
    raise FormatError(path, f"it is nested more deeply than the limit of {limits.NESTING} levels")
