import copy
import gc
import pickle
import weakref

import astra
import numpy as np
import pytest
import torch

from n2i import InputError, RayTransform
from n2i.physics.convert import image_to_odl, to_astra, to_odl
from tests.physics import cases, spheres
from tests.physics.cases import difference, every_geometry, noise

TINY = cases.fan(cases.evenly(12), 8)
every_backend = cases.backends_where(lambda backend, device: True)  # Triton's interpreter too


def operators(A):
    """Each linear map, with the shape that it takes."""
    image, sinogram = A.geometry.image_shape, A.geometry.sinogram_shape
    return [(A, image), (A.T, sinogram), (A.fbp, sinogram), (A.replace(weighting="odl").fbp, sinogram)]


def tiny(backend, device):
    return cases.fan([0.3, 2.0], 3) if cases.is_interpreted(backend, device) else TINY


def is_approximate(backend, device):
    return (backend, device) == ("astra", "cuda")


@every_backend
@every_geometry(size=128, views=24)
def test_projections_of_ellipses_are_their_chord_lengths(geometry, backend, device):
    image = cases.ellipse_image(geometry, cases.ELLIPSES, samples=4).to(device)
    exact = cases.ellipse_projections(geometry, cases.ELLIPSES)
    assert difference(RayTransform(geometry, backend)(image), exact) < 0.01


