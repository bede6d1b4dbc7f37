"""Installing plugins into a folder of the test's own."""

import sys
import textwrap
from importlib import invalidate_caches

import pytest
import rsciio

import rsciio_detectors
from rsciio_detectors.core import registry

IMPORTS = "import os\nimport numpy as np\nfrom rsciio_detectors.plugin import *\n"


@pytest.fixture
def install(tmp_path_factory, monkeypatch):
    """Return a function that installs a package with a specification and a module."""
    site, names = tmp_path_factory.mktemp("site"), []
    monkeypatch.syspath_prepend(site)
    before = list(rsciio.IO_PLUGINS)

    def make(name, specification, code=""):
        record = site / f"{name}-1.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        (record / "entry_points.txt").write_text(f"[rsciio_detectors.plugins]\n{name} = {name}\n")
        if specification is not None:
            (site / name).mkdir()
            (site / name / "__init__.py").write_text(IMPORTS + textwrap.dedent(code))
            (site / name / "specifications.yaml").write_text(specification)
        names.append(name)
        invalidate_caches()
        registry.plugins.cache_clear()
        rsciio_detectors.register()

    yield make
    rsciio.IO_PLUGINS[:] = before
    registry.plugins.cache_clear()
    for name in names:
        sys.modules.pop(name, None)
