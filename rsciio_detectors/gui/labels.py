"""The labels of fields, and messages that name those instead of keywords."""

import re
from collections.abc import Collection

_LABELS = {
    "dtype": "Data type",
    "lazy": "Load lazily",
    "navigation_mask": "Scan mask",
    "navigation_shape": "Scan shape",
    "tot_window": "ToT window",
}
"""The labels that are more than the keyword with spaces."""
_QUOTED_OR_KEYWORD = re.compile(
    r"""(?<!\w)'[^']*'(?!\w) | "[^"]*"
    | (?<![\w/\\.-]) (?P<name>[a-z][a-z0-9_]*) (?![\w/\\-]|\.\w)
      (?P<assigned>=(?:True\b|(?P<has_value>(?=[\w"'(-])))?)?""",
    re.VERBOSE,
)


def make_label(name: str) -> str:
    """Return the label of an option's field."""
    return _LABELS.get(name) or name.replace("_", " ").capitalize()


def use_labels(message: str, names: Collection[str]) -> str:
    """Return a message with labels for the keywords of some options.

    A plain word such as "mask" is a keyword only before "=". Paths and quoted values stay.
    """

    def replace_keyword(match: re.Match[str]) -> str:
        name = match["name"]
        if name not in names or not ("_" in name or match["assigned"]):
            return match[0]
        label = f"“{make_label(name)}”"
        return label if match["has_value"] is None else f"{label} = "

    return _QUOTED_OR_KEYWORD.sub(replace_keyword, message)


def blame_field(name: str, cause: str, names: Collection[str]) -> str:
    """Return the cause of an error as a message that begins with the label of its field."""
    label = f"“{make_label(name)}”"
    message = use_labels(cause, names)
    if message.startswith(f"{name} "):
        return label + message.removeprefix(name)
    if message.startswith(label):
        return message
    return f"{label}: {message}"
