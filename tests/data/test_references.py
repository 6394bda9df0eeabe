"""Measured scans as a benchmark: what the methods get, and what they are scored against."""

import lightning
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

import n2i
from n2i import InputError
from n2i.data import MeasuredSinograms, Sinograms
from n2i.data.measured import validation_split
from n2i.data.references import FULL, HELD_OUT, HIGH_DOSE, OWN
from n2i.physics.support import scanned_circle
from n2i.training.baseline import Baseline
from tests.scans.simulation import AIR, FAN, project

DEGREES = np.arange(120) * 3.0
PARAMETERS = {
    "angles": DEGREES,
    "distanceSourceOrigin": 150,
    "distanceSourceDetector": 225,
    "pixelSizePost": 1.5,
}


def write_discs(folder, noise=0.02):
    """Two scans in the challenge's layout. The first has a reference beside it, of a smaller grid."""
    folder.mkdir()
    clean = project(DEGREES, FAN)
    for seed, name in enumerate("ab"):
        y = clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)
        scipy.io.savemat(folder / f"{name}.mat", {"CtDataFull": {"sinogram": y, "parameters": PARAMETERS}})
    image = n2i.RayTransform(n2i.read_scan(folder / "a.mat").geometry).fbp(torch.tensor(clean).float())
    scipy.io.savemat(folder / "a_recon_fbp.mat", {"reconFullFbp": image[8:-8, 8:-8].numpy()})
    return image[1:-1, 1:-1]  # as wide as the fan sees


class Fixed(torch.nn.Module):
    """Gives one image, and notes the angles that it was shown."""

    def __init__(self, image):
        super().__init__()
        self.image, self.shown = image, []

    def forward(self, y, A):
        self.shown.append(np.degrees(A.geometry.angles))
        return self.image


def scores(method, data):
    module = Baseline(method)
    lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu").test(
        module, data, verbose=False
    )
    return module.scores


@pytest.fixture(scope="module")
def discs(tmp_path_factory):
    truth = write_discs(folder := tmp_path_factory.mktemp("scans") / "discs")
    return [n2i.read_scan(folder / f"{name}.mat") for name in "ab"], truth


def test_each_scan_is_scored_against_its_best_reference_where_that_is_known(discs):
    scans, truth = discs
    data, outside = MeasuredSinograms(scans, views=10, arc=117), torch.ones(94, 94)
    outside[7:-7, 7:-7] = 0
    method = Fixed(truth + 0.001 + outside * ~scanned_circle(data.scans[0].geometry))
    own, full = scores(method, data).values()
    assert data.scored_against() == ({"0_a/0": OWN, "1_b/0": FULL}, None)
    assert own.data_range == pytest.approx(0.07, rel=0.1)
    assert own.psnr == pytest.approx(20 * np.log10(own.data_range / 0.001), abs=0.01)
    assert own.psnr > full.psnr > 25
    assert method.shown[0] == pytest.approx(np.arange(10) * 12)


def test_training_gets_neither_the_reference_nor_the_other_views(discs):
    data = MeasuredSinograms(discs[0], views=20)
    for [group] in next(iter(data.train_dataloader())), next(iter(data.val_dataloader())):
        assert group.truth is None
        assert set(np.degrees(group.geometry.angles).round() % 18) == {0}


def test_without_a_reference_the_error_is_that_on_views_which_the_method_never_saw(discs):
    (_, scan), truth = discs
    data, method = MeasuredSinograms(scan), Fixed(truth)
    [right], [wrong] = (scores(each, data).values() for each in (method, Fixed(0.8 * truth)))
    assert data.scored_against()[0] == {"0_b/0": HELD_OUT}
    assert method.shown[0] == pytest.approx(DEGREES[validation_split(120).seen])
    assert right.psnr > wrong.psnr + 3
    assert right.ssim > wrong.ssim


def test_scores_against_other_references_do_not_compare_and_a_circular_one_says_so(discs):
    choices = [MeasuredSinograms(discs[0], reference=choice) for choice in ("auto", "fbp", "held_out")]
    assert len({data.fingerprint("test") for data in choices}) == 3
    assert "--data.views" in choices[0].scored_against()[1]
    with pytest.raises(InputError, match=r"a\.mat: data\.views is 50, and it has 31 views within 90°"):
        MeasuredSinograms(discs[0], views=50, arc=90).describe()


def test_2detects_high_dose_is_the_reference_unless_it_is_trained_on(tmp_path):
    beam = {"beam": "fan", "source_distance": 431.02, "detector_distance": 97.98, "detector_spacing": 0.0748}
    clean = project(np.linspace(0, 360, 25), beam, 1912, discs=[(1, 0, 30, 0.02), (10, 12, 9, 0.03)])
    for mode, gain in (1, 1), (2, 2):
        (folder := tmp_path / f"slice03000/mode{mode}").mkdir(parents=True)
        for name, values in {
            "sinogram": AIR * np.exp(-gain * clean),
            "dark": 0,
            "flat1": AIR,
            "flat2": AIR,
        }.items():
            tifffile.imwrite(folder / f"{name}.tif", np.round(values + np.zeros((1, 1912))).astype(np.uint16))
    low, both = Sinograms(f"{tmp_path}/slice*/mode1"), Sinograms(str(tmp_path), views=12)
    assert [set(data.scored_against()[0].values()) for data in (low, both)] == [{HIGH_DOSE}, {FULL}]
    assert low.batches("test")[0][0].truth[0, 400:550, 400:550].median() == pytest.approx(0.04, rel=0.1)
