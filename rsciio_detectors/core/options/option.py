"""What is known of an option: its kind of value, where it applies, and what it does."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, Flag, auto
from typing import Any, Generic, Protocol, Self, cast, overload

from ..types import Tree
from . import kinds
from .kinds import Kind, Value, Value_co

SIGNAL = "signal"
TABLE = "table"
MATRIX = "matrix"
EXPLORER = "explorer"
"""The uses of a file. A sparse matrix and the explorer take most of the options of a signal."""


class Stage(Enum):
    """The part of a plan that an option shapes. Each is a section of the manual and the dialog."""

    FRAMES = "Frames"
    PIXELS = "Pixels"
    VIEW = "View"
    SELECTION = "Selection"
    DETECTOR = "Detector"
    FILE = "File"


class Trait(Flag):
    """What giving an option implies. Code asks for a trait, and keeps no list of names."""

    NONE = 0
    PICKS_FRAMES = auto()
    """It leaves some frames out."""
    COMBINES_FRAMES = auto()
    """It sums frames, or arranges them as a scan."""
    CUTS_TIME = auto()
    """It makes frames of events that have times."""
    NEEDS_IMAGES = auto()
    """A raw array has to be taken as a stack of images."""
    NEEDS_EVENTS = auto()
    """The pixels of plain frames have to be taken as events."""
    NEEDS_TIMES = auto()
    """The result depends on when the events happened."""
    KEEPS_EVENTS = auto()
    """It picks among stored events without changing any, so they can be written as they are."""
    MAKES_SPECTRA = auto()
    """A raw array has to be taken as a map of spectra."""
    FITS_MAPS = auto()
    """It applies to such a map too."""
    PICKS_SIGNAL = auto()
    """It picks among the signals of a file that holds several."""
    NO_EFFECT = auto()
    """It says how the work is done and not what comes of it, so the history leaves it out."""


class _HoldsValues(Protocol):
    @property
    def shared(self) -> Mapping[str, object]:
        """The values that were given, by name."""


@dataclass(frozen=True)
class Option(Generic[Value_co]):
    """An option. As an attribute of `Options`, it gives the value for one call."""

    name: str
    kind: Kind[Value_co]
    needs: str
    """The features and the use that it applies to. A bar separates alternatives."""
    help: str
    """Its first sentence is also the help of its flag."""
    default: object = None
    stage: Stage = Stage.FILE
    traits: Trait = Trait.NONE
    views: tuple[str, ...] = ()
    """The views that have it, if not all do."""
    not_for: tuple[str, ...] = ()
    """The uses that decide this themselves."""
    choices: Mapping[str, str] = field(default_factory=dict)
    """For an option that is one of some words, the feature that each of them needs."""

    def __set_name__(self, owner: type, name: str) -> None:
        object.__setattr__(self, "name", name)

    def __get__(self, options: _HoldsValues, owner: type) -> Value_co:
        value = options.shared.get(self.name)
        if value is None:
            value = self.default
        return cast(Value_co, value)

    def narrow_choices(self, features: frozenset[str]) -> Self:
        """Return the option with only the choices that a format can have."""
        if not self.choices:
            return self
        possible = [word for word, needed in self.choices.items() if needed in features]
        return replace(self, kind=cast(Kind[Value_co], kinds.choice(*possible)))

    def find_missing(self, features: frozenset[str]) -> list[str]:
        """Return what is missing for the nearest alternative: nothing if the option applies."""
        missing = []
        for alternative in self.needs.split("|"):
            missing.append([word for word in alternative.split() if word not in features])
        return min(missing, key=len)

    def is_default(self, value: object) -> bool:
        """Tell whether a checked value is the one that holds anyway."""
        if value is None:
            return True
        return isinstance(value, str | int | float) and value == self.default


@overload
def declare(
    kind: Kind[Value], stage: Stage, needs: str, help: str, *, default: Value, **more: Any
) -> Option[Value]: ...
@overload
def declare(
    kind: Kind[Value], stage: Stage, needs: str, help: str, **more: Any
) -> Option[Value | None]: ...
def declare(kind: Kind[Value], stage: Stage, needs: str, help: str, **more: Any) -> Option[Any]:
    """Return an option for the body of `Options`, where it gets its name."""
    return Option("", kind, needs, help, stage=stage, **more)


def from_specification(name: str, entry: Tree) -> Option[object]:
    """Return an option that a format declares in its specification."""
    kind = kinds.BY_NAME.get(str(entry.get("kind")), kinds.BY_NAME["text"])
    if choices := entry.get("choices"):
        kind = kinds.choice(*map(str, choices), any_case=bool(entry.get("any_case")))
    if entry.get("or_switch"):
        kind = kinds.or_switch(kind)
    if entry.get("flag") is False:
        kind = replace(kind, flag=None)
    if description := entry.get("type"):
        kind = replace(kind, description=str(description))
    traits = Trait.NONE
    for word in entry.get("traits", ()):
        traits |= Trait.__members__.get(str(word).upper(), Trait.NONE)
    return Option(
        name,
        kind,
        needs=entry.get("needs", ""),
        help=" ".join(str(entry["help"]).split()),
        default=entry.get("default"),
        stage=Stage.__members__.get(str(entry.get("stage")).upper(), Stage.FILE),
        traits=traits,
        not_for=tuple(entry.get("not_for", ())),
    )
