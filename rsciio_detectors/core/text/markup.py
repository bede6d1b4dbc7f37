"""XML and JSON from files, parsed within limits."""

import json
import re
from collections.abc import Callable, Iterable
from typing import Any, TypeVar
from xml.etree import ElementTree

from ..io import limits
from ..io.errors import FormatError
from ..types import PathLike
from .characters import decode

Node = TypeVar("Node")

_DECLARATION = re.compile(r"\s*<\?xml[^>]*>", re.IGNORECASE)


def parse_xml(content: bytes, path: PathLike, place: str | None = None) -> ElementTree.Element:
    """Return the root of XML. A document type is refused, so there are no entities to expand."""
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
    if tags > limits.NESTING:  # fewer cannot be nested too deeply
        _require_shallow(root, list_children=list, path=path)
    return root


def parse_json(content: bytes, path: PathLike) -> Any:
    """Return the value of a JSON document. `path` names the file in errors."""
    try:
        document = json.loads(decode(content))
    except json.JSONDecodeError as error:
        cause = f"it has malformed JSON: {error.msg}"
        raise FormatError(path, cause, f"line {error.lineno}") from None
    except (RecursionError, ValueError):
        raise FormatError(
            path, "the JSON is nested too deeply, or has too large a number"
        ) from None
    _require_shallow(document, list_children=_list_containers, path=path)
    return document


def _list_containers(node: object) -> list[object]:
    """Return the objects and arrays that are directly inside a JSON value."""
    children: Iterable[object]
    if isinstance(node, dict):
        children = node.values()
    elif isinstance(node, list):
        children = node
    else:
        return []
    return [child for child in children if isinstance(child, dict | list)]


def _require_shallow(
    root: Node, list_children: Callable[[Node], list[Node]], path: PathLike
) -> None:
    """Refuse a tree that is so deep that walking it could exhaust Python's stack."""
    level = [root]
    for _ in range(limits.NESTING):
        level = [child for node in level for child in list_children(node)]
        if not level:
            return
    raise FormatError(path, f"it is nested more deeply than the limit of {limits.NESTING} levels")
