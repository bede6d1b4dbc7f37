"""A file whose content is known."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.registry import plugins
from ..core.types import Array, Columns, Tree


@dataclass
class Example:
    """A small file, and what it holds. Work that out without the plugin's own code.

    Parameters
    ----------
    plugin : str
        The plugin's name.
    path : pathlib.Path
        The file, in a folder that holds nothing but it and its companions.
    data : numpy.ndarray
        What the reader returns. `StackChecks` needs 12 frames whose sides are even.
    options : dict, optional
        The options that give `data`, such as ``frame_time`` for events that have times.
    events : dict of numpy.ndarray, optional
        For `EventChecks`, the columns of all events in the order of the file: ``y``, ``x``,
        ``frame`` or ``time`` (in ns), and any others. Give a few hundred, some of them touching.
    """

    plugin: str
    path: Path
    data: Array
    options: dict[str, Any] = field(default_factory=dict)
    events: Columns = field(default_factory=dict)

    def read_all(self, **options: Any) -> list[Tree]:
        """Return the file's signal dictionaries, with further options."""
        reader = plugins()[self.plugin].module.file_reader
        all_options = self.options | options
        signals: list[Tree] = reader(self.path, **all_options)
        return signals

    def read(self, **options: Any) -> Tree:
        """Return the file's one signal dictionary, with further options."""
        (signal,) = self.read_all(**options)
        return signal
