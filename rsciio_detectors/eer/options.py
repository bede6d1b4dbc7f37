"""The values of the options that EER's specification declares."""

from dataclasses import dataclass

from ..core.types import ImageLike, Quantity


@dataclass(frozen=True, eq=False)
class EEROptions:
    """A field for each option."""

    total_dose: Quantity | None
    group_dose: Quantity | None
    orient: bool
    gain: ImageLike | None
    gain_flip: str | None
    gain_rotate: int
    defects: ImageLike | None
    gain_mode: str | None
    correct_defects: bool
    final_image: bool
    electrons: bool
