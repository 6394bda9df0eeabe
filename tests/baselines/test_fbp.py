import math

import numpy as np
import pytest
import tifffile
import torch

from n2i import InputError, RayTransform
from n2i.baselines import FBP, FBPFamily, OdlFBP
from n2i.physics.fbp import FILTERS
from tests.physics import cases
from tests.physics.cases import difference, evenly, fan, noise, parallel


@pytest.mark.parametrize("method", [FBP(), FBP("hann", 0.8, "odl"), OdlFBP()])
@pytest.mark.parametrize(
    "geometry",
    [parallel(evenly(60, 180)), fan(-evenly(90), source_distance=20, center=60, detector_spacing=0.025)],
)
def test_each_fbp_returns_the_images_the_right_way_up(method, geometry):
    A, image = RayTransform(geometry), cases.smooth_image(geometry)
    images = torch.stack([image, 2 * image.flip(0)])[:, None]
    assert difference(method(A(images), A), images) < 0.08


def test_the_weighting_is_the_reconstructors_own():
    A = RayTransform(fan(evenly(90)), weighting="odl")
    y, middle = cases.ellipse_projections(A.geometry, cases.disc(0.7)), cases.inside(A.geometry, 0.5)
    assert FBP()(y, A)[middle].mean() == pytest.approx(1, abs=0.005)
    assert FBP(weighting="odl")(y, A)[middle].mean() < 0.98


def test_odls_fbp_takes_views_in_any_order_and_repeated():
    A = RayTransform(fan(evenly(12), 8))
    y, order = noise(12, 16), [3, *range(11, -1, -1)]
    assert difference(OdlFBP()(y[order], A[order]), OdlFBP()(y, A)) < 1e-5


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("lengths", [{}, {"pixel_size": 1, "detector_spacing": 1}])
def test_odls_fbp_takes_uneven_angles(lengths):
    A = RayTransform(parallel(np.delete(evenly(90, 180), 40), **lengths))
    image = cases.smooth_image(A.geometry)
    assert difference(OdlFBP()(A(image), A), image) < 0.08


def test_odls_fbp_gives_way_to_ours_where_odl_would_ignore_the_axis():
    A, method = RayTransform(parallel(evenly(90, 180))), OdlFBP()
    A = A.replace(geometry=A.geometry.replace(center=A.geometry.axis_column + 2))
    image = cases.smooth_image(A.geometry)
    assert difference(method(A(image), A), image) < 0.08
    assert "n2i's own FBP" in method.note


def test_the_family_has_distinct_members_for_every_filter_and_weighting():
    family, A, y = FBPFamily(), RayTransform(fan(evenly(12), 16)), noise(12, 32)
    images = list(family.images(y, A))
    assert len({float(image.norm()) for image in images}) == len(family.settings)
    assert len({(setting["filter"], setting["weighting"]) for setting in family.settings}) == 2 * len(FILTERS)
    assert torch.equal(images[50], family.member(50)(y, A))


@pytest.mark.parametrize("options", [{"filter": "ramp"}, {"cutoff": 1.5}, {"weighting": "astra"}])
def test_bad_settings_are_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))):
        FBP(**options)


def test_odls_fbp_scores_what_the_papers_protocol_gives(real_data):
    files = [file for n in (8, 25, 30, 32) for file in sorted(real_data.glob(f"walnuts/Walnut{n}/*/*.tiff"))]
    images = torch.from_numpy(np.stack([tifffile.imread(file)[2:498:2, 2:498:2] for file in files]))
    images = images / 0.07584485627272729
    A = RayTransform(fan((np.arange(512) + 0.5) * 2 * math.pi / 512, 248))
    y = A(images)
    y += 0.05 * y.amax((1, 2), keepdim=True) * noise(*y.shape)
    psnr = -10 * (OdlFBP()(y, A) - images).square().mean((1, 2)).log10()
    assert psnr.mean() == pytest.approx(18.39, abs=0.05)
