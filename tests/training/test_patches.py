import lightning
import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

from n2i import InputError, RayTransform
from n2i.data import Volumes, materials
from n2i.data.measured import validation_split
from n2i.data.patches.scan import ScanPatches
from n2i.networks import UNet, VolumeUNet
from n2i.objectives import HeldOutPatches
from n2i.objectives.held_out import view_error
from n2i.objectives.specks import _add_balls, specks
from n2i.objectives.subsets import subset_fbps
from n2i.physics.support import scanned_circle
from n2i.training import Learned
from tests.physics import spheres
from tests.physics.cases import difference, evenly, noise, parallel
from tests.training.plain import BARE

PARALLEL = parallel(evenly(60, 180), 24, detectors=24).scaled(12)


def phantom(shape, seed=0):
    box = materials.Box(shape, np.random.default_rng(seed))
    x = np.arange(shape[1]) - (shape[1] - 1) / 2
    return torch.tensor(
        materials.cover(box.depth(5)) * materials.cover(0.42 * shape[1] - np.hypot(x, x[:, None]))
    ).float()


def trained(y, geometry, steps, network=None, made_up=0):
    lightning.seed_everything(0, verbose=False)
    module = Learned(
        network or VolumeUNet(16),
        HeldOutPatches(made_up),
        optimizer="muon",
        learning_rate=0.02,
        warmup_steps=5,
        augment=True,
    )
    trainer = lightning.Trainer(max_steps=steps, num_sanity_val_steps=0, **BARE)
    trainer.fit(module, ScanPatches(y.numpy(), geometry, patch=16))
    return module.model


def test_at_its_start_the_target_has_the_gradient_of_the_held_out_error():
    A, truth = RayTransform(PARALLEL[::10]), phantom((4, 24, 24))  # too few to tell rings by
    f, y = torch.tensor(gaussian_filter(truth, 1.5)) * scanned_circle(PARALLEL), A(truth)
    gradient = torch.autograd.grad(view_error(f.requires_grad_(), y, A), f)[0]
    step = (f - HeldOutPatches().target(f, y, A)).detach()
    assert torch.cosine_similarity(gradient.flatten(), step.flatten(), 0) > 0.98


@pytest.mark.parametrize("slices", [range(8, 24), range(18, 26)])
def test_the_true_slab_of_a_cone_is_near_its_own_target_and_the_fbp_is_not(slices):
    geometry, truth = spheres.cone(evenly(14)), phantom((32, 32, 32))
    (rows, slab), own = geometry.slab(slices), truth[slices.start : slices.stop]
    y, A = RayTransform(geometry)(truth)[rows.start : rows.stop], RayTransform(slab)
    inside = scanned_circle(slab)
    errors = [difference(x * inside, own) for x in (HeldOutPatches().target(own, y, A), A.fbp(y))]
    assert errors[0] < 0.35 * errors[1]


@pytest.mark.parametrize("geometry", [PARALLEL, spheres.cone(evenly(80), 24).replace(rows=16)])
def test_patches_teach_more_than_the_best_smoothing_knows(geometry):
    truth, A = phantom((16, 24, 24)), RayTransform(geometry)
    y = A(truth) + 1.5 * noise(*A(truth).shape)
    baseline = min(
        difference(gaussian_filter(A.fbp(y), sigma)[3:-3], truth[3:-3]) for sigma in (0, 0.5, 0.7, 1)
    )
    assert difference(trained(y, geometry, 100).reconstruct(y, geometry)[3:-3], truth[3:-3]) < 0.92 * baseline


def test_shared_fbps_are_those_of_each_split_and_have_nothing_of_its_held_views():
    A = RayTransform(parallel(evenly(120, 180), 24, detectors=24).scaled(12))
    y = A(phantom((2, 24, 24))) + noise(2, 120, 24).float()
    splits, changed = ScanPatches(y.numpy(), A.geometry).splits, y.clone()
    changed[:, splits[2].held] += 5
    fbps, others = (subset_fbps(each, A, [seen for seen, _ in splits]) for each in (y, changed))
    assert list(map(torch.equal, fbps, others)) == [False, False, True, False, False]
    for fbp, (seen, _) in zip(fbps, splits, strict=True):
        torch.testing.assert_close(fbp, A[seen].fbp(y[:, seen]))


def test_rays_without_weight_leave_the_target_alone():
    A, f, weights = RayTransform(PARALLEL), phantom((2, 24, 24)), torch.ones(2, 60, 24)
    weights[:, 10:20, 5:9] = 0
    targets = [
        HeldOutPatches().target(f, A(f) + wrong * (1 - weights), A, weights=weights) for wrong in (0, 9)
    ]
    torch.testing.assert_close(*targets)


def test_made_up_specks_are_trained_on_and_follow_the_seed():
    y = RayTransform(PARALLEL)(phantom((8, 24, 24)))
    first, again, none = (trained(y, PARALLEL, 3, made_up=count).network.first.weight for count in (4, 4, 0))
    assert torch.equal(first, again) and not torch.equal(first, none)


