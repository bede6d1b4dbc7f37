import numpy as np
import pytest
from support import eer_files

SHAPE = (16, 24)


@pytest.fixture
def movies(random, tmp_path, monkeypatch):
    """Work in a folder with four movies, and return the frames of each by its name."""
    monkeypatch.chdir(tmp_path)
    frames = {}
    for name in "abcd":
        events = [eer_files.random_events(random, SHAPE[0] * SHAPE[1], 0.2) for _ in range(6)]
        eer_files.movie(tmp_path / f"{name}.eer", events, SHAPE)
        frames[name] = np.array([eer_files.image(each, SHAPE) for each in events])
    return frames
