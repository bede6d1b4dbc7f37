"""Every option, once. Checks, signatures, docstrings and flags are all made from these entries."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from . import kinds
from .kinds import COUNT, IMAGE, INTEGER, PATH, SWITCH, TEXT, TIME, YES_OR_NO, Kind, choice, window

SIGNAL, TABLE = "signal", "table"
"""The two uses of a file: as a signal from its reader, or as a table of its events."""


@dataclass(frozen=True)
class Option:
    """An option. The first sentence of its help is also the help of its flag."""

    name: str
    kind: Kind
    needs: str
    """The features and the use that it applies to. A bar separates alternatives."""
    help: str
    default: Any = None
    choices: Mapping[str, str] = field(default_factory=dict)
    """For an option that is one of some words, the feature that each of them needs."""

    def narrowed(self, features: frozenset[str]) -> "Option":
        """Return the option with only the choices that a format can have."""
        if not self.choices:
            return self
        kept = [word for word, needed in self.choices.items() if needed in features]
        return replace(self, kind=choice(*kept))

    def lacks(self, features: frozenset[str]) -> list[str]:
        """Return what is missing for the nearest alternative: nothing if the option applies."""
        alternatives = (each.split() for each in self.needs.split("|"))
        return min(
            ([word for word in words if word not in features] for words in alternatives), key=len
        )


FEATURES = {
    SIGNAL: "loading a signal, not for a table of events",
    TABLE: "read_events and iter_events, not for loading a signal",
    "events": "formats that list events",
    "frame": "events that are stored in frames",
    "time": "events that each have a time",
    "value": "events that each have a value",
    "tot": "events with a time over threshold (ToT)",
    "runs": "files that can hold several acquisitions",
    "countable": "events that are the pixels of a particle, and not particles already",
    "unclustered": "events that are not stored in clusters already",
    "subpixel": "events with a position within their pixel",
    "calibration": "detectors with an energy calibration",
    "layout": "detectors whose chips are stored apart",
    "rollover": "detectors whose clock rolls over",
    "markers": "files with marker rows among their hits",
    "triggers": "files that record triggers",
    "tdc": "files with the edges of a time-to-digital converter (TDC)",
    "orientation": "files that state an orientation",
    "gain": "cameras with a gain reference",
    "dose": "movies of counted electrons",
    "final_image": "movies that hold the camera's own summed image",
    "subframes": "files that hold several kinds of frame",
    "series": "formats that are saved as numbered files",
    "groups": "files that hold groups of frames",
    "unstated_shape": "files that may not state the size of a frame",
    "unstated_type": "files that may not state the type of their values",
    "unstated_units": "logs, which do not state what their numbers mean",
    "configuration": "pixel configurations",
    "text_header": "formats with a separate text header",
}
"""For each word in `Option.needs`, what an option that needs it is for."""


def _by_name(*options: Option) -> dict[str, Option]:
    return {option.name: option for option in options}


_WINDOW = " The low end is included and the high end is not. None leaves an end open."
_VIEWS = dict.fromkeys(("image", "virtual", "center_of_mass", "radial"), SIGNAL)
_VIEWS |= dict.fromkeys(("spectrum", "spectrum_image", "frame_spectra"), "value")
_EDGES = dict.fromkeys(("tdc1_rising", "tdc1_falling", "tdc2_rising", "tdc2_falling"), "tdc")
_EDGES |= {"external": "markers"}
_WEIGHTS = {"value": "value", "tot": "tot", "energy": "calibration"}
FRAME_VIEWS = ("virtual", "center_of_mass", "radial", "frame_spectra")
"""The views that reduce each frame to a few numbers."""
VIEWS_OF = {
    "detector": FRAME_VIEWS,
    "weight": ("image", "virtual", "center_of_mass", "radial"),
    "bin_width": ("spectrum", "spectrum_image", "frame_spectra", "radial"),
}
"""The options that only some views have."""
_IGNORED = "It is deprecated in RosettaSciIO, and has no effect."

# fmt: off
READING = _by_name(
    # Which frames, and how they are summed and arranged
    Option("first_frame", INTEGER, "signal | events",
           "The first frame, counting from 0. A negative number counts from the end."),
    Option("last_frame", INTEGER, "signal | events",
           "The frame after the last one, as in a Python slice."),
    Option("sum_frames", SWITCH, "signal", "Sum the frames into one image.", False),
    Option("group_frames", COUNT, "signal | events", "Sum each so many frames."),
    Option("fractions", COUNT, "signal | events",
           "Sum the frames into exactly so many groups of equal size."),
    Option("total_dose", kinds.free("str or pint.Quantity", "DOSE"), "signal dose",
           'The dose of the whole movie, such as "50 e/A^2", for one that does not state it.'),
    Option("group_dose", kinds.free("str or pint.Quantity", "DOSE"), "signal dose",
           'Sum as many frames as come nearest to a dose, such as "1 e/A^2" or "0.5 e/pixel".'),
    Option("remainder", choice("drop", "keep"), "signal | events",
           "What to do with a short last group. Dropping it gives a warning. With fractions, "
           "keeping adds it to the last one.", "drop"),
    Option("navigation_shape", kinds.SCAN_SHAPE, "signal | events",
           "Arrange the frames as a scan of this size, x first."),
    Option("frame_time", kinds.DURATION, "signal | time",
           'The time from one frame to the next, such as "10 us". It overrides the time that '
           "the file states, and cuts events that have times into frames."),
    Option("time_offset", TIME, "time",
           "When the first frame begins, after the start of the acquisition."),
    Option("flyback_time", TIME, "time",
           "The pause after each line of a scan. Events in it are left out."),
    Option("trigger", choice(*_EDGES), "triggers",
           "The edge that frames or delays count from. Without frame_time, a frame runs from one "
           "trigger to the next. With it, each line of navigation_shape begins at a trigger, or "
           "else frames are cut by the delay and summed over all triggers.", None, _EDGES),
    Option("repeats", COUNT, "signal | events",
           "The scan was made so many times in a row, and they are summed.", 1),
    Option("navigation_mask", IMAGE, "signal | events",
           "The positions of the scan to leave out, which are True. With sum_frames it gives the "
           "pattern of a region."),
    Option("scan_step", kinds.STEPS, "signal",
           'The distance between the positions of the scan, such as "0.2 nm", or x and y.'),

    # The pixels of the result
    Option("binning", COUNT, "signal", "Sum blocks of so many pixels each way.", 1),
    Option("upsampling", COUNT, "signal countable | subpixel",
           "Place the events on a grid so many times as fine. That is 1, 2 or 4 where the file "
           "has positions within pixels, and any factor for the centroids of counting.", 1),
    Option("pixel_size", kinds.SIZES, "signal",
           'The size of a stored pixel, such as "0.7 nm", "0.05 1/nm" or "0.3 mrad", or one '
           "size for each axis, x first. It overrides the size that the file states."),
    Option("beam_center", kinds.POINT, "signal",
           'The origin of the frames\' axes: x and y in stored pixels, or "auto" for the centroid '
           "of the summed frames. By default a view takes the middle of the frame."),
    Option("orient", SWITCH, "orientation",
           "Turn the frames as the file's orientation says, instead of keeping the stored order.",
           False),

    # What is made of the frames or the events
    Option("view", choice(*_VIEWS), "signal",
           'What to return instead of the frames. "virtual" is the sum of each frame over the '
           'detector, "center_of_mass" its centre of mass, and "radial" its radial profile. Where '
           'events have values, "spectrum" is one spectrum, "spectrum_image" one for each pixel, '
           'and "frame_spectra" one for each frame.', "image", _VIEWS),
    Option("detector", kinds.REGIONS, "signal",
           "The pixels that a view sums over: an inner and an outer radius, an image of weights, "
           "or several of those by name. Radii are stored pixels or quantities, and the outer "
           "one is not included. A dictionary gives a leading axis. By default it is the whole "
           "frame."),
    Option("weight", choice(*_WEIGHTS), "signal value",
           "What is summed for each event. By default the values of stored frames are summed, "
           "and particles and events that have times are counted.", None, _WEIGHTS),
    Option("bin_width", kinds.WIDTH, "signal",
           'The width of the bins of a spectrum or a radial profile, such as "0.5 keV" or 2. By '
           "default it is 1 keV, one unit of the stored value, or one pixel."),
    Option("counting", SWITCH, "countable",
           "Join pixels into particles, and count each once at its weighted centroid.", False),
    Option("shapes", SWITCH, "table countable",
           "Add each particle's peak, width, height, length, breadth and angle, and for hits its "
           "duration.", False),
    Option("clusters", SWITCH, "table unclustered",
           "Keep each pixel, and add the number of its cluster.", False),
    Option("cluster_window", TIME, "time",
           "The longest time between neighbouring pixels of one particle.", "200 ns"),

    # Which events
    Option("mask", IMAGE, "signal | events",
           "The stored pixels to leave out. In an array of truth values those are True. In any "
           "other array, a text matrix or a pixel configuration they are 0. A text file may also "
           'list them, with an index (y × width + x) or x and y on each line, and comments after '
           '#. "auto" finds the hot pixels.'),
    Option("time_window", window(TIME), "time",
           "Keep the events, or the particles, of this stretch of time." + _WINDOW),
    Option("value_window", window(kinds.NUMBER), "value",
           "Keep events by their value, or clusters by its sum." + _WINDOW),
    Option("tot_window", window(kinds.NUMBER), "tot",
           "Keep events by their time over threshold (ToT), or clusters by its sum." + _WINDOW),
    Option("energy_window", window(kinds.ENERGY), "events calibration",
           "Keep events, or if counting particles, by their energy." + _WINDOW),
    Option("size_window", window(kinds.NUMBER), "countable",
           "Keep clusters by their number of pixels." + _WINDOW),
    Option("run", INTEGER, "runs", "One of several appended acquisitions, counting from 0."),
    Option("markers", SWITCH, "table markers",
           "Keep the marker rows too, and add the column overflow.", False),

    # The detector
    Option("gain", IMAGE, "signal gain",
           "A gain reference in any format that RosettaSciIO reads, in stored order. The result "
           "is then float32."),
    Option("gain_flip", choice("x", "y", "xy"), "signal gain",
           "Reverse the gain's columns, its rows, or both."),
    Option("gain_rotate", INTEGER, "signal gain",
           "Turn the gain by so many quarters, as numpy.rot90 does, before any flip.", 0),
    Option("defects", IMAGE, "signal gain",
           "More defects, in sensor pixels: a text file with x, y, width and height on each line, "
           "as RELION reads, or a mask. The result is then float32."),
    Option("gain_mode", choice("multiply", "divide", "mean-divide"), "signal gain",
           'How the gain applies. "mean-divide" multiplies by mean / gain, and is the default for '
           'an MRC file. Otherwise the default is "multiply".'),
    Option("correct_defects", YES_OR_NO, "signal gain",
           "Replace each of the gain's defects by the mean of its nearest good neighbours.", True),
    Option("calibration", kinds.CALIBRATION, "calibration",
           "The device's XML file or a folder of four matrices, to convert ToT to keV. It may "
           "also be (a, b, c, t), as numbers or matrices."),
    Option("layout", PATH, "layout",
           'The device\'s XML file, or "quad", to assemble its chips into one image. By default it '
           "is the layout of the calibration."),
    Option("rollover", kinds.SWITCH_OR_PERIOD, "rollover",
           "Whether to unwrap the time of arrival (ToA), or its period in ticks. By default it is "
           "unwrapped where the device or the form of the file tells the period."),

    # The part of the file, and what the file does not state
    Option("final_image", SWITCH, "signal final_image",
           "Return the camera's own summed image instead of the frames.", False),
    Option("electrons", SWITCH, "signal final_image",
           "Convert the final image to electrons.", False),
    Option("subframe", TEXT, "subframes",
           'Return one subframe only, such as "ToT", or "main" for the packed main frame.'),
    Option("group", TEXT, "groups", "Return only the frames in this group of the file."),
    Option("series", SWITCH, "series",
           "Gather the files whose names differ only in their last number.", False),
    Option("frame_shape", kinds.FRAME_SHAPE, "unstated_shape",
           "The height and width of a frame, for a file that does not state them."),
    Option("dtype", kinds.free("numpy.dtype or str", "NAME"), "unstated_type",
           "The type of a value, for a file that does not state it."),
    Option("start_unit", choice("s", "ns"), "unstated_units",
           "The unit of the starts in a log's headings. By default the log's numbers tell."),
    Option("fourth_value", choice("toa", "count"), "unstated_units",
           "What a pixel's fourth value is: its time of arrival, or its count of hits. By default "
           "the values and the info file tell."),
    Option("chip", choice("Timepix", "Timepix2", "Timepix3", "Medipix3", any_case=True),
           "configuration",
           "The chip that a pixel configuration is for. Without it the bytes are returned."),
    Option("matrix", choice("mask", "test", "trim", "trim_high", "mode"), "configuration",
           "Return one matrix of a pixel configuration. In the mask, 0 is a masked pixel."),
    Option("rpl_info", kinds.free("dict"), "text_header",
           "Keys and values to use instead of the header, which then need not exist."),
    Option("encoding", TEXT, "text_header",
           "The encoding of the header. By default it is detected."),
    Option("mmap_mode", kinds.free("str"), "text_header", _IGNORED),
    Option("distributed", kinds.free("bool"), "text_header", _IGNORED),

    # How the work is done
    Option("salvage", SWITCH, "", "Keep the intact part of a damaged file.", False),
    Option("chunks", kinds.CHUNKS, "signal",
           "The chunks of a lazy signal, as in dask. Sizes for the navigation axes alone will do.",
           "auto"),
    Option("threads", COUNT, "", "The most threads to use."),
    Option("progress", YES_OR_NO, "",
           "Show a progress bar, or none. By default it appears for long work in a terminal or "
           "a notebook."),
)

# A writer takes those of these that its signature names, and has its defaults there.
WRITING = _by_name(
    Option("sidecar", YES_OR_NO, "",
           "Keep the axes and metadata that the format has no place for in NAME.hsmeta.json."),
    Option("legacy", SWITCH, "",
           "Write the 6-byte header of DEN. It holds three dimensions of uint16, float32 or "
           "float64."),
    Option("y_major", SWITCH, "", "Store each image of a DEN file column by column."),
    Option("bit_depth", INTEGER, "",
           "The bits of a value in a DEEP file, 1 to 32. By default they are those of the file "
           "that the signal came from, or the fewest that hold it; finding them computes a lazy "
           "signal twice."),
    Option("threshold", kinds.NUMBER, "",
           "Keep only values above this in a file of clusters. Without it nothing is lost."),
    Option("binary", SWITCH, "",
           "Make a pmf file binary. A txt file is always text, and a pbf file always binary."),
    Option("sparse", kinds.free('bool or {"x", "xy"}', "{x,xy}", choices=("x", "xy")), "",
           'List only the pixels that are not zero: by their index ("x" or True), or by x and y.'),
    Option("float32", SWITCH, "", "Round the values that an MRC file cannot hold exactly."),
    Option("mrc_mode", kinds.free("int", "{0,1,2,6,12}", type=int, choices=(0, 1, 2, 6, 12)), "",
           "The mode of an MRC file: 0 is int8, 1 int16, 2 float32, 6 uint16 and 12 float16. It is "
           "refused if a value would change."),
    Option("compression", choice("lzw", "deflate", "none"), "",
           "The lossless compression of a TIFF file, by default lzw."),
    Option("convention", choice("stored", "cryo-em"), "",
           "With cryo-em, write what RELION, cryoSPARC and IMOD expect: a TIFF with its rows "
           "reversed, and a gain as multipliers on the fractions' grid, with a list of defects."),
    Option("encoding", kinds.free("str"), "",
           "The encoding of the header. By default it is Latin-1 where that holds the text, and "
           "otherwise UTF-8."),
    READING["progress"],
)
# fmt: on

_SECTION_STARTS = {
    "first_frame": "Frames",
    "binning": "Pixels",
    "view": "View",
    "mask": "Selection",
    "gain": "Detector",
    "final_image": "File",
}


def in_sections(options: Mapping[str, Option]) -> dict[str, list[Option]]:
    """Group options as the table does, for a form or a manual. A plugin's own come last."""
    sections: dict[str, list[Option]] = {}
    title = ""
    for name in READING | dict(options):
        title = _SECTION_STARTS.get(name, title)
        if name in options:
            sections.setdefault(title, []).append(options[name])
    return sections
