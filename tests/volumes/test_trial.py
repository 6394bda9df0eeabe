"""The exposure factor is held to the one that the truth gives."""

from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter, median_filter

import n2i
from benchmarks.exposure import true_factor
from n2i.baselines.tv_passes import total_variation
from n2i.data import materials
from n2i.data.measured import kept_split
from n2i.evaluation import reference
from n2i.evaluation.exposure import MOST_FACTOR
from n2i.passes import Apply, Engine, LazyScan
from n2i.passes.arrays import Source
from n2i.volumes.methods.fbp import fbp
from n2i.volumes.trial import Trial
from tests.passes.methods import AMPLE
from tests.volumes.volumes import PIXEL, geometry_of, scan_of

ROWS, SIZE, JUDGED = 40, 64, range(4, 36)


def radii(size):
    return np.hypot(*np.indices((size, size)) - (size - 1) / 2) / size


RADII = radii(SIZE)


def tried(method, y, geometry, judged=JUDGED):
    return Trial(method, LazyScan.of(y, geometry.stacked(len(y))), y, judged, Engine(AMPLE))


def after_fbp(function):
    def method(scan, _):
        return Apply(lambda f: torch.from_numpy(function(f.numpy())), scan.widened(4).fbp(), halo=4)

    return method


def knowing(volume):
    return lambda *_: Source(np.float32(volume))


def segmenting(f):
    """A method that suits the sponge, which has only two values."""
    return np.clip(1.7 * gaussian_filter(f, 0.9) - 0.35, 0, 1)


class Sponge:
    """It is scanned on a grid twice as fine as the one that is reconstructed."""

    def __init__(self, beam, views=160, noise=0.08, scintillator=0.0, rows=ROWS, size=SIZE):
        box = materials.Box((2 * rows, 2 * size, 2 * size), np.random.default_rng(1))
        fine = materials.cover(6 * box.noise(10)) * (radii(size) < 0.42).repeat(2, 0).repeat(2, 1)
        fine = fine.reshape(rows, 2, 2 * size, 2 * size).mean(1)
        self.truth, self.judged = fine.reshape(rows, size, 2, size, 2).mean((2, 4)), range(4, rows - 4)
        self.geometry = geometry = geometry_of(beam, rows, size, views).stacked(rows)
        self.clean = n2i.RayTransform(geometry.replace(image_size=2 * size, pixel_size=PIXEL / 2))(fine)
        white = box.rng.standard_normal(self.clean.shape, np.float32)
        self.noise = noise * self.clean.max() * gaussian_filter(white, (scintillator, 0, scintillator))
        self.y = self.clean + self.noise

    def factor(self, method):
        return tried(method, self.y, self.geometry, self.judged).judgement.exposure_factor

    def true_factor(self, method):
        return true_factor(method, self.y, self.clean, self.geometry, self.truth, self.judged)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
@pytest.mark.parametrize(("noise", "scintillator"), [(0.03, 0), (0.1, 0), (0.2, 0.6)])
def test_the_exposure_factor_is_near_the_true_one(beam, noise, scintillator, monkeypatch):
    """With a third of these voxels, chance alone can halve or treble it."""
    sponge, method = Sponge(beam, 290, noise, scintillator, rows=56, size=96), n2i.load("general").passes
    true = sponge.true_factor(method)
    assert 2 < true < 20
    assert true / 1.5 < sponge.factor(method) < true * 1.5
    if beam == "parallel":  # a large scan takes its noise from some of the views
        monkeypatch.setattr(reference, "DEAR_VIEWS", 0)
        assert true / 1.5 < sponge.factor(method) < true * 1.5


def test_the_noise_is_that_of_the_back_end_that_made_the_fbp(monkeypatch):
    sponge, backend, references = Sponge("cone", 190, noise=0.3), "hierarchical", []
    monkeypatch.setattr("n2i.volumes.trial.judge", lambda reference, *_: references.append(reference))
    scan, seen = LazyScan.of(sponge.y, sponge.geometry, backend=backend), kept_split(sponge.geometry).seen
    near = Trial(after_fbp(segmenting), scan, sponge.y, range(12, 28), Engine(AMPLE)).near
    own, direct = (
        n2i.RayTransform(sponge.geometry, name)[seen]
        .fbp(sponge.noise[:, seen], tall=True)[near][:, RADII < 0.45]
        .var()
        for name in (backend, "numba")
    )
    assert own == pytest.approx(references[0].noise[:, RADII < 0.45].var(), rel=0.03)
    assert own != pytest.approx(direct, rel=0.06)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: f,
        lambda f: gaussian_filter(f, 0.5),
        lambda f: gaussian_filter(f, 2),
        lambda f: 0.6 * segmenting(f),
        lambda f: f * np.nan,
    ],
    ids=["plain", "noisy", "blurred", "too low", "not finite"],
)
def test_what_is_worse_than_smoothing_has_a_factor_below_one(spoil):
    assert 0 < Sponge("parallel").factor(after_fbp(spoil)) < 1


def test_no_exposure_makes_up_for_too_few_views():
    sponge = Sponge("parallel", views=20, noise=0.002)
    assert sponge.factor(knowing(sponge.truth)) == MOST_FACTOR


