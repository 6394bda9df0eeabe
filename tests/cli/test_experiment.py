import csv
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml

import n2i
from n2i import InputError
from n2i.data.phantoms import phantom
from n2i.data.shards import Shard
from n2i.training.experiments import EXPERIMENTS
from tests.cli.tiny import BEST, DATA, LPD, QUIET, checkpoint, finish, into, metrics, weights

RUN = Path("runs/lpd_min")


def test_the_installed_command_trains_tests_and_logs_offline_without_noise(n2i_process, tmp_path):
    fit = finish(n2i_process("fit", "--config", "unet_min", *DATA, "--trainer.max_steps", 12, cold=True))
    test = finish(n2i_process("test", "--config", "unet_min"))
    run = tmp_path / "runs/unet_min"
    assert re.fullmatch(r"(Compiling kernels.*\n)*", fit[1] + test[1])  # if no test has yet
    assert f"PSNR {metrics(run)['psnr']:.2f}" in test[0]
    record = json.loads((run / "run.json").read_text())
    offline = list(run.glob("logs/wandb/offline-run-*"))
    assert [folder.name.rpartition("-")[2] for folder in offline] == [record["id"]] * 2
    media = {path.parent.parent.name for folder in offline for path in folder.glob("files/media/*/*/*")}
    assert media == {"images", "table"}
    assert b"train_loss" in b"".join(
        path.read_bytes() for folder in offline for path in folder.glob("*.wandb")
    )
    assert torch.__version__.startswith(record["fit"]["versions"]["torch"])
    assert record["test"]["data"]["test"] == metrics(run)["data"]


def test_training_beats_fbp_and_leaves_a_whole_run(n2i_here):
    scan = ["--data.views=96", "--data.noise=0.3"]  # noise, not the coarse grid, must be what limits FBP
    n2i_here("fit", *LPD, *scan, "--trainer.max_steps=150", "--model.learning_rate=0.01")
    n2i_here("test", *LPD)
    n2i_here("test", "--config=fbp", *DATA, *scan, *QUIET)
    assert metrics(RUN)["psnr"] > metrics("runs/fbp")["psnr"] + 2
    rows = list(csv.DictReader((RUN / "slices.csv").read_text().splitlines()))
    assert np.mean([float(row["psnr"]) for row in rows]) == pytest.approx(metrics(RUN)["psnr"])
    assert (len(rows), metrics(RUN)["steps"]) == (3, 150)
    curve = [
        row
        for row in csv.DictReader((RUN / "logs/metrics.csv").read_text().splitlines())
        if row["train_loss"]
    ]
    assert float(curve[7]["learning_rate"]) == pytest.approx(0.01 * (1 + np.cos(np.pi * 79 / 150)) / 2)
    assert (RUN / "picture.png").exists()


@pytest.mark.parametrize("name", sorted(path.stem for path in EXPERIMENTS.glob("*.yaml")))
def test_every_shipped_experiment_runs(n2i_here, name):
    config = yaml.safe_load((EXPERIMENTS / f"{name}.yaml").read_text())
    data = (
        ["--data.size=16", "--data.scans=1"]
        if "patch" in config.get("data", {})
        else [*DATA, "--data.phantoms=8"]
    )
    flags = [f"--config={name}", *data, *QUIET]
    if "network" in config["model"]:
        n2i_here("fit", *flags, "--trainer.max_steps=1")
        assert checkpoint(f"runs/{name}", "best")["global_step"] == 1
    n2i_here("test", *flags, "--ckpt_path=best")
    assert 10 < metrics(f"runs/{name}")["psnr"] < 50


def test_picking_per_slice_is_at_least_as_good_as_one_alpha_and_both_are_marked(n2i_here):
    for name in ("tv_u", "tv_i"):
        n2i_here(
            "test", f"--config={name}", *DATA, *QUIET, "--model.sweep.count=7", "--model.sweep.lowest=1e-5"
        )
    uniform, individual = metrics("runs/tv_u"), metrics("runs/tv_i")
    assert individual["psnr"] >= uniform["psnr"] - 0.01
    assert 1e-5 < uniform["setting"]["alpha"] < 0.015
    assert uniform["uses_ground_truth"] and individual["uses_ground_truth"]


