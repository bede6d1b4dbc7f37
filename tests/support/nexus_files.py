"""Plain NXevent_data as the facilities write it, with h5py alone."""

import h5py
import numpy as np

SHAPE = (6, 8)
EPOCH = 1_700_000_000_123_456_789
PERIOD = 1_000_000
"""Both in ns."""


def add_group(parent, name, nexus_class):
    group = parent.create_group(name)
    group.attrs["NX_class"] = np.bytes_(nexus_class)
    return group


def random_events(random, count=500, pulses=12):
    """Return events in the order of their pulses, of which the fourth and the last are empty."""
    filled = np.delete(np.arange(pulses - 1), 3)
    return {
        "pulse": np.sort(random.choice(filled, count)),
        "y": random.integers(0, SHAPE[0], count),
        "x": random.integers(0, SHAPE[1], count),
        "offset": random.integers(0, PERIOD // 1000, count) * 1000,
    }


def frames_of(events, pulses=12):
    frames = np.zeros((pulses, *SHAPE), int)
    np.add.at(frames, (events["pulse"], events["y"], events["x"]), 1)
    return frames


def add_bank(path, events, name="panel", numbers=None, pulses=12):
    """Add a detector with its events, which are at /scan_1/beamline/NAME/NAME_events."""
    if numbers is None:
        numbers = 1 + np.arange(np.prod(SHAPE)).reshape(SHAPE)
    with h5py.File(path, "a") as file:
        if "scan_1" not in file:
            add_group(add_group(file, "scan_1", "NXentry"), "beamline", "NXinstrument")
        detector = add_group(file["scan_1/beamline"], name, "NXdetector")
        detector["detector_number"] = numbers
        bank = add_group(detector, f"{name}_events", "NXevent_data")
        ids = numbers.reshape(SHAPE)[events["y"], events["x"]]
        bank.create_dataset("event_id", data=ids, chunks=(128,), maxshape=(None,), compression=1)
        bank["event_time_offset"] = events["offset"].astype(np.int32)
        bank["event_time_zero"] = EPOCH + PERIOD * np.arange(pulses, dtype=np.uint64)
        bank["event_index"] = events["pulse"].searchsorted(np.arange(pulses))
        bank["event_time_offset"].attrs["units"] = "ns"
        bank["event_time_zero"].attrs.update(units="ns", offset="1970-01-01T00:00:00Z")
    return path
