"""The counts of a whole file, which begin in 32 bits."""

import numpy as np
import pytest

from rsciio_detectors.core.events.detector import Detector
from rsciio_detectors.core.views.image import Image, SummedImage


@pytest.mark.parametrize("side", [4, 1024])
@pytest.mark.parametrize(("start", "dtype"), [(2**32 - 7, np.uint32), (2**32 - 6, np.uint64)])
def test_a_pixel_counts_beyond_32_bits(side, start, dtype):
    summed = SummedImage(Image(Detector((side, side)), None))
    summed._total[0, 1] = summed._bound = start
    for _ in range(2):
        summed.merge(summed.partial(iter([{"pixel": np.array([1, 1, 0, 1])}])))
    result = summed.result()
    assert result[0, :3].tolist() == [2, start + 6, 0]
    assert result.dtype == dtype