def test_a_speck_holds_as_much_blurred_as_sharp():
    blurred, sharp = specks(np.ones((32, 32, 32), bool), 16, np.random.default_rng(0)).numpy()
    assert blurred.sum() == pytest.approx(sharp.sum(), rel=1e-4) and blurred.std() < 0.95 * sharp.std()


def test_most_specks_fall_where_the_volume_is_plain():
    plain = np.broadcast_to(np.arange(64) < 32, (32, 32, 64))
    sharp = specks(plain, 400, np.random.default_rng(0))[1].abs()
    assert 0 < sharp[..., 36:].sum() < 0.15 * sharp[..., :28].sum()


def test_thin_phantoms_give_patches_of_a_few_slices_and_are_scored_on_as_few():
    data = Volumes(thin=True, size=24, scans=6)
    requests = data.train_dataloader().dataset
    assert {requests[step].shape[0] for step in range(100)} == {1, 2, 3, 4, 7}
    assert data.training_blocks(0)[1][0].group().truth.shape[1] == 7
    assert min(block.group().truth.shape[1] for block in data.validation_blocks()) == 1
    with pytest.raises(InputError, match="Leave one of them out"):
        Volumes(thin=True, sparse=True)


def test_balls_of_any_size_are_drawn_whole_and_cut_at_the_patchs_faces():
    rng, drawn = np.random.default_rng(0), np.zeros((3, 12, 14), np.float32)
    middles, radii, values = (
        rng.random((40, 3)) * drawn.shape - 0.5,
        rng.uniform(0.6, 4, 40),
        rng.normal(size=40),
    )
    _add_balls(drawn, middles, radii, values)
    distances = np.linalg.norm(np.moveaxis(np.indices(drawn.shape), 0, -1)[..., None, :] - middles, axis=-1)
    np.testing.assert_allclose(drawn, (radii + 0.5 - distances).clip(0, 1) @ values, atol=1e-5)


def test_the_views_kept_out_do_not_touch_the_weights():
    geometry = PARALLEL[np.random.default_rng(0).permutation(60)]
    y, kept = noise(8, *geometry.sinogram_shape), np.argsort(geometry.angles)[validation_split(60).held]
    changed, control = y.clone(), y.clone()
    changed[:, kept] += 5
    control[:, np.setdiff1d(range(60), kept)[0]] += 5
    first, second, third = (trained(each, geometry, 3).network.first.weight for each in (y, changed, control))
    assert torch.equal(first, second) and not torch.equal(first, third)


class Endless:
    """A scan too large to hold, whose upper half is air."""

    def __len__(self):
        return 2000

    def __getitem__(self, row):
        return np.arange(3.0) * (row[0].start >= 1000)


@pytest.mark.parametrize("minutes", [1, 10, 100])
def test_a_large_scan_prepares_what_the_time_and_the_memory_allow(minutes):
    data = ScanPatches(Endless(), parallel(evenly(1501, 180), 1024), minutes=minutes, memory=4e9)
    blocks = data.training_blocks(0)[1]
    voxels = sum(len(block.slices) for block in blocks) * 1024**2
    assert voxels * (36 + 12 * len(data.splits)) <= 4e9
    assert voxels * data.refreshes <= max(17e6, 9e6 * minutes) and len(data.splits) == (
        5 if minutes > 1 else 1
    )
    assert all(block.slices.stop > 1000 for block in [*blocks, *data.validation_blocks()])


def test_patches_refuse_a_network_of_slices():
    with pytest.raises(InputError, match="VolumeUNet"):
        trained(noise(8, 60, 24), PARALLEL, 1, UNet(4, 1))


def volumes(seed):
    return Volumes(size=16, scans=2, patch=8, seed=seed)


def test_nothing_of_one_data_set_is_left_over_for_the_next(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    used, fresh = (Learned(VolumeUNet(8), HeldOutPatches()) for _ in range(2))
    lightning.Trainer(max_steps=2, **BARE).fit(used, volumes(0))
    [first] = lightning.Trainer(**BARE).validate(used, volumes(0))
    fresh.load_state_dict(used.state_dict())
    second, wanted = (lightning.Trainer(**BARE).validate(each, volumes(1))[0] for each in (used, fresh))
    assert second == wanted != first
    for each in used, fresh:
        lightning.Trainer(max_steps=2, **BARE).fit(each, volumes(1))
    assert all(map(torch.equal, used.parameters(), fresh.parameters()))


@pytest.mark.parametrize("kind", dict.fromkeys(materials.KINDS))
def test_a_phantom_is_fixed_by_its_seed_and_fits_the_scanned_circle(kind):
    boxes = [materials.Box((12, 24, 24), np.random.default_rng(seed)) for seed in (1, 1, 2)]
    first, again, other = (materials.specimen(box, kind(box)) for box in boxes)
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert first.dtype == np.float32 and np.abs(first[:, :3, :3]).max() < 0.01 < first.std()
