import pytest
from support import timepix_files as tpx

from rsciio_detectors.core.events import pipeline
from rsciio_detectors.timepix.events import index


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut small files into many pieces, as large ones are."""
    monkeypatch.setattr(index, "_SMALL_BLOCK", 1968)
    monkeypatch.setattr(index, "_LARGE_BLOCK", 7008)
    monkeypatch.setattr(pipeline, "_PIECE_BYTES", 4000)
    monkeypatch.setattr(pipeline, "_CLUSTERED_EVENTS", 300)


@pytest.fixture(params=["t3pa", "t3p"])
def path(request, tmp_path):
    return tmp_path / f"a.{request.param}"


@pytest.fixture
def hits(random):
    return tpx.random_hits(random, 3000, 400_000)
