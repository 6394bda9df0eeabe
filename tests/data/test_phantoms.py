from itertools import combinations

import numpy as np
import pytest
from scipy import ndimage

from n2i.data.phantoms import drawn, phantom
from n2i.data.sources import PARTS, open_source


@pytest.fixture(scope="module")
def nuts():
    return np.stack([phantom(seed) for seed in range(12)])


def test_a_seed_fixes_the_phantom_and_no_two_are_alike(nuts):
    assert np.array_equal(drawn(3, 248), nuts[3])  # anew, since `phantom` is served from memory
    assert min(np.abs(a - b).mean() for a, b in combinations(nuts, 2)) > 0.03


@pytest.mark.parametrize("size", [16, 31, 124, 301, 496])
def test_every_size_shows_the_same_nut(nuts, size):
    image = phantom(0, size)
    assert (image.shape, image.dtype) == ((size, size), np.float32)
    assert 0 <= image.min() < image.max() <= 1
    assert image.mean() == pytest.approx(nuts[0].mean(), rel=0.06)
    centre = (np.array(ndimage.center_of_mass(image)) + 0.5) / size
    assert centre == pytest.approx((np.array(ndimage.center_of_mass(nuts[0])) + 0.5) / 248, abs=0.01)


def test_a_dense_shell_encloses_a_kernel_and_air_inside_the_scanned_circle(nuts):
    radius = np.hypot(*np.mgrid[-1:1:248j, -1:1:248j])
    for nut in nuts:
        assert not nut[radius > 0.95].any()
        shell = ndimage.binary_dilation(nut > 0.65, iterations=4)
        inside = nut[ndimage.binary_fill_holes(shell) & ~shell]
        assert np.mean(np.abs(inside - 0.52) < 0.06) > 0.2
        assert np.mean(inside == 0) > 0.1


def test_values_are_like_those_of_the_real_training_walnuts(nuts, real_data):
    real = np.stack([each.load() for each in open_source(str(real_data / "walnuts")).slices("train")])
    quantiles = [0.25, 0.5, 0.9]
    assert nuts.mean() == pytest.approx(real.mean(), rel=0.2)
    assert np.quantile(nuts[nuts > 0.25], quantiles) == pytest.approx(
        np.quantile(real[real > 0.25], quantiles), abs=0.05
    )


def test_a_phantom_keeps_its_part_however_many_there_are():
    few, many = ({part: open_source("phantoms", phantoms=n).slices(part) for part in PARTS} for n in (3, 64))
    assert [len(few[part]) for part in PARTS] == [3, 1, 1]
    assert [len(many[part]) for part in PARTS] == [64, 8, 8]
    assert all(set(few[part]) < set(many[part]) for part in PARTS)
    assert len({each.seed for part in PARTS for each in many[part]}) == 80
