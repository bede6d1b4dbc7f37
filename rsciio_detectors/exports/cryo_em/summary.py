"""The summary of a conversion for cryo-EM, and the warning about unequal fractions."""

from collections.abc import Collection, Sequence

from ...core.io.errors import warn
from .fractions import DoseKind, Fractions

_GROUPING_OPTIONS = ("fractions", "group_dose", "remainder")


def summarise_fractions(movies: Sequence[Fractions]) -> str:
    """Return the lines that give RELION's numbers, as ranges where the movies differ."""
    pixel_sizes = [size for movie in movies for size in movie.pixel_sizes]
    pixel_size = _describe_values(pixel_sizes, "Å", digits=6)
    without_pixel_size = sum(not movie.pixel_sizes for movie in movies)
    pixel_size += _describe_unknown(without_pixel_size, len(movies), "--pixel-size gives it")

    voltages = [movie.voltage for movie in movies if movie.voltage]
    voltage = _describe_values(voltages, "kV", digits=6)
    voltage += _describe_unknown(len(movies) - len(voltages), len(movies), "no file states it")

    subject = "the movie" if len(movies) == 1 else f"the {len(movies)} movies"
    lines = [
        f"For RELION, of {subject} just written:",
        f"  Pixel size:           {pixel_size}",
        f"  Voltage:              {voltage}",
        f"  Frames in a fraction: {_describe_frames(movies)}",
        f"  Dose of a fraction:   {_describe_doses(movies)}",
    ]
    return "\n".join(lines)


def _describe_frames(movies: Sequence[Fractions]) -> str:
    usual = [movie.frames for movie in movies if movie.frames]
    text = _describe_values(usual)
    if others := [size for movie in movies for size in movie.other_frames]:
        text += f" (but some have {_describe_values(others)}, and a dose in proportion)"
    return text + _describe_unknown(len(movies) - len(usual), len(movies), "no file states it")


def _describe_doses(movies: Sequence[Fractions]) -> str:
    parts = []
    for kind in DoseKind:
        doses = [movie.dose for movie in movies if movie.dose and movie.dose_kind is kind]
        if not doses:
            continue
        part = f"{_describe_values(doses, 'e/Å²', digits=4)}, {kind.value}"
        if len(doses) < len(movies):
            part += f", in {len(doses)} of {len(movies)}"
        parts.append(part)
    unknown = [movie for movie in movies if movie.dose is None]
    advice = 'for an EER movie, give total_dose (--total-dose), such as "50 e/A^2"'
    return "; ".join(parts) + _describe_unknown(len(unknown), len(movies), advice)


def _describe_values(values: Collection[float], unit: str = "", digits: int = 12) -> str:
    """Return one value or a range, or nothing if there are no values."""
    if not values:
        return ""
    least = f"{min(values):.{digits}g}"
    most = f"{max(values):.{digits}g}"
    if least == most:
        return f"{least} {unit}".rstrip()
    return f"{least} to {most} {unit}".rstrip()


def _describe_unknown(unknown: int, count: int, remark: str) -> str:
    """Return the end of a line whose value is not known for some of `count` movies."""
    if not unknown:
        return ""
    if unknown == count:
        return f"unknown ({remark})"
    return f"; unknown in {unknown} of {count} ({remark})"


def warn_of_unequal_fractions(movies: Sequence[Fractions], options: Collection[str]) -> None:
    """Warn if the fractions of a batch differ in size, given the names of its options."""
    usual = {movie.frames for movie in movies if movie.frames}
    sizes = usual.union(*(movie.other_frames for movie in movies))
    if len(movies) < 2 or len(sizes) < 2 or "sum_frames" in options:
        return
    advice = f"overwrite=True and group_frames={min(usual)}"
    if given := [f"{name}=" for name in _GROUPING_OPTIONS if name in options]:
        advice += f", and without {' and '.join(given)}"
    warn(
        f"the fractions of these movies have {min(sizes)} to {max(sizes)} frames, but RELION takes "
        "one dose per fraction for all movies; to make them equal, convert the original movies "
        f"again with {advice}"
    )