@every_backend
@every_geometry()
def test_projections_agree_with_astras(geometry, backend, device):
    image = cases.smooth_image(geometry)
    kind = "strip" if geometry.beam == "parallel" else "line_fanflat"
    projector = astra.create_projector(kind, *to_astra(geometry))
    data, expected = astra.create_sino(image.numpy(), projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    assert difference(RayTransform(geometry, backend)(image.to(device)), expected) < 0.01


@every_backend
@every_geometry()
def test_projections_agree_with_odls(geometry, backend, device):
    # ODL takes neither decreasing angles nor, on the CPU, an off-centre parallel beam.
    geometry = geometry.replace(angles=np.sort(geometry.angles))
    geometry = geometry.replace(center=None) if geometry.beam == "parallel" else geometry
    image = cases.smooth_image(geometry)
    expected = to_odl(geometry)(image_to_odl(image.numpy())).data
    assert difference(RayTransform(geometry, backend)(image.to(device)), expected) < 0.01


@every_backend
@every_geometry()
def test_the_transpose_passes_the_dot_test(geometry, backend, device):
    geometry = geometry[5::31] if cases.is_interpreted(backend, device) else geometry
    A = RayTransform(geometry, backend)
    x = noise(2, *geometry.image_shape).to(device)
    if is_approximate(backend, device):
        x = cases.smooth_image(geometry).to(device)
    # Correlated with A(x), so that the products are far from zero and a relative bound means something.
    projected = A(x)
    y = projected + projected.std() * noise(*geometry.sinogram_shape, seed=1).to(device)
    left, right = (projected * y).cpu().double().sum(), (x * A.T(y)).cpu().double().sum()
    assert float(left / right) == pytest.approx(1, rel=0.02 if is_approximate(backend, device) else 1e-5)


@every_backend
@every_geometry(size=6, views=5)
def test_gradients_are_true(geometry, backend, device):
    if device == "mps" or is_approximate(backend, device):
        pytest.skip("gradcheck needs float64 and an exact transpose")
    geometry = geometry[1:2] if cases.is_interpreted(backend, device) else geometry
    # ASTRA rounds to float32. The maps are linear, so a long difference is as good as a short one.
    options = {"eps": 1.0, "atol": 1e-5, "rtol": 1e-4} if backend == "astra" else {"atol": 1e-7, "rtol": 1e-6}
    for operator, shape in operators(RayTransform(geometry, backend)):
        x = noise(*shape, dtype=torch.float64).to(device).requires_grad_()
        assert torch.autograd.gradcheck(operator, x, fast_mode=True, nondet_tol=1e-9, **options)


@cases.backends_where(lambda backend, device: backend != "astra")
def test_a_rolled_cone_and_its_gradients_are_the_references(backend, device):
    geometry, found = spheres.cone(np.array([0.4]), 4, roll=0.05), []
    for name, place, precision in (backend, device, torch.float32), ("torch", "cpu", torch.float64):
        A, x = (
            RayTransform(geometry, name),
            noise(*geometry.image_shape).to(place, precision).requires_grad_(),
        )
        volume = A.fbp(A(x), tall=True)
        volume.square().sum().backward()
        found.append(torch.stack([volume, x.grad]))
    assert max(map(difference, *found)) < 1e-5


def test_second_derivatives_are_true():
    for operator, shape in operators(RayTransform(TINY)):
        x = noise(*shape, dtype=torch.float64).requires_grad_()
        assert torch.autograd.gradgradcheck(lambda x, f=operator: f(x) ** 2, x, fast_mode=True)


@every_backend
@every_geometry()
def test_fbp_returns_a_discs_attenuation(geometry, backend, device):
    sinogram = cases.ellipse_projections(geometry, cases.disc(0.5, 2.0, x=0.2, y=-0.1)).to(device)
    values = RayTransform(geometry, backend).fbp(sinogram).cpu()[cases.inside(geometry, 0.4, x=0.2, y=-0.1)]
    assert difference(values, torch.full_like(values, 2.0)) < 0.01


@every_backend
@pytest.mark.parametrize("leading", [(), (1,), (2, 3), (0,)])
def test_leading_dimensions_are_independent_slices(leading, backend, device):
    for operator, shape in operators(RayTransform(tiny(backend, device), backend)):
        batch = noise(*leading, *shape).to(device)
        result = operator(batch)
        assert result.shape[:-2] == leading and result.device == batch.device
        for index in np.ndindex(leading):
            assert difference(result[index], operator(batch[index])) < 1e-5


@every_backend
def test_strided_input_is_read_right_and_left_unchanged(backend, device):
    for operator, shape in operators(RayTransform(tiny(backend, device), backend)):
        x = noise(*shape[::-1]).to(device).mT
        before = x.clone()
        assert difference(operator(x), operator(x.contiguous())) < 1e-6
        assert torch.equal(x, before)


@pytest.mark.parametrize(
    "views",
    [slice(1, None, 4), slice(None, None, -1), [7, 0, 7], np.arange(12) % 3 > 0, torch.tensor([2, 5]), [-1]],
)
def test_a_subset_projects_to_those_views(views):
    A, x = RayTransform(TINY), noise(8, 8)
    rows = np.arange(12)[views.numpy() if isinstance(views, torch.Tensor) else views].copy()
    assert difference(A[views](x), A(x)[rows]) < 1e-5


def test_odls_weighting_makes_an_fbp_the_mean_of_its_splits():
    A, y = RayTransform(TINY, weighting="odl"), noise(*TINY.sinogram_shape)
    assert difference(sum(A[k::3].fbp(y[k::3]) for k in range(3)) / 3, A.fbp(y)) < 1e-5


@every_backend
def test_a_used_transform_survives_pickling_copying_and_moving(backend, device):
    geometry = tiny(backend, device)
    A, y = RayTransform(geometry, backend, "odl"), noise(*geometry.sinogram_shape).to(device)
    expected = A(A.fbp(y))
    for twin in pickle.loads(pickle.dumps(A)), copy.deepcopy(A), A.to(device):
        assert (twin.geometry, twin.backend, twin.weighting) == (geometry, backend, "odl")
        assert difference(twin(twin.fbp(y)), expected) < 1e-6


@every_backend
def test_nothing_outlives_a_call(backend, device):
    A = RayTransform(tiny(backend, device), backend)
    x = noise(*A.geometry.image_shape).to(device).requires_grad_()
    y = A(x)
    (A.fbp(y) + A.T(y)).sum().backward()
    references = [weakref.ref(value) for value in (A, x, y)]
    del A, x, y
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


@every_backend
def test_mixed_precision_leaves_the_physics_in_float32(backend, device):
    for operator, shape in operators(RayTransform(tiny(backend, device), backend)):
        x = noise(*shape).to(device).bfloat16().requires_grad_()
        with torch.autocast(device, torch.bfloat16):
            result = operator(x)
        result.sum().backward()
        assert result.dtype == torch.float32 and x.grad.dtype == torch.bfloat16
        assert difference(result, operator(x.float())) < 1e-6


@every_backend
@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_the_unit_of_length_only_scales_the_results(unit, backend, device):
    geometry, x = cases.fan(cases.unevenly(5), 16), noise(16, 16).to(device)
    A, B = RayTransform(geometry, backend), RayTransform(geometry.scaled(unit), backend)
    assert difference(B(x) / unit, A(x)) < 1e-4
    assert difference(B.fbp(A(x)) * unit, A.fbp(A(x))) < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: A(np.zeros((8, 8)).tolist()), "Give a tensor"),
        (lambda A: A(torch.zeros(8, 9)), r"\(8, 9\).*\(8, 8\)"),
        (lambda A: A.T(torch.zeros(16, 12)), "Transpose it"),
        (lambda A: A.fbp(torch.zeros(16)), "view, detector"),
        (lambda A: A[5:5], "selects none"),
        (lambda A: A.replace(backend="astar"), "Did you mean 'astra'"),
        (lambda A: A.replace(weighting="ODL"), "no FBP weighting"),
        (lambda A: A.replace(geometry={}), "FanBeam"),
        (lambda A: A.replace(backend="numba")(torch.zeros(8, 8, device="meta")), "cannot run on meta"),
        (lambda A: A.replace(backend="astra")(torch.zeros(8, 8, device="meta")), "cannot run on meta"),
        (lambda A: A.replace(backend="triton")(torch.zeros(8, 8, device="meta")), "cannot run on meta"),
    ],
)
def test_a_wrong_call_says_how_to_mend_it(call, message):
    with pytest.raises(InputError, match=message):
        call(RayTransform(TINY))
