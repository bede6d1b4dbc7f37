"""The options that formats share, each declared once.

Checks, signatures, docstrings, flags and the dialog's fields are all made from these entries. An
option that serves one format is declared in that format's specification.
"""

from collections.abc import Iterable, Mapping

from . import kinds
from .kinds import COUNT, IMAGE, INTEGER, PATH, SWITCH, TEXT, TIME, YES_OR_NO, choice, window
from .option import EXPLORER, MATRIX, SIGNAL, TABLE, Option, Stage, Trait, declare

FEATURES = {
    SIGNAL: "loading a signal, not for a table of events",
    TABLE: "read_events and iter_events, not for loading a signal",
    "events": "formats that list events",
    "frame": "events that are stored in frames",
    "time": "time-stamped events",
    "value": "events that each have a value",
    "spectrum": "events that each have a value, and maps of spectra",
    "maps": "formats that hold maps of spectra",
    "tot": "events with a time over threshold (ToT)",
    "runs": "files that can hold several acquisitions",
    "countable": "events that are single pixels, and not yet particles",
    "unclustered": "events that are not stored in clusters already",
    "subpixel": "events with sub-pixel positions",
    "calibration": "detectors with an energy calibration",
    "layout": "detectors whose chips are stored separately",
    "rollover": "detectors whose clock rolls over",
    "markers": "files with marker rows among their hits",
    "triggers": "files that record triggers",
    "tdc": "files with the edges of a time-to-digital converter (TDC)",
    "pulses": "files whose events are grouped by the pulses of a source",
    "subframes": "files that hold several kinds of frame",
    "series": "formats that are saved as numbered files",
    "unstated_shape": "files that may not state the size of a frame",
    "unstated_type": "files that may not state their data type",
}
"""For each word in `Option.needs`, what an option that needs it is for."""

FRAME_VIEWS = ("virtual", "center_of_mass", "radial", "profile", "frame_spectra")
"""The views that reduce each frame to a few numbers."""
SPECTRUM_VIEWS = ("spectrum", "spectrum_image", "frame_spectra")
"""The views that sort events by their value."""
_WEIGHTED_VIEWS = ("image", "virtual", "center_of_mass", "radial", "profile")

_VIEWS = dict.fromkeys(_WEIGHTED_VIEWS, SIGNAL) | dict.fromkeys(SPECTRUM_VIEWS, "value")
_VIEWS["spectrum"] = "spectrum"
_EDGES = dict.fromkeys(("tdc1_rising", "tdc1_falling", "tdc2_rising", "tdc2_falling"), "tdc")
_EDGES |= {"external": "markers", "pulse": "pulses"}
_WEIGHTS = {"value": "value", "tot": "tot", "energy": "calibration"}

_HALF_OPEN = " It is a pair (low, high), with low ≤ x < high. None leaves an end open."
_PICKS = Trait.PICKS_FRAMES | Trait.NEEDS_IMAGES
_COMBINES = Trait.COMBINES_FRAMES | Trait.NEEDS_IMAGES
_ON_IMAGES_OR_MAPS = Trait.NEEDS_IMAGES | Trait.FITS_MAPS
_SELECTS_BY_VALUE = Trait.NEEDS_EVENTS | Trait.KEEPS_EVENTS


