"""From a plan to its signal dictionary."""

import logging
from typing import Any

from ..describe.signal import describe
from ..execute.signals import Delivery, make_data
from ..io.image_stream import is_lazy
from ..plan.plan import Plan
from ..signal import exposures
from ..signal.arrays import open_arrays
from ..signal.attached import DEFECTS
from ..signal.dictionary import signal_dict
from ..signal.hyperspy_private import NAVIGATOR, VARIANCE
from ..signal.metadata import get_item
from ..types import Tree

_TIED_TO_THE_DATA = (NAVIGATOR, VARIANCE, DEFECTS, "Markers", exposures.NODE)

_logger = logging.getLogger("rsciio_detectors")


def make_signal(plan: Plan, delivery: Delivery) -> Tree:
    """Run a plan, and return its RosettaSciIO signal dictionary."""
    data = make_data(plan, delivery)
    axes, metadata, original_metadata = describe(plan, data)
    lazy = is_lazy(data.values)
    metadata = open_arrays(metadata, lazy=lazy)
    signal = signal_dict(data.values, axes, metadata, open_arrays(original_metadata, lazy=lazy))
    if any(get_item(metadata, path) is not None for path in _TIED_TO_THE_DATA):
        signal["post_process"] = [_watch]
    return signal


def _watch(signal: Any) -> Any:
    """Let the metadata follow HyperSpy's crop. Only HyperSpy calls this, so it is imported."""
    try:
        from ..describe.in_hyperspy import watch

        watch(signal)
    except Exception as error:  # a change in HyperSpy must not fail the load
        _logger.warning("The metadata will not follow a crop in this HyperSpy: %r", error)
    return signal
