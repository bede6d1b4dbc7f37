"""Picking one of the acquisitions that a file of timed events may hold."""

from ..events.source import TimedEvents
from ..io.errors import FormatError
from ..options.given import Options


def chosen_run(source: TimedEvents, options: Options) -> TimedEvents:
    """Return the events of the run that was asked for, or of all where their clocks may differ."""
    run, runs = options.run, source.runs
    if run is None:
        if runs > 1 and (options.frame_time is not None or options.time_window is not None):
            cause = f"the file has {runs} runs, each with its own clock"
            raise FormatError(source.path, f"{cause}: pick one with run=0, run=1, ...")
        return source
    if run not in range(-runs, runs):
        raise ValueError(f"run={run!r} is none of the file's {runs} runs, which count from 0")
    return source.take(source.index["run"] == run % runs)
