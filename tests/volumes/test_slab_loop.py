import threading

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool3d

import n2i
from n2i.volumes.methods import Filtered, Regularised
from n2i.volumes.slab_loop import SlabLoop, memory_warning
from n2i.volumes.slab_plan import LAYER, Budget, plan_slabs, share_of
from tests.volumes.volumes import BEAMS, Heard, error, geometry_of, scan_of

SMALL, AMPLE = Budget(1e6), Budget(4e9)


class Blurred(Filtered):
    """Like a network, it sees along the axis, through a coarser grid."""

    halo, stride = 4, 2

    def __call__(self, y, A):
        volume = super().__call__(y, A)
        coarse = avg_pool3d(volume[None], (2, 1, 1), ceil_mode=True)
        return avg_pool3d(coarse, (3, 1, 1), 1, (1, 0, 0))[0].repeat_interleave(2, 0)[: len(volume)]


class Counted:
    def __init__(self, y):
        self.y, self.reads, self.threads = y, np.zeros(len(y), int), set()

    def __len__(self):
        return len(self.y)

    def __getitem__(self, rows):
        self.reads[rows] += 1
        self.threads.add(threading.current_thread())
        return self.y[rows]


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("kind", [Filtered, Blurred])
@pytest.mark.parametrize("budget", [SMALL, Budget(4e9, device=3e5)], ids=["in turn", "overlapped"])
def test_slabs_leave_no_seam_and_each_row_is_read_once(beam, kind, budget):
    y, geometry, _ = scan_of(beam, rows=64)
    method, rows, heard = kind(geometry), Counted(y), Heard()
    volume = SlabLoop(rows, geometry, budget).volume(method, range(64), heard)
    np.testing.assert_allclose(volume, method(torch.tensor(y), n2i.RayTransform(geometry)), atol=2e-5)
    assert len(heard.shares) > 3
    assert heard.shares == sorted(heard.shares)
    assert heard.shares[-1] == 1
    assert set(rows.reads) == {1}
    assert (threading.current_thread() in rows.threads) == (budget.device is None)


@pytest.mark.parametrize("beam", BEAMS)
def test_scattered_slices_are_those_of_the_whole(beam):
    y, geometry, _ = scan_of(beam, rows=60)
    loop, method, wanted = SlabLoop(y, geometry, AMPLE), Blurred(geometry), [3, 5, 6, 41, 59]
    np.testing.assert_allclose(loop.volume(method, wanted), loop.volume(method, range(60))[wanted], atol=2e-5)
    assert sum(len(slab.slices) for slab in loop.plan(method, wanted)) < 45


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_tv_in_slabs_is_tv_of_the_whole(beam):
    y, geometry, truth = scan_of(beam, rows=40, size=24, views=36)
    loop, method = SlabLoop(y, geometry, AMPLE), Regularised(0.2, 0.5)
    whole = loop.volume(method, range(40))
    method.tallest = 20
    assert max(map(error, loop.volume(method, range(40)), whole)) < 0.1 * error(whole, truth)
    assert error(whole, truth) < 0.5 * error(loop.volume(Filtered(geometry), range(40)), truth)


def test_an_error_in_overlapped_writing_is_raised():
    y, geometry, _ = scan_of("parallel")
    loop, method = SlabLoop(y, geometry, Budget(4e9, device=1e9)), Filtered(geometry)

    def deliver(kept, slab):
        raise OSError("the disk is full")

    with pytest.raises(OSError, match="full"):
        loop.run(method, loop.plan(method, range(20)), deliver, Heard())


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize("rows", [1024, 1500])
def test_a_large_scan_keeps_to_the_budget_in_tall_slabs(beam, rows):
    geometry = geometry_of(beam, rows, size=1024, views=1501)
    slabs = plan_slabs(geometry, rows, range(rows), Filtered(geometry), AMPLE)
    assert [index for slab in slabs for index in slab.kept] == list(range(rows))
    assert rows > 1024 or memory_warning(slabs, AMPLE) is None
    assert np.median([len(slab.kept) for slab in slabs]) >= LAYER


def test_slabs_past_the_budget_are_warned_of_and_those_past_the_machine_refused():
    geometry = geometry_of("cone", 1024, size=1024, views=1501)
    slabs = plan_slabs(geometry, 1024, [0], Filtered(geometry), Budget(1e9))
    assert "more than --memory 1." in memory_warning(slabs, Budget(1e9))
    with pytest.raises(n2i.InputError, match=r"this machine has .*--binning"):
        memory_warning([slabs[0]._replace(main_bytes=1e15)], AMPLE)


@pytest.mark.parametrize("seed", range(8))
def test_processes_share_the_missing_slabs_and_no_layer(seed):
    rng, geometry = np.random.default_rng(seed), geometry_of("parallel")
    method, processes = Filtered(geometry), int(rng.integers(2, 5))
    method.tallest = int(rng.choice([1, 3, 20, 40]))
    slabs = plan_slabs(geometry, 500, range(7, 500), method, AMPLE)
    missing = set(range(int(rng.integers(7, 200)), 500))
    shares = [share_of(slabs, missing, LAYER, rank, processes) for rank in range(processes)]
    assert [slab for share in shares for slab in share] == [slab for slab in slabs if missing & {*slab.kept}]
    layers = [{(index - 7) // LAYER for slab in share for index in slab.kept} for share in shares]
    assert sum(map(len, layers)) == len(set().union(*layers))
    assert max(map(len, layers)) - min(map(len, layers)) <= 5
