"""A file whose content is known."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..core.registry import plugins
from ..core.types import Array, Columns, Tree


@dataclass
class Example:
    """A small test file and its expected content, computed without the plugin's own code.

    Parameters
    ----------
    plugin : str
        The plugin's name.
    path : pathlib.Path
        The file, in a folder that holds only it and its companion files.
    data : numpy.ndarray
        The data that the reader must return. `StackChecks` needs 12 frames of even width and
        height.
    options : dict, optional
        The options that give `data`, such as ``frame_time`` for timestamped events.
    events : dict of numpy.ndarray, optional
        For `EventChecks`, the columns of all events in file order: ``y``, ``x``,
        ``frame`` or ``time`` (in ns), and any others. Give a few hundred, some in adjacent pixels.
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
