import shutil
import threading
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool3d, pad

import n2i
from n2i.baselines import TV
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Apply, Engine, LazyScan
from n2i.passes.planning import Budget
from n2i.volumes.methods.fbp import fbp
from tests.passes.methods import AMPLE, SMALL, Counted, run, sirt
from tests.volumes.volumes import BEAMS, PIXEL, Heard, Stopping, error, scan_of


def blur(volume):
    return avg_pool3d(pad(volume[None], (0, 0, 0, 0, 2, 2)), (5, 1, 1), 1)[0]


def blurred(scan, engine):
    return Apply(blur, scan.widened(2).fbp(), halo=2)


def wide_cone(roll=0.0, views=64):
    """The source is one image's width from the axis, and level with a row near the top."""
    _, geometry, truth = scan_of("cone", rows=40, size=24, views=views)
    geometry = geometry.replace(source_distance=12.0, detector_distance=12.0, source_row=8, roll=roll)
    return n2i.RayTransform(geometry)(truth), geometry, truth


@pytest.mark.parametrize("beam", BEAMS)
@pytest.mark.parametrize(
    "budget",
    [SMALL, Budget(4e9, device=3e5), SMALL._replace(threads=4)],
    ids=["in turn", "on a GPU", "on many cores"],
)
def test_slabs_leave_no_seam_and_each_ray_is_read_once(beam, budget):
    y, geometry, _ = scan_of(beam, rows=64)
    rows, heard, whole = Counted(y), Heard(), n2i.RayTransform(geometry).fbp(torch.tensor(y), tall=True)
    np.testing.assert_allclose(run(fbp, rows, geometry, budget, progress=heard), whole, atol=2e-5)
    assert len(heard.shares) > 3
    assert heard.shares == sorted(heard.shares)
    assert heard.shares[-1] == 1
    assert (rows.reads == 1).all()
    assert (threading.current_thread() in rows.threads) == (budget is SMALL)
    np.testing.assert_allclose(run(blurred, y, geometry, budget), blur(whole), atol=2e-5)


@pytest.mark.parametrize("beam", BEAMS)
def test_scattered_slices_and_a_box_are_those_of_the_whole(beam):
    y, geometry, _ = scan_of(beam, rows=100)
    rows, wanted, box = Counted(y), [3, 5, 6, 41, 99], (range(4, 20), range(9, 30))
    part = run(blurred, rows, geometry, slices=wanted, box=box)
    np.testing.assert_allclose(part, run(blurred, y, geometry)[wanted, 4:20, 9:30], atol=2e-5)
    assert rows.reads.mean() < 0.6


@pytest.mark.parametrize("scan", [partial(scan_of, "fan", 9), wide_cone, partial(wide_cone, 0.1)])
def test_the_docs_sirt_in_slabs_is_sirt_of_the_whole(scan):
    y, geometry, _ = scan()
    volume = geometry.stacked(len(y))
    slices = volume.crossed(range(len(y)))
    A, data = n2i.RayTransform(volume.replace(slices=slices)), torch.tensor(y)
    x = torch.zeros(A.geometry.image_shape)
    R, C = (torch.where(sums > 1e-6, 1 / sums, 0) for sums in (A(x + 1), A.T(torch.ones_like(data))))
    for _ in range(3):
        x += C * A.T(R * (data - A(x)))
    for budget in AMPLE, Budget(1e5):
        np.testing.assert_allclose(run(sirt(3), y, geometry, budget), x[-slices.start :][: len(y)], atol=2e-5)


@pytest.mark.parametrize("scan", [partial(scan_of, "parallel", 40, 24, 36), partial(wide_cone, views=36)])
def test_tv_is_that_of_the_whole_whatever_the_budget(scan):
    y, geometry, _ = scan()
    volume, method = geometry.stacked(len(y), PIXEL), partial(total_variation, alpha=0.2, tolerance=0.01)
    slices = volume.crossed(range(len(y)))
    whole = TV(0.2, 0.01)(torch.tensor(y), n2i.RayTransform(volume.replace(slices=slices)))
    for budget in AMPLE, SMALL:
        np.testing.assert_allclose(run(method, y, geometry, budget), whole[-slices.start :][:40], atol=2e-4)