class SharedOptions:
    """The table. On an instance, each attribute is the option's value or else its default."""

    shared: Mapping[str, object]

    # fmt: off
    first_frame = declare(
        INTEGER, Stage.FRAMES, "signal | events",
        "The first frame to read, counting from 0. A negative number counts from the end.",
        traits=_PICKS | Trait.KEEPS_EVENTS)
    last_frame = declare(
        INTEGER, Stage.FRAMES, "signal | events",
        "Stop before this frame, as in a Python slice.",
        traits=_PICKS | Trait.KEEPS_EVENTS)
    sum_frames = declare(
        SWITCH, Stage.FRAMES, "signal",
        "Sum the frames into one image.",
        default=False, traits=_COMBINES, not_for=(EXPLORER,))
    group_frames = declare(
        COUNT, Stage.FRAMES, "signal | events",
        "Sum every N consecutive frames.",
        traits=_COMBINES)
    fractions = declare(
        COUNT, Stage.FRAMES, "signal | events",
        "Sum the frames into exactly N fractions, of equal size apart from any remainder.",
        traits=_COMBINES)
    remainder = declare(
        choice("drop", "keep", "spread"), Stage.FRAMES, "signal | events",
        'What to do with the frames left over after grouping. "drop" drops them with a warning. '
        '"keep" keeps them as a short last group or, with fractions, adds them to the last '
        'fraction. "spread" needs fractions, and adds one frame to each of the last fractions.',
        default="drop")
    navigation_shape = declare(
        kinds.SCAN_SHAPE, Stage.FRAMES, "signal | events",
        "Arrange the frames as a scan of this shape, x first. A last size of -1 is worked out "
        "from the number of frames.",
        traits=_COMBINES)
    scan_order = declare(
        IMAGE, Stage.FRAMES, "signal | events",
        'The order in which the scan visits its positions: "serpentine", or a list of them. Entry '
        "k of the array or text file is the flat index, y × nx + x, of the k-th position visited.",
        traits=Trait.NEEDS_IMAGES)
    flyback_frames = declare(
        INTEGER, Stage.FRAMES, "signal | events",
        "The number of frames to skip after each line of a scan.",
        default=0, traits=Trait.NEEDS_IMAGES)
    frame_time = declare(
        kinds.or_word("auto", kinds.DURATION), Stage.FRAMES, "signal | events",
        'The time from one frame to the next, such as "10 us". In a scan, this is the dwell time. '
        "It overrides the time that the file states, and bins time-stamped events into frames. "
        'With trigger and navigation_shape, "auto" makes each line last from its trigger edge to '
        "the opposite edge.",
        traits=Trait.CUTS_TIME | Trait.NEEDS_TIMES)
    time_offset = declare(
        TIME, Stage.FRAMES, "time",
        "The start of the first frame, measured from the start of the acquisition.")
    flyback_time = declare(
        TIME, Stage.FRAMES, "time",
        "The pause after each line of a scan. Events during it are dropped.")
    trigger = declare(
        choice(*_EDGES), Stage.FRAMES, "triggers",
        "The trigger edge that frames or delays are measured from. Without frame_time, a frame "
        "runs from one trigger to the next. With frame_time and navigation_shape, each line of "
        "the scan begins at a trigger. With frame_time alone, events are binned by their delay "
        "since the latest trigger, and summed over all triggers.",
        traits=Trait.CUTS_TIME | Trait.NEEDS_TIMES, choices=_EDGES)
    trigger_holdoff = declare(
        kinds.DURATION, Stage.FRAMES, "triggers",
        "Ignore a trigger edge that comes less than this time after the last accepted one.")
    repeats = declare(
        COUNT, Stage.FRAMES, "signal | events",
        "Sum N consecutive passes of the same scan.",
        default=1)
    navigation_mask = declare(
        IMAGE, Stage.FRAMES, "signal | events",
        "The scan positions to leave out, marked True. With sum_frames it gives the summed "
        "pattern of a region.",
        traits=_PICKS)
    scan_step = declare(
        kinds.STEPS, Stage.FRAMES, "signal",
        'The distance between scan positions, such as "0.2 nm", or a pair for x and y.',
        traits=Trait.NEEDS_IMAGES)

    binning = declare(
        COUNT, Stage.PIXELS, "signal",
        "Sum blocks of N × N pixels, or of N × N positions in a spectrum image.",
        default=1, traits=_ON_IMAGES_OR_MAPS)
    upsampling = declare(
        COUNT, Stage.PIXELS, "signal countable | subpixel",
        "Place the events on a grid N times as fine (super-resolution). N is 1, 2 or 4 for a file "
        "with sub-pixel positions, and any whole number for the centroids found by counting.",
        default=1, traits=Trait.NEEDS_EVENTS)
    pixel_size = declare(
        kinds.SIZES, Stage.PIXELS, "signal",
        'The size of a stored pixel, such as "0.7 nm", "0.05 1/nm" or "0.3 mrad", or one size for '
        "each axis, x first. It is the size before binning or upsampling, and overrides the "
        "calibration in the file.",
        traits=Trait.FITS_MAPS)
    beam_center = declare(
        kinds.POINT, Stage.PIXELS, "signal",
        "The position of the direct beam, which becomes the origin of the frames' axes: x and y "
        'in stored pixels, or "auto" for the centroid of the summed frames. By default a view '
        "uses the middle of the frame.",
        traits=Trait.NEEDS_IMAGES)

    spectra = declare(
        SWITCH, Stage.VIEW, "signal maps",
        "Return a map that is stored as one image per channel as one spectrum per position.",
        default=False, traits=Trait.MAKES_SPECTRA | Trait.FITS_MAPS, not_for=(MATRIX, EXPLORER))
    energy_axis = declare(
        kinds.ENERGY_AXIS, Stage.VIEW, "signal",
        'The energy calibration: the width of a channel and the energy of channel 0, such as "10 '
        'eV" and "-200 eV", or a calibrated spectrum to copy them from. A spectrum also supplies '
        'its signal type, beam energy, angles, resolution and elements. With view="profile" a '
        "channel is a stored column, before any binning. Otherwise the option applies to a "
        "spectrum image, and implies spectra=True.",
        traits=Trait.MAKES_SPECTRA | Trait.FITS_MAPS, not_for=(MATRIX, EXPLORER))
    # hs.load keeps an argument of this name for itself, so a reader cannot put it in the history.
    signal_type = declare(
        TEXT, Stage.VIEW, "signal",
        'The HyperSpy signal type, such as "EDS_SEM" or "EELS", as in hs.load.',
        traits=Trait.NO_EFFECT | Trait.FITS_MAPS, not_for=(MATRIX, EXPLORER))
    view = declare(
        choice(*_VIEWS), Stage.VIEW, "signal",
        'What to return instead of the frames. "virtual" is a virtual image: the sum of each '
        'frame over the pixels of detector. "center_of_mass" is each frame\'s centre of mass, '
        '"radial" its radial profile, and "profile" its sum over y, as for a camera behind a '
        'spectrometer. For events with values, "spectrum" is one spectrum of all events, '
        '"spectrum_image" one for each pixel, and "frame_spectra" one for each frame. For a map '
        'of spectra, "spectrum" is the sum spectrum.',
        default="image", traits=_ON_IMAGES_OR_MAPS, not_for=(MATRIX, EXPLORER), choices=_VIEWS)
    detector = declare(
        kinds.REGIONS, Stage.VIEW, "signal",
        "The virtual detector that a view sums over: an inner and an outer radius, an image of "
        "weights, or a dictionary of several by name. Radii are in stored pixels or have a unit, "
        "and select inner ≤ r < outer. A dictionary adds a leading axis. The default is the whole "
        "frame.",
        views=FRAME_VIEWS, not_for=(MATRIX,))
    weight = declare(
        choice(*_WEIGHTS), Stage.VIEW, "signal value",
        "What each event adds to the result. By default the values of stored frames are summed, "
        "while particles and time-stamped events each count as 1.",
        traits=Trait.NEEDS_EVENTS, views=_WEIGHTED_VIEWS, choices=_WEIGHTS)
    bin_width = declare(
        kinds.WIDTH, Stage.VIEW, "signal",
        'The bin width of a spectrum or a radial profile, such as "0.5 keV" or 2. By default it '
        "is 1 keV, one unit of the stored value, or one pixel.",
        views=(*SPECTRUM_VIEWS, "radial"), not_for=(MATRIX, EXPLORER))
    counting = declare(
        SWITCH, Stage.VIEW, "countable",
        "Cluster neighbouring pixels into particles, and count each particle once at its weighted "
        "centroid.",
        default=False, traits=Trait.NEEDS_EVENTS | Trait.NEEDS_TIMES)
    shapes = declare(
        SWITCH, Stage.VIEW, "table countable",
        "Add columns for each particle's peak, width, height, length, breadth and angle and, for "
        "time-stamped hits, its duration.",
        default=False)
    clusters = declare(
        SWITCH, Stage.VIEW, "table unclustered",
        "Keep a row for each pixel, and add a column with the number of its cluster.",
        default=False, traits=Trait.NEEDS_TIMES)
    cluster_window = declare(
        TIME, Stage.VIEW, "time",
        "The longest time between neighbouring pixels of one particle.",
        default="200 ns", traits=Trait.KEEPS_EVENTS)

    mask = declare(
        IMAGE, Stage.SELECTION, "signal | events",
        'The stored pixels to leave out, or "auto" to find the hot pixels. In a boolean array, '
        "True marks a masked pixel. In any other array, a text matrix or a pixel configuration, 0 "
        "does. A text file may instead list one pixel on each line, as an index (y × width + x), "
        "as x and y, or as x, y and a value, with comments after #. An integer array may list "
        "them as (row, column) pairs, like hot_pixels and defects in the metadata.",
        traits=_ON_IMAGES_OR_MAPS)
    time_window = declare(
        window(TIME), Stage.SELECTION, "time",
        "Keep only the events, or particles, in this time range." + _HALF_OPEN,
        traits=Trait.NEEDS_TIMES)
    value_window = declare(
        window(kinds.NUMBER), Stage.SELECTION, "value",
        "Keep only the events whose value, or clusters whose summed value, is in this range."
        + _HALF_OPEN,
        traits=_SELECTS_BY_VALUE)
    tot_window = declare(
        window(kinds.NUMBER), Stage.SELECTION, "tot",
        "Keep only the events whose time over threshold (ToT), or clusters whose summed ToT, is "
        "in this range." + _HALF_OPEN,
        traits=_SELECTS_BY_VALUE)
    energy_window = declare(
        window(kinds.ENERGY), Stage.SELECTION, "events calibration",
        "Keep only the events, or with counting the particles, in this energy range." + _HALF_OPEN,
        traits=Trait.NEEDS_EVENTS)
    size_window = declare(
        window(kinds.NUMBER), Stage.SELECTION, "countable",
        "Keep only the clusters whose number of pixels is in this range." + _HALF_OPEN,
        traits=_SELECTS_BY_VALUE)
    run = declare(
        INTEGER, Stage.SELECTION, "runs",
        "Which acquisition to read from a file that has several appended, counting from 0.",
        traits=Trait.KEEPS_EVENTS)

    calibration = declare(
        kinds.CALIBRATION, Stage.DETECTOR, "calibration",
        "The energy calibration that converts ToT to keV: the device's XML file, or a folder of "
        "four matrices. It may also be (a, b, c, t), as numbers or matrices.")
    layout = declare(
        PATH, Stage.DETECTOR, "layout",
        'How to assemble the chips into one image: "quad" for 2 × 2 chips, "row" for four in a '
        "row, the device's XML file, or Serval's JSON file. By default the layout in the "
        "calibration is used.")
    chip_gap = declare(
        INTEGER, Stage.DETECTOR, "layout",
        "The number of empty pixels between the chips of a layout. A cluster can still span the "
        "gap.",
        default=0)
    pixel_delay = declare(
        IMAGE, Stage.DETECTOR, "time",
        "The delay in ns to subtract from the time of each hit, by its column or its pixel on the "
        "chip. An array or a file holds one set of delays for all chips, or has a first axis with "
        'a set for each chip. "auto" finds the columns that are late by whole clock cycles of 25 '
        "ns.")
    time_walk = declare(
        IMAGE, Stage.DETECTOR, "time tot",
        "The time-walk correction: the delay in ns to subtract from the time of each hit, by its "
        "ToT. Entry k of the array or the file is for a ToT of k, and the last entry applies to "
        "any larger ToT.")
    rollover = declare(
        kinds.SWITCH_OR_PERIOD, Stage.DETECTOR, "rollover",
        "Whether to unwrap the time of arrival (ToA) where its counter rolls over, or the "
        "counter's period in ticks. By default the ToA is unwrapped if the period is known from "
        "the device or the file's format.",
        traits=Trait.KEEPS_EVENTS)

    subframe = declare(
        TEXT, Stage.FILE, "subframes",
        'Return one subframe only, such as "ToT", or "main" for the packed main frame.',
        traits=Trait.PICKS_SIGNAL)
    series = declare(
        SWITCH, Stage.FILE, "series",
        "Read all files whose names differ only in their last number as one series.",
        default=False)
    frame_shape = declare(
        kinds.FRAME_SHAPE, Stage.FILE, "unstated_shape",
        "The height and width of a frame, for a file that does not state them.")
    dtype = declare(
        kinds.TYPE, Stage.FILE, "unstated_type",
        "The data type of the values, for a file that does not state it.")
    salvage = declare(
        SWITCH, Stage.FILE, "",
        "Keep the intact part of a truncated or corrupt file.",
        default=False)
    chunks = declare(
        kinds.CHUNKS, Stage.FILE, "signal",
        "The chunk sizes of a lazy signal, as in dask. It is enough to give those of the "
        "navigation axes.",
        default="auto", traits=Trait.NO_EFFECT, not_for=(MATRIX, EXPLORER))
    threads = declare(
        COUNT, Stage.FILE, "",
        "The maximum number of threads to use.",
        traits=Trait.NO_EFFECT)
    progress = declare(
        YES_OR_NO, Stage.FILE, "",
        "Whether to show a progress bar. By default one appears for long jobs in a terminal or a "
        "notebook.",
        traits=Trait.NO_EFFECT)
    # fmt: on


