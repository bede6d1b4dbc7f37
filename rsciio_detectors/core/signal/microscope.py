"""The microscope's node of the metadata, whose name eXSpy takes from the signal type."""

from ..types import Tree
from . import units
from .metadata import get_item, get_number, merge_trees, remove_item, set_item

TEM = "Acquisition_instrument.TEM"
SEM = "Acquisition_instrument.SEM"
MICROSCOPES = (TEM, SEM)
_NODE_BY_SIGNAL_TYPE = {"EDS_SEM": SEM, "EDS_TEM": TEM, "EELS": TEM}
_TIMES_PER_SPECTRUM = (
    "Detector.EDS.live_time",
    "Detector.EDS.real_time",
    "Detector.EELS.dwell_time",
    "Detector.EELS.exposure",
)


def file_settings(metadata: Tree, settings: Tree) -> None:
    """Put the microscope's items, with some more, under the node that suits the signal type."""
    signal_type = get_item(metadata, "Signal.signal_type")
    path = _NODE_BY_SIGNAL_TYPE.get(signal_type)
    if path is None:
        path = SEM if get_item(metadata, SEM) else TEM
    other = SEM if path == TEM else TEM
    node = merge_trees(get_item(metadata, path) or get_item(metadata, other, {}), settings)
    if not node:
        return
    if not get_item(metadata, path):
        remove_item(metadata, other)
    if path == SEM and get_item(node, "Detector.EDS") is None:
        # Only with this node does eXSpy move the items when hs.load makes the signal EDS_TEM.
        set_item(node, "Detector.EDS", {})
    set_item(metadata, path, node)


def sum_times_per_spectrum(metadata: Tree, spectra: int | None) -> None:
    """Give the times of a sum of `spectra`. None stands for sums of unequal numbers of them."""
    for microscope in MICROSCOPES:
        for item in _TIMES_PER_SPECTRUM:
            path = f"{microscope}.{item}"
            seconds = get_number(metadata, path)
            if seconds is None or spectra == 1:
                continue
            if spectra is None:
                remove_item(metadata, path)
            else:
                set_item(metadata, path, units.tidy(seconds * spectra))
