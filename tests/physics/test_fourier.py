import numpy as np
import pytest
import torch
from hypothesis import given, settings
from scipy.ndimage import gaussian_filter

from n2i import RayTransform
from n2i.errors import InputError
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from n2i.physics.backends import fastest, fourier
from n2i.volumes.methods.fbp import fbp
from tests.physics.cases import (
    ELLIPSES,
    any_geometry,
    difference,
    disc,
    ellipse_image,
    ellipse_projections,
    evenly,
    fan,
    inside,
    noise,
    parallel,
    unevenly,
)

CPU = torch.device("cpu")
GEOMETRIES = {
    "as wide as its image": parallel(evenly(150, 180), 96, detectors=96),
    "uneven, shuffled, off-centre": parallel(
        np.random.default_rng(0).permutation(unevenly(151)), center=45.1
    ),
    "odd, fine detector": parallel(-evenly(121), 65, detectors=131, detector_spacing=1.3 / 64).scaled(37.0),
    "offset detector": parallel(evenly(200), detectors=44, center=10.3),
}
every_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


@every_geometry
def test_fbp_of_noisy_views_is_within_a_percent_of_the_direct_one(geometry):
    y = ellipse_projections(geometry, ELLIPSES)
    y += 0.01 * y.max() * noise(*y.shape)
    images = (gaussian_filter(RayTransform(geometry, name).fbp(y), 0.7) for name in ("fourier", "numba"))
    assert difference(*images) < 0.01


@every_geometry
def test_a_disc_keeps_its_value(geometry):
    image = RayTransform(geometry, "fourier").fbp(ellipse_projections(geometry, disc(0.8, 2.0)))
    assert image[inside(geometry, 0.7)].mean() == pytest.approx(2.0, rel=0.003)


@every_geometry
def test_projections_are_the_direct_ones(geometry):
    x = ellipse_image(geometry, ELLIPSES)
    assert difference(RayTransform(geometry, "fourier")(x), RayTransform(geometry)(x)) < 0.002


@pytest.mark.filterwarnings("ignore:The angles span")
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(any_geometry(views=5, size=20, detectors=20))
def test_the_transposes_are_exact_on_any_geometry(geometry):
    geometry = parallel(geometry.angles).replace(
        **{
            name: getattr(geometry, name)
            for name in ("image_size", "detectors", "center", "detector_spacing")
        },
        pixel_size=1.0,
    )
    x, y = noise(*geometry.image_shape), noise(*geometry.sinogram_shape, seed=1).requires_grad_()
    A = RayTransform(geometry, "fourier")
    (gradient,) = torch.autograd.grad((A.fbp(y) * x).sum(), y)
    for image, data in (A.T(y), A(x)), (A.fbp(y), gradient):
        scale = max(x.norm() * image.norm(), y.norm() * data.norm())
        assert abs((x * image).sum() - (y * data).sum()) <= 1e-4 * scale


def test_a_slice_depends_neither_on_its_batch_nor_on_the_threads():
    A, threads = RayTransform(GEOMETRIES["uneven, shuffled, off-centre"], "fourier"), torch.get_num_threads()
    for operator, shape in (A, A.geometry.image_shape), (A.T, A.geometry.sinogram_shape):
        values = noise(fourier.PACK + 3, *shape)
        values[1] = torch.nan
        alone = torch.stack([operator(each) for each in values[2:]])
        torch.set_num_threads(2)
        try:
            assert difference(operator(values)[2:], alone) < 1e-5
        finally:
            torch.set_num_threads(threads)


def test_only_a_large_parallel_scan_on_a_cpu_takes_it_unasked():
    large = parallel(evenly(721, 180), 512).stacked(4)
    assert fastest(large, CPU) == "fourier"
    assert fastest(large, torch.device("cuda")) == "auto"
    for geometry in large[::8], large.replace(image_size=256), fan(large.angles, 512):
        assert fastest(geometry, CPU) == "auto"
    with pytest.raises(InputError, match="cannot project a fan beam"):
        RayTransform(fan(evenly(4), 8), "fourier")(torch.zeros(8, 8))


def test_a_method_gets_it_for_every_slab_and_box(monkeypatch):
    monkeypatch.setattr(fourier, "LEAST_SIZE", 32)
    geometry = parallel(evenly(fourier.LEAST_VIEWS, 180), 32).stacked(5)
    y = noise(*geometry.sinogram_shape)
    scan, box = LazyScan.of(y.numpy(), geometry), (range(9, 20), range(12, 25))
    found = Engine(Budget(1e9)).volume(fbp, scan, [1, 2, 3], box)
    assert difference(found, RayTransform(geometry, "fourier").fbp(y)[1:4, 9:20, 12:25]) < 1e-5
