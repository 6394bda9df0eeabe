import dataclasses
import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import n2i
from n2i import InputError
from n2i.data.phantoms import phantom
from n2i.data.simulation import Simulation
from n2i.training import Learned
from n2i.training.loading import FORMAT, SHIPPED, locate
from n2i.training.muon import orthogonalised
from n2i.training.scored import psnr, ssim

SIMULATION = Simulation(views=64)
GEOMETRY = SIMULATION.geometry(32)
STORED = Path(__file__).parent.parent / "stored"


@pytest.fixture(scope="module", params=["walnut", STORED / "checkpoint-1.ckpt"], ids=["walnut", "lpd"])
def model(request):
    return n2i.load(request.param)


@pytest.fixture(scope="module")
def y():
    return SIMULATION.scan(phantom(0, 32), "a")


def test_other_units_and_densities_give_the_same_image(model, y):
    image = model.reconstruct(y, GEOMETRY)
    np.testing.assert_allclose(model.reconstruct(y, GEOMETRY.scaled(1000)) * 1000, image, atol=1e-4)
    np.testing.assert_allclose(model.reconstruct(y * 1e-7, GEOMETRY) * 1e7, image, atol=1e-4)
    assert not model.reconstruct(0 * y, GEOMETRY).any()


def test_arrays_tensors_stacks_and_shuffled_views_agree(model, y):
    image = model.reconstruct(y, GEOMETRY)
    assert (type(image), image.shape, image.dtype) == (np.ndarray, (32, 32), np.float32)
    stack = model.reconstruct(torch.tensor(np.stack([[y, 3 * y[::-1]]])), GEOMETRY)
    np.testing.assert_allclose(stack[0, 0].numpy(), image, atol=1e-6)
    order = np.random.default_rng(0).permutation(64)
    np.testing.assert_allclose(model.reconstruct(y[order].astype(">f4"), GEOMETRY[order]), image, atol=1e-6)


def test_a_short_scan_keeps_its_values():
    truth, simulation = phantom(0, 64), Simulation(views=256, noise=0.01, source_distance=6)
    image = n2i.load("walnut").reconstruct(simulation.scan(truth, "a")[:160], simulation.geometry(64)[:160])
    assert psnr(torch.tensor(image), torch.tensor(truth)) > 27


def test_bad_sinograms_are_refused(model, y):
    with pytest.raises(InputError, match="NaN"):
        model.reconstruct(y * np.nan, GEOMETRY)
    with pytest.raises(InputError, match="shape"):
        model.reconstruct(y[1:], GEOMETRY)


@pytest.mark.parametrize(("name", "least"), [("walnut", 30), ("lpd_max", 27), ("lpd_max_v1", 27)])
def test_the_shipped_weights_are_small_and_clean_a_scan_they_have_never_met(name, least):
    truth, simulation = phantom(1), Simulation()
    image = n2i.load(name).reconstruct(simulation.scan(truth, "a"), simulation.geometry(248))
    assert psnr(torch.tensor(image), torch.tensor(truth)) > least
    assert (SHIPPED / f"{name}.ckpt").stat().st_size < 3e6


def test_a_late_relu_clips_the_mean_over_the_splits_and_not_each():
    geometry = Simulation(views=32).geometry(24)
    y = n2i.RayTransform(geometry)(torch.tensor(phantom(1, 24)))

    def image(final_relu, **options):
        network = n2i.networks.LearnedPrimalDual(4, 1, 1, final_relu=final_relu)  # it starts as FBP
        model = Learned(network, n2i.objectives.Noise2Inverse(), nonnegative=False, **options).model
        result = model.reconstruct(y, geometry)
        assert network.final_relu == final_relu
        return result

    late = image(True, late_relu=True)
    torch.testing.assert_close(late, image(False).relu())
    assert (image(True) - late).max() > 1e-3


def test_the_flagship_draws_no_ring_where_a_narrow_detector_ends():
    geometry = n2i.ParallelBeam(
        angles=np.arange(64) * np.pi / 64, detectors=40, detector_spacing=1, image_size=40, pixel_size=1
    )
    radius = np.hypot(*np.ix_(*[np.arange(40) - 19.5] * 2))
    y, model = n2i.RayTransform(geometry)((radius < 12).astype("f4")), n2i.load("lpd_max")
    rim = (radius > 17) & (radius < 21)
    padded = model.reconstruct(y, geometry)
    model.options = dataclasses.replace(model.options, pad_detector=False)
    assert padded[rim].mean() < 0.02 < model.reconstruct(y, geometry)[rim].mean()
    assert padded[radius < 9].mean() == pytest.approx(1, abs=0.1)


class Payload:
    def __reduce__(self):
        return shutil.rmtree, ("precious",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["n2i"].update(format=FORMAT + 1), "newer than this n2i"),
        (lambda c: c.pop("n2i"), "did not write it"),
        (lambda c: c.update(extra=Payload()), "more than tensors"),
        (
            lambda c: c["n2i"]["config"]["model"].update(
                network={"class_path": "shutil.rmtree", "init_args": {"path": "precious"}}
            ),
            "--trust",
        ),
        (lambda c: c["n2i"]["config"]["model"].update(objective="os.getcwd"), "--trust"),
        (
            lambda c: c["n2i"]["config"]["model"]["network"].update(
                init_args={"channels": {"class_path": "os.getcwd"}}
            ),
            "--trust",
        ),
        (lambda c: c["state_dict"].popitem(), "do not fit"),
    ],
)
def test_a_strange_checkpoint_runs_nothing(n2i_here, change, message):
    Path("precious").mkdir()
    checkpoint = torch.load(locate(STORED / "checkpoint-1.ckpt"), weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, "strange.ckpt", pickle_module=pickle)
    with pytest.raises(InputError, match=f"strange.ckpt.*{message}"):
        n2i.load("strange.ckpt")
    with pytest.raises(InputError, match=f"strange.ckpt.*{message}"):
        n2i_here("test", "--ckpt_path=strange.ckpt")
    assert Path("precious").exists()


def test_psnr_and_ssim_agree_with_ignite_and_scikit_image():
    from ignite.metrics import PSNR, SSIM
    from skimage.metrics import peak_signal_noise_ratio

    truth = torch.tensor(phantom(0, 96))
    image = truth + 0.05 * torch.randn(96, 96, generator=torch.Generator().manual_seed(0))
    for ours, theirs in (psnr, PSNR(1.0)), (ssim, SSIM(1.0)):
        theirs.update((image[None, None], truth[None, None]))
        assert ours(image, truth) == pytest.approx(float(theirs.compute()), abs=1e-4)
    assert psnr(image, truth) == pytest.approx(
        peak_signal_noise_ratio(truth.numpy(), image.numpy(), data_range=1), abs=1e-4
    )


@pytest.mark.parametrize("shape", [(8, 72), (40, 12)])
def test_muons_step_has_the_gradients_directions_and_even_sizes(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0)) * torch.logspace(0, -1, shape[1])
    u, _, vh = torch.linalg.svd(matrix, full_matrices=False)
    inner = u.T @ orthogonalised(matrix) @ vh.T
    assert inner.diag().min() > 0.6 and inner.diag().max() < 1.25
    assert math.isclose((inner - inner.diag().diag()).abs().max(), 0, abs_tol=0.1)
