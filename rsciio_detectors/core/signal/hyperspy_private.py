"""Every private name of HyperSpy that this package relies on.

A change in HyperSpy may then cost a feature, but never a load: the names below are only looked up
in trees, and each function falls back on doing without. This module does not import HyperSpy.
"""

import re
from typing import Any

from ..types import Tree

PRIVATE_NODE = "_HyperSpy"
NAVIGATOR_LEAF = "_sig_navigator"
NAVIGATOR = f"{PRIVATE_NODE}.{NAVIGATOR_LEAF}"
"""Where a signal dictionary has its navigator."""
LIVE_NAVIGATOR = f"{PRIVATE_NODE}.navigator"
"""Where a signal has it."""
VARIANCE = "Signal.Noise_properties._sig_variance"
"""Where a signal dictionary has a variance that is itself a signal."""

RESERVED_KEY = re.compile(
    r"\W*(_(_|sig_|hspy_|list_|tuple_|bs_|datetime_|ragged_|db_|double_|lazy_|get_|process_|set).*"
    r"|add_dictionary|add_node|as_dictionary|copy|deepcopy|export|get_item|has_item|keys"
    r"|process_lazy_attributes|set_item)\W*",
    re.DOTALL,
)
"""The keys that HyperSpy's tree would take as its own methods, or as objects to rebuild."""
WITHIN_OBJECT = re.compile(r"(\._sig_|\._hspy_|^metadata\.Markers\.)(?!.*metadata\.).*\.")
"""The paths of the items of a signal, an axis or a marker, which HyperSpy needs whole."""


def lazy_attributes(is_lazy: bool) -> Tree:
    """Return the ``attributes`` of a signal dictionary, which say whether it is lazy."""
    return {"_lazy": is_lazy}


def results_of(signal: Any) -> Tree:
    """Return the decomposition and the stored models of a signal, as a writer gets them."""
    try:
        saved = signal._to_dictionary(add_models=True, add_original_metadata=False)
        return {key: saved[key] for key in ("learning_results", "models")}
    except (AttributeError, KeyError, TypeError):
        return {}


def label_navigator_plot(signal: Any, label: str) -> None:
    """Put a label on the vertical axis of the curve that navigates a plotted signal."""
    try:
        plot = signal._plot.navigator_plot.ax
    except AttributeError:
        return
    plot.set_ylabel(label)
    plot.figure.canvas.draw_idle()
