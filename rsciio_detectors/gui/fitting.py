"""Which options fit a file, and which of them its user is likeliest to want."""

from dataclasses import dataclass

from ..core.events.source import EventSource
from ..core.io.raw_array import RawArray
from ..core.options import kinds
from ..core.options.given import options_of
from ..core.options.option import SIGNAL, Option, Stage, Trait
from ..core.plan.recording import Recording
from ..core.planner.maps import holds_spectra
from ..core.signal.axes import Role
from .survey import Survey

# No trait says how often an option is used. These lists only order fields, and hide none.
_USUAL_FOR_SCANS = ("navigation_shape", "scan_step", "view", "detector")
_USUAL_FOR_MAPS = ("signal_type", "view")
_USUAL_FOR_PIXELS = ("gain", "upsampling", "binning", "pixel_size", "calibration", "counting")
_OF_VALUES = {"value", "spectrum", "tot", "calibration"}
_MAP_VIEWS = ("image", "spectrum")


@dataclass(frozen=True)
class Fit:
    """The fields to show for a file."""

    choices: dict[str, tuple[str, ...]]
    """For each option that fits, the words to offer. One that is no choice has none."""
    likeliest: tuple[str, ...] = ()
    """The names of those that come first, in order."""

    def offers(self, name: str, word: str) -> bool:
        """Tell whether an option fits, and if it is a choice, whether a word is among those."""
        if name not in self.choices:
            return False
        return not self.choices[name] or word in self.choices[name]


def fit_options(survey: Survey) -> Fit:
    """Return the options that fit a file. Without its recordings, those of its format do."""
    features = _find_features(survey)
    fitting = {}
    for name, option in options_of(survey.plugin, SIGNAL).items():
        if not option.find_missing(features) and _fits_file(option, survey):
            fitting[name] = option.narrow_choices(features)
    choices = {name: _list_choices(option, survey) for name, option in fitting.items()}
    likeliest = [*_list_called_for(fitting, survey), *_USUAL_FOR_PIXELS]
    return Fit(choices, tuple(name for name in dict.fromkeys(likeliest) if name in fitting))


def _find_features(survey: Survey) -> frozenset[str]:
    """Return those features of its format that a file has."""
    features = survey.plugin.features | {SIGNAL}
    if not survey.recordings:
        return features
    measures = {name for each in survey.recordings for name in _list_measures(each)}
    if not any(map(_has_events, survey.recordings)):
        features -= {"events", "subpixel", "countable"}
    if "tot" not in measures:
        features -= {"tot", "calibration"}
    if not measures:
        features -= _OF_VALUES
    if any(map(_may_be_map, survey.recordings)) and "maps" in features:
        features |= {"spectrum"}
    if not survey.is_in_series:
        features -= {"series"}
    if hits := survey.hits:
        if not hits.edges:
            features -= {"triggers"}
        if hits.runs == 1:
            features -= {"runs"}
        if hits.chips == 1:
            features -= {"layout"}
    return features


def _list_measures(recording: Recording) -> list[str]:
    if isinstance(recording.source, EventSource):
        return list(recording.source.measures)
    return list(recording.measures)


def _has_events(recording: Recording) -> bool:
    return isinstance(recording.source, EventSource) or bool(recording.measures)


def _is_map(recording: Recording) -> bool:
    """Tell whether a file says that it holds spectra, or an image for each energy."""
    stacked = [axis.role for axis in recording.navigation_axes or []]
    is_raw = isinstance(recording.source, RawArray)
    return is_raw and (holds_spectra(recording) or stacked == [Role.ENERGY])


def _may_be_map(recording: Recording) -> bool:
    """Tell whether it is a map, or a stack of images that does not say what it runs over."""
    stacked = recording.navigation_axes or []
    if _is_map(recording):
        return len(stacked) <= 2
    if not isinstance(recording.source, RawArray) or (len(stacked), len(recording.axes)) != (1, 2):
        return False
    return stacked[0].role is Role.OTHER and not stacked[0].units


def _fits_file(option: Option[object], survey: Survey) -> bool:
    if option.name in survey.refused:
        return False
    if not survey.is_readable:
        return option.stage is Stage.FILE
    if not survey.recordings:
        return True
    if Trait.PICKS_SIGNAL in option.traits:
        return len(survey.recordings) > 1
    if option.stage is Stage.FILE:
        return True
    return any(_fits_recording(option, each, survey) for each in survey.recordings)


def _fits_recording(option: Option[object], recording: Recording, survey: Survey) -> bool:
    is_single = survey.hits is None and recording.frame_count == 1
    if Trait.MAKES_SPECTRA in option.traits and option.kind is kinds.SWITCH:
        return _may_be_map(recording) and not holds_spectra(recording)
    if len(recording.axes) == 1 and is_single:  # one spectrum has no positions
        return Trait.FITS_MAPS in option.traits and option.stage is Stage.VIEW
    if _is_map(recording):
        return Trait.FITS_MAPS in option.traits
    if isinstance(recording.source, RawArray) and len(recording.axes) != 2:
        needs_more = option.traits & (Trait.NEEDS_IMAGES | Trait.MAKES_SPECTRA)
        return Trait.FITS_MAPS in option.traits and not needs_more
    if option.stage is Stage.FRAMES:
        return not is_single
    if option.stage is Stage.DETECTOR and "events" in survey.plugin.features:
        return _has_events(recording)  # a gain corrects the frames, and not a finished image
    return True


def _list_choices(option: Option[object], survey: Survey) -> tuple[str, ...]:
    choices = option.kind.choices
    if survey.hits and option.choices and Trait.CUTS_TIME in option.traits:
        return tuple(edge for edge in choices if edge in survey.hits.edges)
    if option.name == "view" and any(map(_is_map, survey.recordings)):
        return tuple(view for view in choices if view in _MAP_VIEWS)
    return choices


def _list_called_for(fitting: dict[str, Option[object]], survey: Survey) -> list[str]:
    """Return the options that a file of this kind is usually opened with."""

    def list_with(trait: Trait) -> list[str]:
        return [name for name, option in fitting.items() if trait in option.traits]

    if not survey.is_readable:
        return [name for name in fitting if name not in list_with(Trait.NO_EFFECT)]
    names = ["salvage"] if survey.needs_salvage else []
    names += list_with(Trait.PICKS_SIGNAL)
    if survey.hits:
        # Of these two, the table has the edge last, but a time counts from it.
        edge_and_time = reversed(list_with(Trait.CUTS_TIME))
        return [*names, "run", *edge_and_time, *_USUAL_FOR_SCANS, "trigger_holdoff", "layout"]
    if any(map(_may_be_map, survey.recordings)) and "maps" in survey.plugin.features:
        axis_and_switch = reversed(list_with(Trait.MAKES_SPECTRA))
        return [*names, *axis_and_switch, *_USUAL_FOR_MAPS]
    sums = [name for name in list_with(Trait.COMBINES_FRAMES) if name not in _USUAL_FOR_SCANS]
    if not sums:
        return names
    return [*names, *sums, *_USUAL_FOR_PIXELS, *_USUAL_FOR_SCANS]
