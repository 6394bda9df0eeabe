import astra
import numpy as np
import odl
import pytest
import torch
from odl.applications import tomo

from n2i import InputError, RayTransform
from n2i.physics.convert import from_astra, from_odl, image_from_odl, image_to_odl, to_astra, to_odl
from tests.physics import cases
from tests.physics.cases import difference, evenly, every_geometry, fan, parallel

SPACE = odl.uniform_discr([-1, -1], [1, 1], (64, 64), dtype="float32")
ANGLES = odl.uniform_partition(0, 2 * np.pi, 20)
COLUMNS = odl.uniform_partition(-3, 3, 128)


def assert_same(found, expected):
    assert type(found) is type(expected)
    assert np.exp(1j * found.angles) == pytest.approx(np.exp(1j * expected.angles), abs=1e-6)
    assert found.is_centered == expected.is_centered
    for name in ("detectors", "image_size", "axis_column", *expected.lengths):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5)


@every_geometry()
def test_a_geometry_comes_back_from_astra(geometry):
    assert_same(from_astra(*to_astra(geometry)), geometry)


@every_geometry()
def test_astras_own_vectors_in_float32_are_the_same_scan(geometry):
    projection, volume = to_astra(geometry.replace(center=None))
    vectors = astra.geom_2vec(projection)
    if not geometry.is_centered:
        vectors = astra.geom_postalignment(vectors, (geometry.detectors - 1) / 2 - geometry.center)
    vectors["Vectors"] = vectors["Vectors"].astype(np.float32)
    assert_same(from_astra(vectors, volume), geometry)


def test_astras_default_volume_has_unit_pixels():
    geometry = from_astra(
        astra.create_proj_geom("parallel", 1.5, 12, np.arange(3.0)), astra.create_vol_geom(8)
    )
    assert (geometry.image_size, geometry.pixel_size, geometry.detector_spacing) == (8, 1, 1.5)


@pytest.mark.parametrize(
    "geometry",
    [
        parallel(evenly(9, 180)),
        fan(cases.unevenly(9), center=50.2),
        fan([1.0]),
        fan([1, 2], detector_distance=0),
    ],
)
def test_a_geometry_comes_back_from_odl(geometry):
    assert_same(from_odl(to_odl(geometry)), geometry)


@pytest.mark.parametrize(
    "beam",
    [
        tomo.Parallel2dGeometry(ANGLES, COLUMNS),
        tomo.FanBeamGeometry(ANGLES, COLUMNS, 2, 1),
        tomo.FanBeamGeometry(ANGLES, odl.uniform_partition(-2, 3, 100), 4, 2, src_to_det_init=(1, 0)),
    ],
)
def test_a_converted_odl_transform_gives_the_same_sinogram(beam):
    theirs = tomo.RayTransform(SPACE, beam, impl="astra_cpu")
    image = SPACE.element(lambda x: np.exp(-((x[0] - 0.3) ** 2 + (x[1] + 0.15) ** 2) / 0.1))
    ours = RayTransform(from_odl(theirs))(torch.from_numpy(image_from_odl(image.data)))
    assert difference(ours, theirs(image).data) < 0.01


def test_images_turn_alike_as_arrays_and_tensors():
    images = cases.noise(2, 3, 3)
    assert np.array_equal(image_to_odl(images).numpy(), image_to_odl(images.numpy()))
    assert torch.equal(image_from_odl(image_to_odl(images)), images)


@pytest.mark.parametrize(
    ("entries", "factor", "message"),
    [
        (np.s_[0, 0:2], 1.1, "source's distance changes"),
        (np.s_[1, 2:4], 1.1, "detector's .* changes"),
        (np.s_[2, 4:6], 1.1, "spacing changes"),
        (np.s_[:, 4:6], -1, "count backwards"),
        (np.s_[:, 0], 1.1, "tilted"),
        (np.s_[0, 2], np.nan, "changes"),
    ],
)
def test_vectors_of_another_kind_of_scan_are_refused(entries, factor, message):
    projection, volume = to_astra(fan(evenly(5), center=60))
    projection["Vectors"][entries] *= factor
    with pytest.raises(InputError, match=message):
        from_astra(projection, volume)


def test_what_cannot_be_converted_is_refused():
    projection, volume = to_astra(fan(evenly(5)))
    curved = tomo.FanBeamGeometry(ANGLES, odl.uniform_partition(-1, 1, 8), 2, 1, det_curvature_radius=3)
    for convert, message in [
        (lambda: from_astra(volume, projection), "a projection geometry"),
        (lambda: from_astra(projection, astra.create_vol_geom(8, 9)), "square"),
        (lambda: from_astra(projection, astra.create_vol_geom(8, 8, 0, 2, 0, 2)), "centred"),
        (lambda: from_odl(tomo.RayTransform(SPACE, curved, impl="astra_cpu")), "flat"),
        (lambda: to_odl(fan([1, 0])), "increasing"),
        (lambda: to_odl(parallel([0, 1], center=40)), "off-centre"),
    ]:
        with pytest.raises(InputError, match=message):
            convert()