def test_ground_truth_of_nan_gives_the_same_weights(n2i_here, monkeypatch):
    flags = [*BEST, "--trainer.max_steps=12", "--trainer.val_check_interval=3"]
    n2i_here("fit", *flags, into("a"))
    read = Shard.read
    monkeypatch.setattr(
        Shard, "read", lambda self, kind, i: read(self, kind, i) * (np.nan if kind == "images" else 1)
    )
    n2i_here("fit", *flags, into("b"))
    assert torch.equal(weights("a", "best"), weights("b", "best"))
    assert torch.equal(weights("a"), weights("b"))
    with pytest.raises(InputError, match="loss is nan at step 1, on slice phantom"):
        n2i_here("fit", *flags, into("c"), "--model.objective=Supervised")


def test_a_loss_that_is_not_finite_keeps_the_last_good_checkpoint(n2i_here, monkeypatch):
    calls, loss = iter(range(1000)), n2i.objectives.Noise2Inverse.__call__
    monkeypatch.setattr(
        n2i.objectives.Noise2Inverse, "__call__", lambda *a: loss(*a) * (np.inf if next(calls) == 9 else 1)
    )
    with pytest.raises(InputError, match="at step 7, on slice phantom"):
        n2i_here("fit", *LPD, "--trainer.max_steps=20", "--trainer.val_check_interval=5")
    assert checkpoint(RUN)["global_step"] == 5
    assert weights(RUN).isfinite().all()


def test_a_used_folder_is_not_overwritten_unasked(n2i_here):
    n2i_here("fit", *LPD, "--trainer.max_steps=2")
    before = weights(RUN)
    (RUN / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match=r"--ckpt_path last.*--overwrite"):
        n2i_here("fit", *LPD, "--trainer.max_steps=3")
    with pytest.raises(InputError, match="nowhere"):
        n2i_here("fit", *LPD, "--overwrite", "--data.source=nowhere")
    n2i_here("fit", *LPD, "--trainer.max_steps=2", "--ckpt_path=last")
    assert torch.equal(weights(RUN), before)
    n2i_here("fit", *LPD, "--trainer.max_steps=3", "--overwrite")
    assert checkpoint(RUN)["global_step"] == 3
    assert (RUN / "notes.txt").read_text() == "mine"


def test_flags_win_over_the_config_and_the_config_over_the_checkpoint(n2i_here):
    n2i_here("fit", *LPD, "--trainer.max_steps=1")
    Path("mine.yaml").write_text("data:\n  views: 20\n  split: 3:1\n", encoding="utf-16")
    best = f"--ckpt_path={RUN}/checkpoints/best.ckpt"
    for flags, views in (
        ([], 30),
        (["--config=mine.yaml"], 20),
        (["--data.views=12", "--config=mine.yaml"], 12),
    ):
        n2i_here("test", best, *flags, *QUIET)
        assert metrics(RUN)["views"] == views
    with pytest.raises(InputError, match="channels is 16 there, not 8"):
        n2i_here("test", best, "--model.network.channels=8")
    with pytest.raises(InputError, match="another network"):
        n2i_here("test", best, "--config=unet_min")


