import copy
import gc
import pickle
import weakref

import numpy as np
import pytest
import torch

from n2i import InputError, RayTransform
from tests.physics import cases, spheres
from tests.physics.cases import difference, noise, operators

TINY = cases.fan(cases.evenly(12), 8)
every_backend = cases.backends_where(lambda backend, device: True)  # Triton's interpreter too


def tiny(backend, device):
    return cases.fan([0.3, 2.0], 3) if cases.is_interpreted(backend, device) else TINY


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


def test_first_and_second_derivatives_pass_torchs_checks():
    for operator, shape in operators(RayTransform(TINY)):
        x = noise(*shape, dtype=torch.float64).requires_grad_()
        assert torch.autograd.gradcheck(operator, x, fast_mode=True, atol=1e-7, rtol=1e-6)
        assert torch.autograd.gradgradcheck(lambda x, f=operator: f(x) ** 2, x, fast_mode=True)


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
