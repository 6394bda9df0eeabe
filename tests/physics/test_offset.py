import math

import pytest
import torch

from n2i import RayTransform
from n2i.objectives.held_out import view_error
from n2i.physics.coverage import is_offset
from n2i.physics.support import scanned_circle
from tests.physics import cases
from tests.physics.cases import difference, evenly, fan, noise, parallel, unevenly

OFFSET = {
    "parallel": parallel(evenly(240), detectors=40, center=5.0),
    "parallel, odd views, other side": parallel(evenly(241), detectors=40, center=32.7),
    "parallel, uneven": parallel(unevenly(300), detectors=48, center=12.3),
    "fan": fan(evenly(240), detectors=48, center=41.4),
    "fan, clockwise, other side": fan(-evenly(240), detectors=48, center=6.2),
}
every_offset = pytest.mark.parametrize("geometry", OFFSET.values(), ids=OFFSET)


@every_offset
def test_an_offset_detector_returns_an_object_wider_than_itself(geometry):
    image = RayTransform(geometry).fbp(cases.ellipse_projections(geometry, cases.disc(0.85, 2.0, x=0.05)))
    values = image[cases.inside(geometry, 0.75)]
    assert difference(values, torch.full_like(values, 2.0)) < 0.01
    assert is_offset(geometry) and scanned_circle(geometry)[cases.inside(geometry, 0.95)].all()


@pytest.mark.parametrize("geometry", [OFFSET["parallel"], OFFSET["fan"]])
def test_the_held_out_error_is_still_the_images(geometry):
    """Were the overlap counted twice, an error near the axis would weigh double."""
    x, y = (torch.tensor(axis).float() for axis in cases.coordinates(geometry.image_size))
    waves = (torch.cos(20 * x) * torch.exp(-((x - at) ** 2 + y**2) / 0.01) for at in (0, 0.5))
    nothing, A = torch.zeros(geometry.sinogram_shape), RayTransform(geometry)
    near, far = (float(view_error(wave, nothing, A) / wave.square().mean()) for wave in waves)
    assert near == pytest.approx(far, rel=0.2)


@pytest.mark.parametrize("beam", [parallel, fan])
@pytest.mark.parametrize("shift", [0.8, -3.3])
def test_an_axis_a_little_off_the_middle_keeps_both_measurements(beam, shift):
    geometry = beam(evenly(121), detectors=80)
    y, inside = noise(8, *geometry.sinogram_shape), cases.inside(geometry, 0.8)
    centred, shifted = (
        RayTransform(each).fbp(y)[:, inside].std()
        for each in (geometry, geometry.replace(center=39.5 + shift))
    )
    assert shifted < 1.04 * centred
    assert not is_offset(geometry.replace(center=39.5 + shift))


def test_half_a_turn_has_no_other_side():
    assert not is_offset(parallel(torch.arange(90) * math.pi / 90, center=20))
