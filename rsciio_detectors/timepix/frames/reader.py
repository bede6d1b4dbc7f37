"""Reading txt, pbf and pmf files."""

from ...core.frames.recording import Recording
from ...core.io.series import series_of
from ...core.options.given import Options
from ...core.reading.reader import reader
from ...core.signal.sidecar import read_sidecar
from ...core.types import PathLike
from ..pixet.subframes import chosen, recordings_of
from . import locate
from .contents import open_frames
from .series import gathered


@reader("TimepixFrames")
def file_reader(filename: PathLike, options: Options) -> list[Recording]:
    """Read Timepix frames, given the data file or its dsc: a signal for each subframe."""
    shape, dtype, data = options.frame_shape, options.dtype, locate.data_file(filename)
    if options.series:
        paths, files = series_of(data), []
        with options.workers.bar(str(data), len(paths), "file") as advance:
            for path in paths:
                files.append(open_frames(path, shape, dtype, options))
                advance(1)
        subframes = gathered(files)
    else:
        subframes = open_frames(data, shape, dtype, options)
    is_one = not options.series and len(subframes) == 1
    sidecar = read_sidecar(data, locate.dsc_file(data)) if is_one else None
    names = chosen((each.name for each in subframes), options.subframe, data)
    subframes = [each for each in subframes if each.name in names]
    return recordings_of("TimepixFrames", data, subframes, options, sidecar)
