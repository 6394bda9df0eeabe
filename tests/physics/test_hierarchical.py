import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from n2i import RayTransform
from n2i.physics.backends import fastest
from tests.physics.cases import difference, evenly, noise, unevenly
from tests.physics.spheres import CONES, ball_projections, cone, smooth

CPU = torch.device("cpu")
SHUFFLED = cone(np.random.default_rng(0).permutation(unevenly(150, 720)), 48, center=22.2, source_row=9.3)
GEOMETRIES = CONES | {
    "shuffled, two turns": SHUFFLED,
    "odd, fine detector": cone(evenly(90), detector_spacing=0.9).replace(
        detectors=55, rows=50, image_size=29
    ),
    "coarse detector": cone(evenly(90), detector_spacing=2.2, row_spacing=1.5).replace(detectors=23),
    "few views": cone(evenly(5)),
    "past the detector's ends": cone(slices=range(-21, 60)),
}


def both(geometry, y, **options):
    return (RayTransform(geometry, name).fbp(y, **options) for name in ("hierarchical", "numba"))


@pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)
def test_it_gives_the_direct_fdk(geometry):
    inner = ..., slice(5, -5), slice(5, -5)  # the corners pass the detector's sides
    found, expected = (gaussian_filter(x, 0.7) for x in both(geometry, smooth(geometry)[1]))
    assert difference(found[inner], expected[inner]) < 0.01


def test_sharp_balls_far_from_the_source_plane_are_within_a_percent():
    y = ball_projections(SHUFFLED, [(2.0, -1.0, 16.0, 15.0, 1.0), (-9.0, 5.0, 22.0, 5.0, 1.0)])
    found, expected = (gaussian_filter(x, 0.7) for x in both(SHUFFLED, y, tall=True))
    assert difference(found, expected) < 0.01


def test_every_place_in_a_tile_keeps_nearly_all_its_noise_and_most_of_it_is_the_same():
    geometry = cone(evenly(200), 64, source_row=-60.0).replace(image_size=32)
    found, expected = both(geometry, noise(2, *geometry.sinogram_shape), tall=True)
    places = (x[:, 16:48].var((0, 1)).view(4, 8, 4, 8).mean((0, 2)).sqrt() for x in (found, expected))
    ratios = torch.div(*places)
    assert 0.75 < ratios.min() <= ratios.max() < 1.0
    assert difference(*(gaussian_filter(x[0, 16:48], 0.7) for x in (found, expected))) < 0.3


def test_slabs_crops_shares_and_threads_agree_with_the_whole():
    y, A, threads = smooth(SHUFFLED)[1], RayTransform(SHUFFLED, "hierarchical"), torch.get_num_threads()
    whole, (rows, slab) = A.fbp(y), SHUFFLED.slab(range(11, 18))
    assert difference(A.replace(geometry=slab).fbp(y[rows.start : rows.stop]), whole[11:18]) < 1e-3
    assert torch.equal(A.replace(geometry=SHUFFLED.replace(image_size=22)).fbp(y), whole[:, 13:35, 13:35])
    boxed = A.fbp_share(y, range(150), box=(range(3, 17), range(30, 48)))
    assert torch.equal(boxed[:, 3:17, 30:], whole[:, 3:17, 30:]) and not boxed[:, 24:].any()
    shares = (A.fbp_share(y[:, part.start : part.stop], part) for part in (range(40), range(40, 150)))
    assert difference(sum(shares), whole) < 1e-5
    torch.set_num_threads(2)
    try:
        assert torch.equal(A.fbp(y), whole)
    finally:
        torch.set_num_threads(threads)


def test_a_source_next_to_the_image_gets_the_direct_kernels():
    geometry = cone(source_distance=30.0)
    assert torch.equal(*both(geometry, noise(*geometry.sinogram_shape)))


def test_only_a_large_cone_on_a_cpu_takes_it_unasked():
    large = cone(evenly(721), 512)
    assert fastest(large, CPU) == "hierarchical" and fastest(large, torch.device("cuda")) == "auto"
    for geometry in large[::8], cone(large.angles, 256), large.replace(source_distance=400.0):
        assert fastest(geometry, CPU) == "auto"
