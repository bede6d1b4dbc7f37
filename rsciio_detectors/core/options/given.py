"""The options that a user gave, checked against the table."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any, Self

from ..io.errors import OptionError, UnknownOptionError
from ..io.workers import Workers
from ..registry import Plugin
from . import kinds
from .table import FEATURES, READING, SIGNAL, TABLE, VIEWS_OF, Option


def own_options(plugin: Plugin) -> dict[str, Option]:
    """Return the options that a plugin from another package declares in its specification."""
    return {
        name: Option(
            name,
            kinds.BY_NAME.get(entry.get("kind"), kinds.TEXT),
            "",
            str(entry["help"]),
            entry.get("default"),
        )
        for name, entry in plugin.specification["options"].items()
        if name not in READING
    }


def options_of(plugin: Plugin, use: str) -> dict[str, Option]:
    """Return the options that apply to a use of a format."""
    if use == TABLE and "events" not in plugin.features:
        return {}
    features = plugin.features | {use}
    shared = (option for option in READING.values() if not option.lacks(features))
    return {option.name: option.narrowed(features) for option in shared} | own_options(plugin)


def unknown_option(name: str, known: Collection[str], owner: str) -> OptionError:
    """Return the error for a name that is no option, with the nearest one that is."""
    nearest = get_close_matches(name, known, 1)
    hint = f"did you mean {nearest[0]}?" if nearest else f"the options are {', '.join(known)}"
    return UnknownOptionError(name, f"{name} is not an option of {owner}; {hint}")


def _refusal(name: str, plugin: Plugin, use: str) -> OptionError:
    if name not in READING:
        return unknown_option(name, options_of(plugin, use), f"{plugin.name} files")
    lacking = READING[name].lacks(plugin.features | {use})
    if set(lacking) <= {SIGNAL, TABLE}:
        return OptionError(name, f"{name} does not apply here: it is for {FEATURES[lacking[0]]}")
    feature = next(word for word in lacking if word not in (SIGNAL, TABLE))
    return OptionError(
        name, f"{name} does not apply to {plugin.name} files: it is for {FEATURES[feature]}"
    )


@dataclass(frozen=True)
class Options:
    """The options of one call. Each is an attribute, with its default if it was not given."""

    given: Mapping[str, Any]
    use: str = SIGNAL

    @classmethod
    def checked(cls, keywords: Mapping[str, Any], plugin: Plugin, use: str) -> Self:
        """Check a user's keywords. None stands for the default."""
        known, given = options_of(plugin, use), {}
        for name, value in keywords.items():
            if name not in known:
                raise _refusal(name, plugin, use)
            needed = known[name].choices.get(value) if isinstance(value, str) else None
            if needed and needed not in plugin.features | {use}:
                cause = f"does not apply to {plugin.name} files: it is for {FEATURES[needed]}"
                raise OptionError(name, f'{name} "{value}" {cause}')
            given[name] = None if value is None else known[name].kind.check(value, name)
        options = cls(given, use)
        options._require_consistent()
        return options

    def _require_consistent(self) -> None:
        is_of_scan = self.navigation_mask is not None or self.repeats > 1
        is_of_scan |= self.flyback_time is not None
        if self.sum_frames and (self.group_frames or self.navigation_shape) and not is_of_scan:
            raise ValueError("sum_frames gives one image: drop group_frames and navigation_shape")
        if self.repeats > 1 and not self.navigation_shape:
            raise ValueError("repeats needs navigation_shape, which says where each scan ends")
        others = self.group_frames, self.group_dose, self.sum_frames, self.navigation_shape
        if self.fractions and (any(others) or self.navigation_mask is not None):
            raise ValueError("fractions sets the groups itself: drop the other groups, sum or scan")
        if self.shapes and not self.counting:
            raise ValueError("shapes describes particles, and needs counting=True")
        for name, views in VIEWS_OF.items():
            if getattr(self, name) is not None and self.view not in views:
                raise ValueError(
                    f"{name} applies to the views {', '.join(views)}, not to {self.view}"
                )

    def __getattr__(self, name: str) -> Any:
        if name not in READING:
            raise AttributeError(name)
        value = self.given.get(name)
        return READING[name].default if value is None else value

    def changed(self, **changes: Any) -> Self:
        """Return the options with some values replaced."""
        return replace(self, given={**self.given, **changes})

    @property
    def workers(self) -> Workers:
        """The threads and the progress bar asked for."""
        return Workers(self.threads, self.progress)