def _by_name(options: Iterable[Option[object]]) -> dict[str, Option[object]]:
    return {option.name: option for option in options}


READING = _by_name(item for item in vars(SharedOptions).values() if isinstance(item, Option))

# A writer takes those of these that its signature names, and has its defaults there.
# fmt: off
WRITING = _by_name([
    Option("sidecar", YES_OR_NO, "",
           "Keep the axes and metadata that the format cannot store in a sidecar file, "
           "NAME.hsmeta.json."),
    Option("float32", SWITCH, "",
           "Round the values to float32, unless they are integers of 8 or 16 bits. MRC holds "
           "nothing wider, and ImageJ cannot open a 64-bit TIFF file."),
    Option("mrc_mode", kinds.free("int", "{0,1,2,6,12}", type=int, choices=(0, 1, 2, 6, 12)), "",
           "The mode (data type) of an MRC file: 0 is int8, 1 int16, 2 float32, 6 uint16 and 12 "
           "float16. A mode that would change a value is refused."),
    Option("compression", choice("lzw", "deflate", "none"), "",
           "The lossless compression of a TIFF file, by default lzw."),
    Option("convention", choice("stored", "cryo-em"), "",
           "With cryo-em, write what RELION expects: a TIFF with its rows reversed, and a gain "
           "reference as multipliers with the shape of the fractions, plus a list of defects. A "
           "conversion then prints the pixel size, the voltage, and the number of frames and the "
           "dose per fraction."),
    READING["progress"],
])
# fmt: on


def in_sections(options: Mapping[str, Option[object]]) -> dict[str, list[Option[object]]]:
    """Group options by their stage, for a form or a manual."""
    sections = {}
    for stage in Stage:
        if section := [option for option in options.values() if option.stage is stage]:
            sections[stage.value] = section
    return sections
