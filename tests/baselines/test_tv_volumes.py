from functools import partial

import numpy as np
import odl
import pytest
import torch

from n2i import ConeBeam, RayTransform
from n2i.baselines import TV
from n2i.baselines import chambolle_pock as cp
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from tests.physics.cases import difference
from tests.volumes.volumes import PIXEL, Heard, error, scan_of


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


@pytest.mark.parametrize(
    ("source", "rows", "roll"), [(110, 8, 0.0), (110, 8, 0.05), (130, 48, 0.0), (45, 8, 0.0), (110, 120, 0.0)]
)
def test_the_dual_step_is_short_enough_in_narrow_and_wide_cones(source, rows, roll, monkeypatch):
    rays = {"angles": np.arange(60) * np.pi / 30, "detectors": 48, "detector_spacing": 2.0, "rows": rows}
    distances = {"source_distance": source, "detector_distance": source}
    geometry = ConeBeam(**rays, **distances, image_size=48, pixel_size=1.0, roll=roll)
    A, ramp = RayTransform(geometry), cp.unit_ramp(geometry, "hierarchical", torch.device("cpu"))
    monkeypatch.setattr(cp, "NORM_ITERATIONS", 20)
    start = cp._noise(geometry.image_shape, "cpu")
    assert 0.85 < cp._largest_eigenvalue(lambda f: A.T(cp._filtered(A(f), ramp)), start) < 1.02


def test_slow_pixels_that_are_not_watched_do_not_delay_the_end():
    y, geometry, _ = scan_of("cone", rows=12, size=24, views=30, noise=0.05)
    watched = torch.zeros(24, 24, dtype=torch.bool)
    watched[6:-6, 6:-6] = True

    def solved(**options):
        engine = Engine(Budget(1e9), progress=(heard := Heard()))
        method = partial(total_variation, alpha=0.2, tolerance=3e-4, **options)
        return engine.volume(method, LazyScan.of(y, geometry), range(4, 8))[:, watched], len(heard.shares)

    (all_, slow), (some, quick) = solved(), solved(watched=watched)
    assert quick < slow and difference(some, all_) < 0.005
