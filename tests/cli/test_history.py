"""A score carries what produced it, and a resumed run trains as it did."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml
from lightning import Callback

from n2i import InputError
from n2i.data.phantoms import phantom
from n2i.errors import Interrupted
from n2i.objectives import HeldOutViews, Objective
from n2i.report.score_tables import main_table
from tests.cli.callbacks import callback
from tests.cli.tiny import DATA, QUIET, VOLUMES, checkpoint, into, metrics, weights, write_scan

SMALL = [*DATA, "--data.phantoms=4", *QUIET]
UNET = ["--config=unet_min", *SMALL]
RUN = Path("runs/unet_min")
ONE_STEP = "--trainer.max_steps=1"


def config(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def rows():
    return {row["method"]: row for row in main_table(Path("runs"))}


def curve(folder, key):
    return [float(row[key]) for row in csv.DictReader(Path(folder, "logs/metrics.csv").open()) if row[key]]


def write_slices(folder, seeds):
    Path(folder).mkdir(parents=True)
    for seed in seeds:
        tifffile.imwrite(f"{folder}/{seed}.tif", (1000 * phantom(seed, 24)).astype("u2"))


def test_each_condition_keeps_its_result_and_its_row(n2i_here):
    n2i_here("fit", *UNET, ONE_STEP)
    for flags in [], ["--model.symmetries=2"], ["--data.noise=0.2"]:
        n2i_here("test", *UNET, *flags)
    latest = metrics(RUN)
    assert (latest["result"], latest["settings"]["data.noise"]) == ("data.noise=0.2", 0.2)
    assert latest["trained_with"]["data"]["noise"] == config(RUN)["data"]["noise"] == 0.05
    n2i_here("report", "runs")
    own, averaged, noisy = rows().values()
    assert own["psnr"] == metrics(RUN / "results/default")["psnr"] > noisy["psnr"] == latest["psnr"]
    labels = [row["label"].removeprefix("N2I U-Net min") for row in (own, averaged, noisy)]
    assert labels == ["", ", symmetries 2", ", noise 0.2"] and noisy["psnr_difference"] is None
    n2i_here("fit", *UNET, "--trainer.max_steps=2", "--ckpt_path=last")
    assert not rows()


def test_a_result_from_before_results_had_names_is_kept(n2i_here):
    n2i_here("test", "--config=fbp_tuned", *SMALL)
    former = {key: metrics("runs/fbp_tuned")[key] for key in ("format", "psnr", "ssim", "slices", "data")}
    shutil.rmtree("runs/fbp_tuned/results")
    Path("runs/fbp_tuned/metrics.json").write_text(json.dumps(former))
    n2i_here("test", "--config=fbp_tuned", *SMALL, "--data.noise=0.2")
    assert list(rows()) == ["fbp_tuned", "fbp_tuned (data.noise=0.2)"]
    assert rows()["fbp_tuned"]["psnr"] == former["psnr"]


def test_a_label_follows_from_the_record(n2i_here):
    other = [
        "--config=lpd_min",
        "--model.network=UNet",
        "--model.network.channels=4",
        "--model.network.depth=1",
    ]
    n2i_here("fit", *other, *SMALL, ONE_STEP)
    n2i_here("test", *other, *SMALL)
    n2i_here("fit", "--weights=walnut", *SMALL, ONE_STEP, "--model.symmetries=1", into("runs/mine"))
    n2i_here("test", into("runs/mine"), *QUIET)
    swapped, tuned = rows().values()
    assert (swapped["label"], swapped["paper_psnr"]) == ("lpd_min, network UNet", None)
    assert tuned["label"] == "mine, from walnut" and tuned["steps"] > 2000 > metrics("runs/mine")["steps"]


def test_slices_that_trained_are_left_out_under_any_name_size_and_window(n2i_here, capsys):
    write_slices("own", range(5))
    write_slices("other/train", [7, 8])
    write_slices("other/test", [9])
    shutil.copy("own/1.tif", "other/test/copy.tif")
    flags = ["--config=unet_min", "--data.views=30", *QUIET]
    n2i_here("fit", *flags, "--data.source=own", ONE_STEP)
    n2i_here("test", *flags, "--data.source=other", "--data.image_size=20", "--data.window=[0,900]")
    assert (metrics(RUN)["left_out"], metrics(RUN)["slices"]) == (["test/copy.tif"], 1)
    assert "Warning: The weights were trained or chosen on test/copy.tif" in capsys.readouterr().err
    Path("other/test/9.tif").unlink()
    with pytest.raises(InputError, match=r"none is left to score: test/copy\.tif"):
        n2i_here("test", *flags, "--data.source=other")


@pytest.mark.parametrize("name", ["walnut", "lpd_max", "lpd_max_v1"])
def test_shipped_weights_know_their_walnuts(n2i_here, name):
    for number in (1, 2, 3):
        path = Path(f"nuts/Walnut{number}/Reconstructions/full_AGD_50_000250.tiff")
        path.parent.mkdir(parents=True)
        tifffile.imwrite(path, np.full((501, 501), 0.05, "f4"))
    with pytest.raises(InputError, match="Walnut2/250"):
        n2i_here(
            "test", f"--ckpt_path={name}", "--data.source=nuts", "--data.image_size=16", "--data.views=8"
        )
    assert not Path("runs").exists()


def test_a_shipped_config_leaves_the_weights_their_inference(n2i_here):
    n2i_here("fit", "--config=demo", "--model.symmetries=2", *SMALL, ONE_STEP)
    n2i_here("test", "--config=demo", *QUIET)
    assert metrics("runs/demo")["settings"]["model.symmetries"] == 2
    assert rows()["demo"]["label"] == "demo, symmetries 2"


def test_a_key_without_effect_is_named_and_not_recorded(n2i_here, tmp_path, capsys, monkeypatch):
    write_scan(tmp_path, size=16, views=20)
    np.save("scan.npy", np.load("scan.npy").transpose(1, 0, 2))
    monkeypatch.setattr("n2i.training.trainer.has_fast_bfloat16", lambda _: False)
    idle = ["--data.noise=0.05", "--trainer.precision=bf16-mixed"]
    n2i_here("fit", "--config=unet_min", "--data.source=scan.npy", *idle, ONE_STEP, *QUIET)
    warned = [line.split()[1] for line in capsys.readouterr().err.splitlines() if "has no effect" in line]
    assert warned == ["data.noise", "trainer.precision"]
    for recorded in config(RUN), checkpoint(RUN)["n2i"]["config"]:
        assert "noise" not in recorded["data"] and recorded["trainer"]["precision"] == 32


def test_tv_is_tuned_on_the_data_at_hand_unless_its_alpha_is_given(n2i_here):
    flags = ["--config=tv", *SMALL, "--data.noise=0.002", "--model.baseline.tolerance=0.003"]
    n2i_here("test", *flags)
    tuned = metrics("runs/tv")
    n2i_here("test", *flags, "--model.baseline.alpha=0.0043")
    fixed = metrics("runs/tv")
    assert tuned["settings"]["model.baseline.alpha"] == tuned["setting"]["alpha"] < 0.002
    assert fixed["setting"] is None and fixed["psnr"] < tuned["psnr"] - 1 and len(rows()) == 2


def test_a_real_volume_is_scored_on_slices_that_never_trained(n2i_here):
    volume = np.random.default_rng(0).random((40, 16, 16), np.float32) / 10
    volume[32:] += 0.9
    tifffile.imwrite("bone.tif", volume)
    n2i_here("fit", *VOLUMES, "--data.source=bone.tif", ONE_STEP)
    n2i_here("test", *VOLUMES)
    assert np.load("runs/general/examples.npz")["reference"][:, 6:10, 6:10].max((1, 2)).min() > 0.85
    tifffile.imwrite("turned.tif", volume[::-1])
    with pytest.raises(InputError, match="none is left"):
        n2i_here("test", *VOLUMES, "--data.source=turned.tif")


def test_the_run_resumes_with_its_callbacks_its_optimizer_and_its_scheduler(n2i_here, monkeypatch):
    flags = [*UNET, "--trainer.max_steps=4", "--trainer.log_every_n_steps=1", "--optimizer=AdamW"]
    flags += ["--optimizer.lr=0.008", "--lr_scheduler=ExponentialLR", "--lr_scheduler.gamma=0.5"]
    flags += ["--lr_scheduler_interval=step"]
    average = ["--trainer.callbacks+=EMAWeightAveraging", "--trainer.callbacks.decay=0.5"]
    n2i_here("fit", *flags, *average, into("alone"))
    with pytest.raises(Interrupted):
        n2i_here("fit", *flags, callback("Signal", steps=[2]), *average)
    with pytest.raises(InputError, match=r"the optimizer is torch\.optim\.AdamW there"):
        n2i_here("fit", into(RUN), "--ckpt_path=last", "--optimizer=SGD")
    n2i_here("fit", into(RUN), "--ckpt_path=last", *QUIET)
    assert torch.equal(weights(RUN), weights("alone")) and "learning_rate" not in config(RUN)["model"]
    assert config(RUN)["trainer"]["callbacks"] == config("alone")["trainer"]["callbacks"]
    assert curve(RUN, "learning_rate") == [0.008, 0.004, 0.002, 0.001]


def test_what_averaging_sets_at_the_end_is_what_is_saved(n2i_here):
    swa = ["--trainer.callbacks=StochasticWeightAveraging", "--trainer.callbacks.swa_lrs=0.01"]
    n2i_here("fit", *UNET, *swa, "--trainer.callbacks.swa_epoch_start=1", "--trainer.max_epochs=2")
    mean = checkpoint(RUN)["callbacks"]["StochasticWeightAveraging"]["average_model_state"]
    assert torch.equal(weights(RUN, "best"), torch.cat([each.flatten() for each in mean.values()]))


class TwoTerms(Objective):
    def __call__(self, reconstruct, batch):
        return {"views": HeldOutViews()(reconstruct, batch), "half": torch.tensor(0.5)}


class Counting(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        module.log("counted", 3.0)

    def on_test_epoch_end(self, trainer, module):
        module.log("tested", 4.0)

    def state_dict(self):
        return {"count": 1}


def test_own_terms_metrics_and_code_are_recorded_and_a_checkpoint_builds_no_callback_unasked(n2i_here):
    own = [f"--model.objective={__name__}.TwoTerms", *UNET[1:], into(RUN), "--model.network=UNet"]
    own += ["--model.network.channels=4", "--model.network.depth=1"]
    counting = f"--trainer.callbacks={__name__}.Counting"
    n2i_here("fit", *own, counting, ONE_STEP, "--trainer.log_every_n_steps=1")
    n2i_here("test", *own, counting)
    expected = {"train_half": 0.5, "val_half": 0.5, "counted": 3.0}
    assert {key: curve(RUN, key)[0] for key in expected} == expected
    assert (expected | {"tested": 4.0}).items() <= metrics(RUN)["logged"].items()
    assert f"{__name__}.TwoTerms" in metrics(RUN)["code"]
    with pytest.raises(InputError, match=r"Counting.*--trust"):
        n2i_here("fit", *own, "--trainer.max_steps=2", "--ckpt_path=last")