def test_a_false_skin_is_not_rewarded_where_views_are_few():
    def with_skin(f):
        return (f := segmenting(f)) + 0.6 * (f - gaussian_filter(f, (0, 2, 2)))

    sponge, plain, sharpened = (
        Sponge("parallel", views=80, noise=0.1),
        *map(after_fbp, (segmenting, with_skin)),
    )
    assert sponge.true_factor(sharpened) < sponge.true_factor(plain)
    assert sponge.factor(sharpened) < sponge.factor(plain)


class Weighted(np.ndarray):
    weights: np.ndarray


def test_faults_that_all_views_share_do_not_count_as_the_object():
    """The result that mends them must beat the one that keeps them, though that predicts the views better."""
    sponge, rng = Sponge("parallel"), np.random.default_rng(2)
    faults = 0.02 * rng.standard_normal((ROWS, 1, SIZE)) + 0.02 * rng.standard_normal((160, 1))
    weights = np.ones_like(sponge.y)
    weights[:, :60, 20], faults[:, :60, 20] = 0, 0.1
    faults = np.float32(faults * sponge.clean.max())
    y = (sponge.y + faults).view(Weighted)
    y.weights = weights
    mended = gaussian_filter(sponge.truth, 0.9)
    kept = mended + n2i.RayTransform(sponge.geometry).fbp(faults)
    first, second = (tried(knowing(x), y, sponge.geometry).judgement for x in (mended, kept))
    assert first.errors["result"] < second.errors["result"]
    assert second.exposure_factor < min(1, first.exposure_factor)


def test_faint_material_is_judged_apart_from_dense():
    sponge = Sponge("parallel", noise=0.01)
    truth = np.float32(np.where(RADII < 0.15, sponge.truth, (0.08 + 0.12 * sponge.truth) * (RADII < 0.45)))
    y = n2i.RayTransform(sponge.geometry)(truth) + sponge.noise
    melted = np.where(RADII < 0.22, truth, median_filter(truth, (1, 9, 9)))
    factors = tried(knowing(melted), y, sponge.geometry).judgement.material_factors
    assert factors["faint"] < 1 < factors["dense"]


def test_slices_that_are_unlike_are_not_mixed():
    y, geometry, _ = scan_of("parallel", rows=8, noise=0.02)
    y = np.float32([1, -1] * 4)[:, None, None] * y[4]
    assert tried(fbp, y, geometry, range(2, 6)).judgement.axial_smoothing == 0


def test_halves_resolve_more_at_a_higher_exposure_and_disagree_by_the_noise():
    sponges = [Sponge("parallel", noise=noise) for noise in (0.2, 0.04)]
    dim, bright = (tried(fbp, one.y, one.geometry, range(18, 22)).halves() for one in sponges)
    assert dim.resolutions["fbp"] > 1.3 * bright.resolutions["fbp"]
    noise = n2i.RayTransform(sponges[0].geometry).fbp(sponges[0].noise)
    assert dim.disagreement.std() == pytest.approx(noise.std(), rel=0.05)


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_planted_features_come_back_as_far_as_the_method_lets_them(beam):
    y, geometry, _ = scan_of(beam, rows=24, size=96, views=150, noise=0.1)
    plain, nothing, refined = (
        tried(method, y, geometry, range(9, 15)).recoveries()
        for method in (lambda scan, _: scan.A.fbp(scan.y), lambda scan, _: scan.A.volume(0), fbp)
    )
    assert {row.kind for row in plain} == {"speck in air", "speck in material", "crack"}
    assert {row.result for row in nothing} == {0}
    assert [row.result for row in refined] == pytest.approx([row.result for row in plain], abs=0.003)
    assert all(0 < row.smoothed_fbp < row.result < 1 for row in plain)
    in_air = [row.result for row in plain if row.kind == "speck in air"]
    assert in_air == sorted(in_air)
    assert in_air[-1] > 0.75


def test_a_scan_of_nothing_has_no_room_for_features():
    y, geometry, _ = scan_of("parallel")
    assert not tried(fbp, 0 * y, geometry, range(8, 12)).recoveries()


def test_the_cheaper_trial_of_a_method_that_iterates_finds_the_same():
    sponge, tv = Sponge("cone", views=80), partial(total_variation, alpha=3.0)
    cone = sponge.geometry.replace(source_distance=6 * SIZE * PIXEL, detector_distance=6 * SIZE * PIXEL)
    y = n2i.RayTransform(cone)(sponge.truth) + sponge.noise
    full, cheap = (
        Trial(tv, LazyScan.of(y, cone), y, range(16, 24), Engine(AMPLE), iterates=iterates)
        for iterates in (False, True)
    )
    assert cheap._about_middle(cheap.whole).A.geometry.separable
    assert cheap.judgement.exposure_factor == pytest.approx(full.judgement.exposure_factor, rel=0.05)
    kept, expected = ([each.result for each in trial.recoveries()] for trial in (cheap, full))
    assert kept == pytest.approx(expected, abs=0.05) and max(kept) > 0.5
    assert cheap.halves().resolutions == pytest.approx(full.halves().resolutions, rel=0.15)
