"""What every reader must do."""

import inspect
import os
import pickle
from dataclasses import replace
from pathlib import Path

import cloudpickle
import dask.array as da
import hyperspy.api as hs
import numpy as np
import pint
import pytest
import rsciio

from ..core.io.errors import FormatError
from ..core.registry import plugins
from ..core.signal.metadata import table
from .example import Example
from .truncated import assert_first_events, assert_part_of_data


class FileChecks:
    """Conformance tests for any file."""

    def test_specification(self, example: Example) -> None:
        plugin = plugins()[example.plugin]
        assert plugin.extensions[plugin.specification["default_extension"]]
        assert hasattr(plugin.module, "file_writer") == bool(plugin.specification["writes"])
        for row in table(plugin.name):
            assert {"key", "path"} <= row.keys()
            assert ("unit" in row) == ("file_unit" in row)
            if "unit" in row:
                assert pint.Quantity(1, row["file_unit"]).is_compatible_with(row["unit"])

    def test_help_shows_each_option(self, example: Example) -> None:
        reader = plugins()[example.plugin].module.file_reader
        names = inspect.signature(reader).parameters.keys()
        assert names >= {"filename", "lazy", "first_frame", "salvage", *example.options}
        undocumented = [name for name in names if f"\n{name} : " not in reader.__doc__]
        assert undocumented == []

    def test_dictionary(self, example: Example) -> None:
        signal = example.read()
        axes = signal["axes"]
        general = signal["metadata"]["General"]
        assert type(signal["data"]) is np.ndarray
        assert signal["data"].flags.writeable
        np.testing.assert_array_equal(signal["data"], example.data)
        assert [axis["size"] for axis in axes] == list(example.data.shape)
        assert [axis["index_in_array"] for axis in axes] == list(range(example.data.ndim))
        assert all({"name", "scale", "offset", "units", "navigate"} <= axis.keys() for axis in axes)
        assert general["original_filename"] == example.path.name
        assert "title" in general
        # A plugin that replaces one of RosettaSciIO keeps that one's tree.
        replaces = plugins()[example.plugin].specification.get("replaces")
        assert example.plugin in signal["original_metadata"] or replaces

    def test_hyperspy_finds_the_reader(self, example: Example) -> None:
        extension = example.path.suffix.removeprefix(".").lower()
        readers = sum(extension in entry["file_extensions"] for entry in rsciio.IO_PLUGINS)
        format_option = {} if readers == 1 else {"file_format": example.plugin}
        loaded = hs.load(example.path, **example.options, **format_option)
        np.testing.assert_array_equal(loaded.data, example.data)

    def test_lazy_equals_eager_and_can_be_pickled(self, example: Example) -> None:
        eager = example.read()
        lazy = example.read(lazy=True)
        assert isinstance(lazy["data"], da.Array)
        assert lazy["data"].dtype == eager["data"].dtype
        received = pickle.loads(pickle.dumps(lazy["data"]))
        np.testing.assert_array_equal(received.compute(), eager["data"], strict=True)
        for key in ("axes", "metadata", "original_metadata"):
            np.testing.assert_equal(lazy[key], eager[key])

    def test_lazy_can_be_sent_with_a_user_s_function(self, example: Example) -> None:
        """Dask turns to cloudpickle for other processes, and for any graph that has a lambda."""
        data = example.read(lazy=True)["data"]
        doubled = data.map_blocks(lambda chunk: 2.0 * chunk)
        received = pickle.loads(cloudpickle.dumps(doubled))
        np.testing.assert_array_equal(received.compute(), 2.0 * example.data)

    def test_leaves_nothing_open_and_writes_nothing(self, example: Example) -> None:
        psutil = pytest.importorskip("psutil")
        folder = str(example.path.parent)
        before = sorted(os.listdir(folder))
        # Both signals stay alive, since deleting one would close whatever it holds open.
        _eager = example.read()
        lazy = example.read(lazy=True)
        lazy["data"].compute()
        process = psutil.Process()
        held = list(process.open_files())
        if hasattr(process, "memory_maps"):  # which macOS lacks
            held += process.memory_maps()
        assert not [each.path for each in held if each.path.startswith(folder)]
        assert sorted(os.listdir(folder)) == before

    def test_unknown_option(self, example: Example) -> None:
        with pytest.raises(TypeError, match="colour"):
            example.read(colour="red")
        with pytest.raises(TypeError, match="did you mean sum_frames"):
            example.read(sum_frame=True)

    def test_missing_file(self, example: Example, tmp_path: Path) -> None:
        missing = replace(example, path=tmp_path / "nowhere" / example.path.name)
        with pytest.raises(FileNotFoundError):
            missing.read()

    def test_salvage_changes_nothing_in_a_whole_file(self, example: Example) -> None:
        np.testing.assert_array_equal(example.read(salvage=True)["data"], example.data)

    @pytest.mark.filterwarnings("ignore::rsciio_detectors.FormatWarning")
    def test_a_cut_file_gives_data_or_names_its_fault(self, example: Example) -> None:
        """A truncated file gives a part of the data, or a `FormatError` that names a file."""
        content = example.path.read_bytes()
        named_folders = set()
        for length in (0, 1, 5, len(content) // 3, len(content) // 2 + 1, len(content) - 1):
            example.path.write_bytes(content[:length])
            was_refused = False
            for salvage in (False, True):
                try:
                    signals = example.read_all(salvage=salvage)
                except FormatError as error:
                    named_folders.add(Path(error.filename).parent)
                    was_refused = True
                    continue
                for signal in signals:
                    assert_part_of_data(example, np.asarray(signal["data"]), was_refused)
                if "time" in example.events:
                    assert_first_events(example, salvage)
        assert named_folders <= {example.path.parent}