def test_tv_of_a_few_slices_reads_only_the_rows_near_them():
    y, geometry, truth = scan_of("cone", rows=80, size=24, views=36)
    rows, method = Counted(y), partial(total_variation, alpha=0.2)
    part, whole = run(method, rows, geometry, slices=range(38, 42)), run(method, y, geometry)[38:42]
    assert error(part, whole) < 0.1 * error(whole, truth[38:42])
    assert (rows.reads.max(), rows.reads.mean() < 0.5) == (1, True)


@pytest.mark.parametrize("budget", [SMALL, AMPLE], ids=["on disk", "in memory"])
@pytest.mark.parametrize("stop", [KeyboardInterrupt, SystemExit], ids=["Ctrl-C", "killed"])
def test_an_iteration_resumes_where_it_stopped(budget, stop, tmp_path, monkeypatch):
    if stop is SystemExit:  # no chance to save, so the last timed checkpoint must do
        monkeypatch.setattr("n2i.passes.scratch.CHECKPOINT_SECONDS", 0)
    y, geometry, _ = scan_of("cone", size=40)
    steps = []

    def descent(scan, engine):
        y, x = engine.store(scan.y), scan.A.volume(0)
        for iteration in engine.iterations(4):
            gradient = engine.store(scan.A.T(y - scan.A(x)))
            length = engine.sum(gradient**2) / engine.sum(scan.A(gradient) ** 2)
            x = engine.store((x + length * gradient).then(lambda *_, k=iteration: steps.append(k)))
        return x

    whole = run(descent, y, geometry, budget)
    with pytest.raises(stop):
        run(descent, y, geometry, budget, progress=Stopping("Iterating", 0.75, stop), folder=tmp_path)
    steps.clear()
    np.testing.assert_allclose(
        run(descent, rows := Counted(y), geometry, budget, folder=tmp_path), whole, atol=1e-6
    )
    assert (set(steps), rows.reads.max()) == ({3}, 0)
    assert len(list(tmp_path.glob("*.f32"))) <= 6


def test_a_checkpoint_that_lacks_a_file_is_dropped(tmp_path):
    y, geometry, _ = scan_of("parallel")
    with pytest.raises(KeyboardInterrupt):
        run(sirt(2), y, geometry, progress=Stopping("Iterating", 0.5), folder=tmp_path)
    next(tmp_path.glob("*.f32")).unlink()
    np.testing.assert_array_equal(run(sirt(2), y, geometry, folder=tmp_path), run(sirt(2), y, geometry))


def test_a_full_disk_skips_checkpoints_and_refuses_only_what_must_go_there(tmp_path, monkeypatch):
    y, geometry, _ = scan_of("parallel")
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr("n2i.passes.scratch.CHECKPOINT_SECONDS", 0)
    assert run(sirt(1), y, geometry, folder=tmp_path).any()
    assert not list(tmp_path.iterdir())
    with pytest.raises(n2i.InputError, match=r"of scratch files.*--memory"):
        run(sirt(1), y, geometry, SMALL, folder=tmp_path)


def test_progress_moves_within_a_slab(monkeypatch):
    y, geometry, _ = scan_of("cone")
    before, heard = Heard(), Heard()
    run(fbp, y, geometry, AMPLE, progress=before)
    monkeypatch.setattr("n2i.physics.fbp.circular.FILTERED_AT_ONCE", y.size // 4)
    run(fbp, y, geometry, AMPLE, progress=heard)
    assert heard.shares == sorted(heard.shares) and len(set(heard.shares)) >= len(set(before.shares)) + 3


def test_an_error_in_overlapped_writing_is_raised():
    class Full:
        layer = 1

        def missing(self):
            return set(range(20))

        def write(self, slices, slab):
            raise OSError("the disk is full")

    y, geometry, _ = scan_of("parallel")
    with pytest.raises(OSError, match="full"):
        Engine(Budget(4e9, device=1e9)).write(fbp, LazyScan.of(y, geometry.stacked(20)), range(20), Full())


@pytest.mark.parametrize("method", [lambda scan, _: scan.y, lambda scan, _: torch.zeros(3)])
def test_a_method_that_returns_no_volume_is_told(method):
    y, geometry, _ = scan_of("parallel")
    with pytest.raises(n2i.InputError, match="no lazy volume"):
        run(method, y, geometry)


def test_a_box_of_a_cone_changes_no_later_reconstruction():
    y, geometry, _ = scan_of("cone", rows=6)
    A, y = n2i.RayTransform(geometry), torch.tensor(y)
    before = A.fbp(y)
    A.fbp_share(y, range(geometry.views), box=(range(4, 20), range(9, 30)))
    assert torch.equal(A.fbp(y), before)
