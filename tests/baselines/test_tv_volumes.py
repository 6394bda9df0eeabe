import numpy as np
import odl
import pytest
import torch

from n2i import RayTransform
from n2i.baselines import TV
from tests.physics.cases import difference
from tests.volumes.volumes import PIXEL, error, scan_of


def odls_minimiser(y, A, shape, thickness, alpha):
    """By ODL's PDHG and its gradient in three dimensions, whose sums count each cell by its volume."""
    volumes = odl.uniform_discr([0, 0, 0], np.multiply(shape, (thickness, 1, 1)), shape)
    matrix = A(torch.eye(volumes.size).unflatten(1, shape)).flatten(1).T.double().numpy()
    data = odl.rn(len(matrix), weighting=thickness)

    class Project(odl.Operator):
        def _call(self, f):
            return matrix @ f.data.ravel()

        @property
        def adjoint(self):
            return Transpose(data, volumes, linear=True)

    class Transpose(odl.Operator):
        def _call(self, g):
            return (g.data @ matrix).reshape(shape)

    gradient = odl.Gradient(volumes, pad_mode="symmetric")
    fit = 0.5 * odl.functionals.L2NormSquared(data).translated(y.double().flatten().numpy())
    terms = odl.functionals.SeparableSum(fit, alpha * odl.functionals.GroupL1Norm(gradient.range))
    operator = odl.BroadcastOperator(Project(volumes, data, linear=True), gradient)
    f, step = volumes.zero(), (np.linalg.norm(matrix, 2) ** 2 + 8 + 4 / thickness**2) ** -0.5
    odl.solvers.pdhg(f, odl.functionals.IndicatorNonnegativity(volumes), terms, operator, 400, step, step)
    return torch.from_numpy(f.data)


@pytest.mark.parametrize(("beam", "thickness"), [("parallel", 2.0), ("cone", 1.0)])
def test_both_step_rules_find_odls_minimiser_in_three_dimensions(beam, thickness):
    y, geometry, truth = scan_of(beam, rows=5, size=8, views=12)
    y, A = torch.tensor(y), RayTransform(geometry)
    expected = odls_minimiser(y, A, truth.shape, thickness, 0.02)
    for steps in "preconditioned", "paper":
        tv = TV(0.02, tolerance=2e-5, steps=steps, slice_spacing=thickness * PIXEL)
        assert difference(tv(y, A), expected) < 3e-3
    assert difference(TV(0.025, tolerance=1e-4, slice_spacing=thickness * PIXEL)(y, A), expected) > 1e-2


def test_a_stack_is_a_batch_unless_its_spacing_is_given():
    y, geometry, truth = scan_of("parallel", rows=12, size=24, views=30, noise=0.15)
    y, A = torch.tensor(y), RayTransform(geometry)
    batch = TV(0.2, 1e-3)(y, A)
    torch.testing.assert_close(batch[5], TV(0.2, 1e-3)(y[5], A))
    assert error(TV(0.2, 1e-3, slice_spacing=PIXEL)(y, A).numpy(), truth) < 0.95 * error(batch.numpy(), truth)


def test_volumes_in_a_batch_do_not_affect_each_other():
    y, geometry, _ = scan_of("cone", rows=6, size=12, views=20)
    y, A, tv = torch.tensor(y), RayTransform(geometry), TV(0.05, 1e-3)
    torch.testing.assert_close(tv(torch.stack([5 * y.flip(0), y]), A)[1], tv(y, A))
