"""The options that a user gave, checked against the table and the format's specification."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cache
from typing import Self, TypeVar

from ..io.errors import OptionError, UnknownOptionError, wrong_value
from ..io.workers import Workers
from ..registry import Plugin, plugins
from .checks import check_truth
from .option import EXPLORER, MATRIX, SIGNAL, TABLE, Option, Stage, Trait, from_specification
from .table import FEATURES, READING, SPECTRUM_VIEWS, WRITING, SharedOptions

Own = TypeVar("Own")

_DECIDES_ITSELF = {
    MATRIX: "a sparse matrix, which holds whole frames",
    EXPLORER: "the explorer, which has its own views",
}


def _features_of(plugin: Plugin, use: str) -> frozenset[str]:
    if use == TABLE:
        return plugin.features | {TABLE}
    return plugin.features | {SIGNAL}


def _declared(plugin: Plugin, key: str) -> dict[str, Option[object]]:
    entries = plugin.specification[key]
    return {name: from_specification(name, entry) for name, entry in entries.items()}


@cache
def own_options(plugin: Plugin) -> dict[str, Option[object]]:
    """Return the options of a format's reader that its specification declares.

    One of these may have any name, unless the format gets a shared option of that name.
    """
    features = plugin.features | {SIGNAL, TABLE}
    own = _declared(plugin, "options")
    if lender := plugin.specification.get("options_from"):
        own = own_options(plugins()[lender]) | own
    for name, option in READING.items():
        if not option.find_missing(features):
            own.pop(name, None)
    return own


def options_of(plugin: Plugin, use: str) -> dict[str, Option[object]]:
    """Return the options that apply to a use of a format."""
    if use == TABLE and "events" not in plugin.features:
        return {}
    features = _features_of(plugin, use)
    applying = {}
    for option in (*READING.values(), *own_options(plugin).values()):
        if "sums_movies" in features and not _fits_summed_movie(option):
            continue
        if not option.find_missing(features) and use not in option.not_for:
            applying[option.name] = option.narrow_choices(features)
    return applying


def _fits_summed_movie(option: Option[object]) -> bool:
    return option.stage not in (Stage.FRAMES, Stage.VIEW) or Trait.KEEPS_EVENTS in option.traits


def all_reading_options() -> dict[str, Option[object]]:
    """Return the options of every reader. Of several with one name, it has the first."""
    found = dict(READING)
    for plugin in plugins().values():
        for name, option in own_options(plugin).items():
            found.setdefault(name, option)
    return found


def all_writing_options() -> dict[str, Option[object]]:
    """Return the options of every writer."""
    found = dict(WRITING)
    for plugin in plugins().values():
        found = found | _declared(plugin, "writer_options")
    return found


def check_writer_values(keywords: Mapping[str, object]) -> dict[str, object]:
    """Return a writer's options as it is to use them, or raise `OptionError`.

    None means the default, except for a switch, where it stays false.
    """
    known = READING | WRITING
    for plugin in plugins().values():  # the built-in ones come first
        known = _declared(plugin, "writer_options") | known
    checked = {}
    for name, value in keywords.items():
        option = known.get(name)
        if option is None or (value is None and option.kind.check is check_truth):
            checked[name] = value
        elif value is not None:
            checked[name] = option.kind.check(value, name)
    return checked


def unknown_option(name: str, known: Collection[str], owner: str) -> UnknownOptionError:
    """Return the error for a name that is no option, with the nearest one that is."""
    hint = f"the options are {', '.join(known)}"
    if nearest := get_close_matches(name, known, 1):
        hint = f"did you mean {nearest[0]}?"
    return UnknownOptionError(name, f"{name} is not an option of {owner}; {hint}")


def _explain_refusal(name: str, plugin: Plugin, use: str) -> OptionError:
    """Return the error for an option that a use of a format does not have."""
    option = own_options(plugin).get(name) or READING.get(name)
    if option is None:
        owners = [key for key, other in plugins().items() if name in other.specification["options"]]
        if not owners:
            return unknown_option(name, options_of(plugin, use), f"{plugin.name} files")
        purpose = f"{' and '.join(owners)} files"
        return _not_for_format(name, name, plugin, purpose)
    if use in option.not_for:
        return OptionError(name, f"{name} does not apply to {_DECIDES_ITSELF[use]}")
    missing = option.find_missing(_features_of(plugin, use))
    if not missing:
        return OptionError(name, f"{name} does not apply to the sums of a series of movies")
    for feature in missing:
        if feature not in (SIGNAL, TABLE):
            return _not_for_format(name, name, plugin, FEATURES[feature])
    return OptionError(name, f"{name} does not apply here: it is for {FEATURES[missing[0]]}")


def _not_for_format(name: str, subject: str, plugin: Plugin, purpose: str) -> OptionError:
    cause = f"{subject} does not apply to {plugin.name} files: it is for {purpose}"
    return OptionError(name, cause)


def _check_value(option: Option[object], value: object, plugin: Plugin, use: str) -> object:
    if value is None:
        return None
    if isinstance(value, str) and (needed := option.choices.get(value)):
        if needed not in _features_of(plugin, use):
            subject = f'{option.name} "{value}"'
            raise _not_for_format(option.name, subject, plugin, FEATURES[needed])
    return option.kind.check(value, option.name)


@dataclass(frozen=True, eq=False)
class Options(SharedOptions):
    """The checked options of one call. Each shared one is an attribute."""

    plugin: Plugin
    use: str
    shared: Mapping[str, object] = field(default_factory=dict)
    own: Mapping[str, object] = field(default_factory=dict)
    """The values given for the format's own options."""
    keywords: Mapping[str, object] = field(default_factory=dict)
    """All options as the user gave them."""

    @classmethod
    def check(cls, keywords: Mapping[str, object], plugin: Plugin, use: str) -> Self:
        """Return a user's keywords as options, or raise `OptionError`. None means the default."""
        known = options_of(plugin, use)
        shared = {}
        own = {}
        for name, value in keywords.items():
            if name not in known:
                raise _explain_refusal(name, plugin, use)
            if name in own_options(plugin):
                own[name] = _check_value(known[name], value, plugin, use)
            else:
                shared[name] = _check_value(known[name], value, plugin, use)
        options = cls(plugin, use, shared, own, dict(keywords))
        if not plugin.varies_by_file:  # whose defaults may be what the options lack
            options.require_consistent()
        return options

    def require_consistent(self) -> None:
        """Refuse what contradicts itself, before any file is opened."""
        is_of_scan = self.navigation_mask is not None or self.repeats > 1
        is_of_scan |= self.flyback_time is not None or self.flyback_frames > 0
        is_of_scan |= self.scan_order is not None or self.times_lines_by_pulses
        self._require_whole_scan()
        if self.sum_frames and (self.group_frames or self.navigation_shape) and not is_of_scan:
            cause = "sum_frames gives one image: drop group_frames and navigation_shape"
            raise OptionError("sum_frames", cause)
        if self.repeats > 1 and not self.navigation_shape:
            cause = "repeats needs navigation_shape, which says where each scan ends"
            raise OptionError("repeats", cause)
        combining = self.names_with(Trait.COMBINES_FRAMES)
        if self.fractions and (len(combining) > 1 or self.navigation_mask is not None):
            cause = (
                "fractions sets the groups itself: drop the other options that group, sum or scan"
            )
            raise OptionError("fractions", cause)
        if self.remainder == "spread" and not self.fractions:
            cause = (
                'remainder="spread" needs fractions= to say how many groups share the frames; '
                'with groups of a given size, remainder="keep" keeps a short last one'
            )
            raise OptionError("remainder", cause)
        if self.shapes and not self.counting:
            raise OptionError("shapes", "shapes describes particles, and needs counting=True")
        has_channels = self.view == "profile" or "maps" in self.plugin.features
        if self.energy_axis is not None and not has_channels:
            cause = (
                f"{self.plugin.name} files hold no maps of spectra, so energy_axis needs "
                'view="profile", which sums each frame over y'
            )
            raise OptionError("energy_axis", cause)
        for option, _ in self.chosen():
            if option.views and self.view not in option.views and self.use != EXPLORER:
                views = ", ".join(option.views)
                cause = f"{option.name} applies to the views {views}, not to {self.view}"
                raise OptionError(option.name, cause)

    def _require_whole_scan(self) -> None:
        """Refuse the options of a scan that lack the others which they rest on."""
        if self.flyback_frames < 0:
            raise wrong_value("flyback_frames", "a whole number of 0 or more", self.flyback_frames)
        if self.flyback_frames and self.flyback_time is not None:
            raise OptionError("flyback_frames", "give flyback_frames or flyback_time, not both")
        if self.flyback_frames and (self.navigation_shape or (-1,))[0] == -1:
            cause = "flyback_frames needs navigation_shape, which says where each line ends"
            raise OptionError("flyback_frames", cause)
        if self.scan_order is not None and not self.navigation_shape:
            raise OptionError("scan_order", "scan_order needs navigation_shape")
        if self.trigger_holdoff is not None and not self.trigger:
            raise OptionError("trigger_holdoff", "trigger_holdoff needs trigger")
        if self.times_lines_by_pulses and not (self.trigger and self.navigation_shape):
            cause = 'frame_time="auto" needs trigger and navigation_shape'
            raise OptionError("frame_time", f'{cause}; without them, give a time such as "10 us"')

    def chosen(self) -> list[tuple[Option[object], object]]:
        """Return each option that differs from its default, with its value."""
        given = [(READING[name], value) for name, value in self.shared.items()]
        given += [(own_options(self.plugin)[name], value) for name, value in self.own.items()]
        return [(option, value) for option, value in given if not option.is_default(value)]

    def names_with(self, traits: Trait) -> list[str]:
        """Return the names of the chosen options that have any of some traits."""
        return [option.name for option, _ in self.chosen() if option.traits & traits]

    def has(self, traits: Trait) -> bool:
        """Tell whether any chosen option has any of some traits."""
        return bool(self.names_with(traits))

    def own_values(self) -> dict[str, object]:
        """Return the value or else the default of each of the format's own options."""
        values = {}
        for name, option in own_options(self.plugin).items():
            values[name] = self.own.get(name)
            if values[name] is None:
                values[name] = option.default
        return values

    def own_as(self, typed: type[Own]) -> Own:
        """Return the format's own options as a dataclass that has a typed field for each."""
        return typed(**self.own_values())

    @property
    def times_lines_by_pulses(self) -> bool:
        """Whether each line of a scan lasts from its trigger to the opposite edge."""
        return isinstance(self.frame_time, str) and self.frame_time == "auto"

    @property
    def rearranges_frames(self) -> bool:
        """Whether any option picks, sums or arranges frames."""
        return self.has(Trait.PICKS_FRAMES | Trait.COMBINES_FRAMES)

    @property
    def unfit_for_maps(self) -> list[str]:
        """The names of the chosen options that a map of spectra does not have."""
        shaping = [option for option, _ in self.chosen() if option.stage is not Stage.FILE]
        return [option.name for option in shaping if Trait.FITS_MAPS not in option.traits]

    @property
    def keeps_events(self) -> bool:
        """Whether the options at most pick among the stored events, and change none."""
        shaping = [option for option, _ in self.chosen() if option.stage is not Stage.FILE]
        return all(Trait.KEEPS_EVENTS in option.traits for option in shaping)

    @property
    def takes_every_row(self) -> bool:
        """Whether they also keep all events of the run that they read."""
        return self.keeps_events and not self.has(Trait.NEEDS_EVENTS | Trait.PICKS_FRAMES)

    @property
    def needs_events(self) -> bool:
        """Whether the options ask for more than whole frames can give."""
        return self.use == TABLE or self.has(Trait.NEEDS_EVENTS) or self.view in SPECTRUM_VIEWS

    @property
    def workers(self) -> Workers:
        """The threads and the progress bar asked for."""
        return Workers(self.threads, self.progress)
