import math
import warnings

import numpy as np
import pytest
import torch

from n2i import RayTransform
from tests.physics.cases import difference, evenly, fan, noise, parallel

A = RayTransform(fan(evenly(9), 6))


def test_numpy_in_numpy_out():
    x = noise(2, 6, 6).numpy()[:, ::-1]
    x.flags.writeable = False
    y = A(x)
    assert all(type(each) is np.ndarray and each.dtype == np.float32 for each in (y, A.T(y), A.fbp(y)))
    assert np.array_equal(y, A(torch.tensor(x.copy()))) and np.array_equal(A.adjoint(y), A.T(y))


def test_the_norm_is_the_largest_singular_value():
    matrix = A(torch.eye(36).view(36, 6, 6)).flatten(1)
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(matrix, 2)), rel=1e-3)


@pytest.mark.parametrize("name", ["__call__", "T", "fbp"])
def test_torch_func_maps_and_differentiates(name):
    function, shape = getattr(A, name), (6, 6) if name == "__call__" else A.geometry.sinogram_shape
    x = noise(3, *shape)
    assert difference(torch.func.vmap(function, in_dims=1)(x.movedim(0, 1)), function(x)) < 1e-6
    for jacobian in torch.func.jacrev, torch.func.jacfwd:
        assert difference(torch.tensordot(jacobian(function)(x[0]), x[1], 2), function(x[1])) < 1e-5


def test_angles_in_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        parallel(np.arange(180.0))
    with warnings.catch_warnings(action="error"):
        parallel(np.arange(100) * math.radians(111.246))
        parallel(evenly(100, 1080))
