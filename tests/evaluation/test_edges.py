import numpy as np
import pytest
from scipy.ndimage import correlate1d

from n2i.evaluation.edges import edge_blur


def ball(variance=0.0):
    """The means over its voxels, under a blur of that variance."""
    x = (np.arange(120) - 59.3) / 3
    volume = (
        (x**2 + x[:, None] ** 2 + x[:, None, None] ** 2 < 15**2).reshape(40, 3, 40, 3, 40, 3).mean((1, 3, 5))
    )
    for axis in range(3):
        volume = correlate1d(volume, [variance / 2, 1 - variance, variance / 2], axis)
    return volume.astype("f4")


@pytest.mark.parametrize("variance", [-0.2, 0, 0.2])
def test_it_finds_the_blur_or_the_overshoot_in_any_unit(variance):
    assert edge_blur(ball(variance)) == pytest.approx(variance, abs=0.05)
    assert edge_blur(3 - 1e-4 * ball(variance).astype("f8")) == pytest.approx(variance, abs=0.05)


def test_noise_thin_walls_and_nothing_have_no_edges():
    walls = np.broadcast_to(np.arange(64) % 3 == 0, (8, 64, 64)).astype("f4")
    noise = np.random.default_rng(0).standard_normal(walls.shape)
    assert edge_blur(walls) == edge_blur(noise) == edge_blur(0 * walls) == edge_blur(walls[:, :4]) == 0