def test_a_saved_config_repeats_its_run(n2i_here):
    n2i_here("fit", *BEST, "--trainer.max_steps=4", into("a"))
    n2i_here("fit", "--config=a/config.yaml", into("b"))
    assert torch.equal(weights("a"), weights("b"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("--trainer.max_step=5", "Did you mean 'trainer.max_steps'"),
        ("--model.network.chanels=5", "Did you mean 'model.network.channels'"),
        ({"data": {"sorce": "x"}}, "Did you mean 'data.source'"),
        ({"trainr": {"max_steps": 1}}, "Did you mean 'trainer"),
        ({"model": {"network": {"init_args": {"layres": 1}}}}, "Did you mean 'model.network.layers'"),
        ("--config=lpd_mim", "Did you mean 'lpd_min'"),
        ("--data.views=3", "needs 4 sets of views"),
        ("--data.views=1000000000", "limit"),
        ("--data.image_size=1000000", "limit"),
        ("--data.source_distance=0.5", "source is inside"),
        ("--data.detector_width=0", "detector_spacing is 0"),
        ("--data.source=data/walnuts", "n2i download walnuts"),
        ("--data.split=3", "seen:held"),
        ("--model.network.channels=100000", "from 1 to 256"),
        ("--trainer.precision=64", "float32"),
        ("--trainer.max_steps=-1", "needs an end"),
        ("--trainer.accelerator=abacus", "abacus"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(n2i_here, given, message):
    if isinstance(given, dict):
        Path("bad.yaml").write_text(yaml.safe_dump(given))
    with pytest.raises(InputError, match=message):
        n2i_here("fit", *LPD, given if isinstance(given, str) else "--config=bad.yaml")
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    "flags", [["--data.batch_size=2"], ["--data.num_workers=2", "--data.start_method=fork"]]
)
def test_scores_do_not_depend_on_how_slices_are_loaded(n2i_here, flags):
    n2i_here("fit", *LPD, "--trainer.max_steps=5")
    n2i_here("test", *LPD)
    plain = (RUN / "slices.csv").read_text()
    n2i_here("test", *LPD, *flags)
    assert (RUN / "slices.csv").read_text() == plain and metrics(RUN)["result"] == "default"


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loader_workers_train_the_same_weights(n2i_here, method):
    flags = [*BEST, "--trainer.max_steps=5", "--trainer.limit_val_batches=0"]
    n2i_here("fit", *flags, into("a"))
    n2i_here("fit", *flags, into("b"), "--data.num_workers=1", f"--data.start_method={method}")
    assert torch.equal(weights("a"), weights("b"))


def test_the_papers_fbp_runs_without_astra_and_says_so(n2i_here, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "astra", None)
    n2i_here("test", "--config=fbp", *DATA, *QUIET)
    assert metrics("runs/fbp")["psnr"] > 15 and "ASTRA is not installed" in metrics("runs/fbp")["note"]
    assert metrics("runs/fbp")["note"] in capsys.readouterr().out


def test_fit_says_what_it_read_and_predict_can_keep_the_inputs_form(n2i_here, capsys):
    Path("slices").mkdir()
    for seed in range(12):
        tifffile.imwrite(f"slices/s{seed}.tif", (2000 * phantom(seed, 40)[2:-2] - 1000).astype("i2"))
    flags = ["--config=unet_min", "--data.source=slices", "--data.views=64", "--data.noise=0", *QUIET]
    flags += ["--data.beam=parallel", "--data.window=[-1000,1000]", "--data.image_size=48"]
    n2i_here("fit", *flags, "--trainer.max_steps=1")
    assert capsys.readouterr().out.splitlines()[:4] == [
        "Data: slices",
        "  Slices: 10 train, 1 validation, 1 test",
        "  Size: 36 × 40, brought to 48²",
        "  Values: -1000 becomes 0 and 1000 becomes 1, and the rest is clipped",
    ]
    n2i_here("predict", "--config=unet_min", "--like_input", *QUIET)
    [written] = Path("runs/unet_min/predictions").iterdir()
    assert written.name == "s11.tif"
    assert np.abs(tifffile.imread(written) - tifffile.imread("slices/s11.tif")).mean() < 120
    n2i_here("predict", "--config=unet_min", "--like_input", *QUIET)
    tifffile.imwrite(written, np.eye(2))
    with pytest.raises(InputError, match=r"s11\.tif: .*cannot show"):
        n2i_here("predict", "--config=unet_min", "--like_input", *QUIET)
    assert tifffile.imread(written).shape == (2, 2)


def test_epochs_can_end_a_run(n2i_here):
    n2i_here("fit", *LPD, "--trainer.max_epochs=2", "--data.batch_size=5")
    assert checkpoint(RUN, "best")["global_step"] == 10


def test_predict_writes_what_the_loaded_model_reconstructs(n2i_here, without_gpus):
    from n2i.data.module import Sinograms

    n2i_here("fit", *LPD, "--trainer.max_steps=5")
    n2i_here("predict", *LPD)
    group = Sinograms("phantoms", image_size=24, views=30, phantoms=24).batches("test")[0][0]
    written = tifffile.imread(sorted(RUN.glob("predictions/*/*.tiff"))[0])
    np.testing.assert_array_equal(
        written, n2i.load(RUN).reconstruct(group.sinogram[0].numpy(), group.geometry)
    )
