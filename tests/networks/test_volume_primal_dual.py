import math

import numpy as np
import pytest
import torch

import n2i
from n2i.networks import VolumePrimalDual
from n2i.objectives import Batch, HeldOutViews
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import Budget
from n2i.physics.differences import Differences
from n2i.physics.splits import Splitting
from tests.passes.methods import SMALL, run
from tests.physics.cases import noise, unevenly
from tests.volumes.volumes import BEAMS, error, scan_of


def network(stages):
    torch.manual_seed(0)
    made = VolumePrimalDual(stages, channels=8)
    torch.nn.init.normal_(made.last.weight, std=0.01)
    return made


@pytest.mark.parametrize("floor", [0, -math.inf])
@pytest.mark.parametrize(("shape", "axial"), [((2, 5, 7, 9), 0.7), ((3, 7, 9), None)])
def test_the_fused_denoising_is_torchs(shape, axial, floor):
    f, differences = noise(*shape).float(), Differences(axial)
    fused, plain = (
        differences.denoised(x, 0.3, differences.zeros(x), floor) for x in (f.clone(), f.double())
    )
    torch.testing.assert_close(fused, plain, check_dtype=False, atol=1e-5, rtol=0)
    assert (fused[0].min() < 0) == (floor < 0)


@pytest.mark.parametrize(
    ("beam", "changes"),
    [
        *((beam, {}) for beam in BEAMS),
        ("parallel", {"angles": unevenly(10, 180)}),
        ("fan", {"angles": np.radians(np.arange(10) * 22)}),
        ("fan", {"angles": np.arange(20) * math.pi / 5}),  # twice round
        ("cone", {"source_distance": 24.0, "detector_distance": 24.0, "source_row": 3, "roll": 0.05}),
    ],
)
def test_untrained_it_explains_few_views_and_halves_the_error_of_fbp(beam, changes):
    _, geometry, truth = scan_of(beam, rows=12, views=10)
    A = n2i.RayTransform(geometry.replace(**changes))
    y = A(torch.tensor(truth))
    with torch.no_grad():
        f = VolumePrimalDual(2, channels=8)(y, A)
    assert (A(f) - y).norm() < 0.06 * y.norm()
    assert error(f.numpy(), truth) < 0.5 * error(A.fbp(y).numpy(), truth)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@torch.no_grad()
def test_its_passes_on_disk_equal_the_whole_at_once_in_any_unit(beam):
    y, geometry, _ = scan_of(beam, rows=24, size=16, views=8)
    stages = network(2)
    whole = stages(torch.tensor(y), n2i.RayTransform(geometry))
    np.testing.assert_allclose(run(stages.passes, y, geometry, SMALL), whole, atol=2e-5)
    np.testing.assert_allclose(run(stages.passes, 3 * y, geometry.scaled(1e-3)) / 3e3, whole, atol=2e-5)
    assert error(network(1)(torch.tensor(y), n2i.RayTransform(geometry)).numpy(), whole.numpy()) > 1e-4


def test_an_objective_on_whole_scans_trains_it_and_an_empty_scan_is_empty():
    y, geometry, _ = scan_of("fan", rows=3, size=16, views=8)
    stages, A = network(1), n2i.RayTransform(geometry)
    HeldOutViews()(stages, Batch(torch.tensor(y), A, Splitting().splits(8)[0], torch.Generator())).backward()
    assert all(weight.grad.norm() > 0 for weight in stages.parameters())
    assert not stages(torch.zeros(8, 16), A).any()


@pytest.mark.parametrize("settings", [{"stages": 0}, {"penalty": 0}, {"penalty": math.nan}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(n2i.InputError, match=next(iter(settings))):
        VolumePrimalDual(**settings)


def test_rays_without_weight_do_not_count_in_the_iterations():
    y, geometry, truth = scan_of("parallel", rows=8, noise=0.01)
    weights = np.ones_like(y)
    weights[:, :, y.shape[-1] // 2 + 3] = 0

    y, geometry = y * (1.3 - 0.3 * weights), geometry.stacked(8)

    def result(given):
        scan = LazyScan.of(y, geometry, given)
        return Engine(Budget(math.inf), torch.device("cpu")).volume(network(1).passes, scan, geometry.slices)

    assert error(result(weights), truth) < 0.7 * error(result(None), truth)
