"""Opening a file of hits: the survey, the info file and the options that describe the detector."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...core.frames.mask import Mask
from ...core.io.errors import FormatError, warn
from ...core.options.given import FrameOptions
from ...core.signal.metadata import DETECTOR, get_item, set_item, without_navigator
from ...core.signal.sidecar import read_sidecar
from ...core.types import Array, PathLike, Tree
from ..pixet.calibration import Calibration
from ..pixet.dsc import read_info
from ..pixet.layout import Layout, read_layout
from ..pixet.metadata import CHIP_SIDE, metadata_of
from .index import Purpose, Survey
from .records import RawWords, open_records
from .rollover import unwrapped
from .source import Hits

PLUGIN = "TimepixEvents"


@dataclass(frozen=True)
class Acquisition:
    """An opened file."""

    hits: Hits
    survey: Survey
    metadata: Tree
    original_metadata: Tree

    @classmethod
    def open(
        cls,
        filename: PathLike,
        options: FrameOptions,
        *,
        purpose: Purpose,
        calibration: PathLike | None,
        layout: PathLike | None,
        mask: Any,
        run: int | None,
    ) -> Self:
        """Survey a file."""
        records, node = open_records(filename), read_info(filename).tree()
        metadata = metadata_of(PLUGIN, node, filename, "Counts", None)
        saved = read_sidecar(filename)
        restarts = saved.extras.get("run_starts") if saved else None
        if not (isinstance(restarts, list) and all(type(row) is int for row in restarts)):
            restarts = []
        if purpose == "all hits":
            records = records.remembering()
        survey = Survey.of(records, purpose, restarts, options.salvage, options.workers)
        original = {PLUGIN: node | survey.report()}
        if not survey.segments["last_row"].any():
            if isinstance(records, RawWords):
                raise FormatError(filename, "the file has no Timepix3 pixel words")
            warn("the file has no hits")
        if saved:
            metadata, original = saved.restore(metadata, original)
            metadata = without_navigator(metadata)

        hits = Hits(records, survey.segments, None, survey.chips)
        if calibration is not None:
            curves = Calibration.open(calibration, get_item(metadata, f"{DETECTOR}.serial_number"))
            hits = replace(hits, calibration=curves, layout=curves.layout)
            set_item(metadata, f"{DETECTOR}.calibration", curves.summary())
        if layout is not None:
            hits = replace(hits, layout=read_layout(layout))
        _require_room(hits.layout, survey.chips, filename)
        if hits.calibration:
            hits.calibration.require_shape(hits.shape, hits.layout)
        hits = replace(hits, mask=Mask.make(mask, hits.shape, "Timepix3", hits.layout))
        if run is not None and run not in range(-survey.runs, survey.runs):
            raise ValueError(
                f"run={run!r} is none of the file's {survey.runs} runs, which count from 0"
            )
        if survey.runs > 1 and (run is None or run % survey.runs):  # the info describes the first
            for key in ("integration_time", "integration_time_units"):
                get_item(metadata, DETECTOR, {}).pop(key, None)
        return cls(hits, survey, metadata, original)

    def select(self, run: int | None, rollover: bool | int | None, options: FrameOptions) -> Hits:
        """Return the hits of one run or of all, with the ToA unwrapped as asked."""
        model = get_item(self.metadata, f"{DETECTOR}.model")
        segments, period = unwrapped(
            self.hits.records, self.survey, rollover, model, options.workers
        )
        hits = replace(self.hits, segments=segments, period=period)
        return hits if run is None else hits.take(segments["run"] == run % self.survey.runs)

    def require_one_clock(self, run: int | None) -> None:
        """Refuse a view over time of several runs."""
        if run is None and self.survey.runs > 1:
            cause = f"the file has {self.survey.runs} runs, each with its own clock"
            raise FormatError(
                self.hits.records.file.path, f"{cause}: pick one with run=0, run=1, ..."
            )

    def surveyed_image(self) -> Array:
        """Return the image that the survey has made of all hits."""
        image, layout = self.survey.image, self.hits.layout
        if layout:
            tiles = np.pad(image, (0, len(layout.chips) * CHIP_SIDE**2 - len(image)))
            image = layout.assemble(tiles.reshape(-1, CHIP_SIDE, CHIP_SIDE))
        image = image.reshape(self.hits.shape)
        return self.hits.mask(image[None])[0] if self.hits.mask else image


def _require_room(layout: Layout | None, chips: int, filename: PathLike) -> None:
    if layout and chips > len(layout.chips):
        cause = f"it has hits on chip {chips - 1}, and the layout has {len(layout.chips)} chips"
        raise FormatError(filename, cause)
