"""Reading txt, pbf and pmf files."""

from pathlib import Path

from ...core.io.series import find_series
from ...core.options.given import Options
from ...core.plan.recording import Recording
from ...core.routes.reader import file_reader_for
from ...core.signal.sidecar import read_sidecar
from ...core.types import PathLike
from ..pixet.subframes import Subframe, choose_subframes, make_recordings, set_up_frames
from . import locate
from .contents import open_frames
from .series import join_series


@file_reader_for("TimepixFrames", set_up_frames)
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read Timepix frames, given the data file or its dsc: a signal for each subframe."""
    data_file = locate.data_file(filename)
    sidecar = None
    if options.series:
        subframes = _open_series(data_file, options)
    else:
        subframes = open_frames(data_file, options.frame_shape, options.dtype, options)
        if len(subframes) == 1:
            sidecar = read_sidecar(data_file, locate.find_dsc(data_file))
    names = choose_subframes((each.name for each in subframes), options.subframe, data_file)
    subframes = [each for each in subframes if each.name in names]
    return make_recordings("TimepixFrames", data_file, subframes, options, sidecar)


def _open_series(member: Path, options: Options) -> list[Subframe]:
    paths = find_series(member)
    files = []
    with options.workers.bar(str(member), len(paths), "file") as advance:
        for path in paths:
            files.append(open_frames(path, options.frame_shape, options.dtype, options))
            advance(1)
    return join_series(files)
