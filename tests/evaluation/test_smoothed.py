import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from n2i.evaluation.exposure import smoothed


@pytest.mark.parametrize("shape", [(7, 64, 75), (3, 5, 33), (3, 1, 2)])
@pytest.mark.parametrize(("within", "along"), [(0, 0), (0.4, 1), (2.5, 0), (8, 3)])
def test_the_baseline_is_scipys_gaussian(shape, within, along):
    volume = np.random.default_rng(0).random(shape, np.float32)
    expected = gaussian_filter(volume, (along, within, within))[1:3]
    np.testing.assert_allclose(smoothed(volume, slice(1, 3), within, along), expected, atol=1e-6)
