from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import n2i
from n2i.passes import Apply, LazyScan
from n2i.passes.execution import Executor
from n2i.passes.planning import Budget, plan, share_of
from n2i.passes.transform import CPU, LAYER
from tests.passes.methods import AMPLE, run
from tests.volumes.volumes import BEAMS, Heard, geometry_of, scan_of


def empty_scan(geometry, rows):
    geometry = geometry.stacked(rows)
    return LazyScan.of(np.broadcast_to(np.float32(0), geometry.sinogram_shape), geometry)


def slabs_of(array, budget, wanted=None):
    return plan(array, wanted or array.extent[0], array.extent[1:], budget)


@pytest.mark.parametrize("beam", BEAMS)
def test_a_large_fbp_has_tall_slabs_that_read_all_views_at_once(beam):
    slabs = slabs_of(empty_scan(geometry_of(beam, 1024, size=1024, views=1501), 1024).fbp(), AMPLE)
    assert [index for slab in slabs for index in slab.kept] == list(range(1024))
    assert np.median([len(slab.kept) for slab in slabs]) >= LAYER
    assert {len(slab.steps) for slab in slabs} == {1}


def test_a_cone_takes_its_views_in_parts_for_taller_slabs_only_if_each_is_then_read_once():
    geometry, counts = geometry_of("cone", 1024, size=1024, views=1501).stacked(1024), {}
    for reads_all in True, False:
        y = SimpleNamespace(shape=geometry.sinogram_shape, reads_all_views=reads_all)
        slabs = slabs_of(LazyScan.of(y, geometry).fbp(), Budget(4e9))
        assert max(slab.peak for slab in slabs) <= Budget(4e9).free
        counts[reads_all] = len(slabs)
    assert counts[False] < 0.7 * counts[True]


def test_the_widest_cone_is_projected_and_backprojected_in_parts_that_fit():
    cone = geometry_of("cone", 1024, size=1024, views=1501).replace(
        source_distance=400, detector_distance=400
    )
    A = empty_scan(cone, 1024).closed().A
    for array in A(A.volume(1)), A.T(A.projections(1)), A.fbp(A.projections(1)):
        slabs = slabs_of(array, Budget(2e9))
        assert max(slab.peak for slab in slabs) < 1.3e9
        assert max(len(slab.steps) for slab in slabs) > 2


def test_slabs_past_the_budget_are_warned_of_once_and_those_past_the_machine_refused():
    volume, warned = empty_scan(geometry_of("parallel", size=8192, views=9000), 4).fbp(), []
    slabs, executor = slabs_of(volume, Budget(1e9)), Executor(CPU, warned.append)
    executor.check(slabs, AMPLE)
    assert not warned
    executor.check(slabs, Budget(1e9))
    executor.check(slabs, Budget(1e9))
    assert ["more than --memory 1." in text for text in warned] == [True]
    with pytest.raises(n2i.InputError, match=r"this machine has .*--binning"):
        executor.check([slabs[0]._replace(peak=1e15)], AMPLE)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@pytest.mark.parametrize("budget", [AMPLE, Budget(4e9, device=4e9)], ids=["shared memory", "own memory"])
def test_a_slab_that_runs_out_of_memory_is_halved_until_it_fits(beam, budget):
    y, geometry, _ = scan_of(beam, rows=40, size=16, views=24)

    def method(scan, engine, most=40):
        def smoothed(slab):
            if len(slab) > most:
                raise torch.OutOfMemoryError
            return (slab + slab.roll(1, 0) * (torch.arange(len(slab)) > 0)[:, None, None]) / 2

        rows = Apply(lambda rows: smoothed(rows) * 0 + rows, scan.y)
        return Apply(smoothed, scan.A.fbp(rows), halo=1)

    found = run(partial(method, most=5), y, geometry, budget, progress=(heard := Heard()))
    np.testing.assert_allclose(found, run(method, y, geometry), atol=1e-5)
    assert ["ran out of memory" in text for text in heard.warned] == [True]
    with pytest.raises(n2i.InputError, match=r"too little memory .*--accelerator cpu"):
        run(partial(method, most=2), y, geometry, budget)


@pytest.mark.parametrize("seed", range(8))
def test_processes_share_the_missing_slabs_and_no_layer(seed):
    rng, volume = np.random.default_rng(seed), empty_scan(geometry_of("parallel"), 500).fbp()
    volume.tallest, processes = int(rng.choice([1, 3, 20, 40])), int(rng.integers(2, 5))
    slabs, missing = slabs_of(volume, AMPLE, range(7, 500)), set(range(int(rng.integers(7, 200)), 500))
    shares = [share_of(slabs, missing, LAYER, rank, processes) for rank in range(processes)]
    assert [slab for share in shares for slab in share] == [slab for slab in slabs if missing & {*slab.kept}]
    layers = [{(index - 7) // LAYER for slab in share for index in slab.kept} for share in shares]
    assert sum(map(len, layers)) == len(set().union(*layers))
    assert max(map(len, layers)) - min(map(len, layers)) <= 5
