"""A score names what was trained, and no command loses a run."""

import csv
import shutil
from pathlib import Path

import pytest
import torch

import n2i
from n2i import InputError
from tests.cli.callbacks import callback
from tests.cli.tiny import DATA, QUIET, checkpoint, into, metrics, weights

SMALL = [*DATA, "--data.phantoms=8", *QUIET]
UNET = ["--config=unet_min", *SMALL]
RUN = Path("runs/unet_min")
BEST = RUN / "checkpoints/best.ckpt"
MINE = """
from torch import nn

class Smoother(nn.Module):
    def __init__(self, size: int = 5):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, size, padding="same")

    def forward(self, y, A):
        return self.conv(A.fbp(y)[:, None])[:, 0]
"""


def steps(count):
    return f"--trainer.max_steps={count}"


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_setting_that_contradicts_the_checkpoint_is_refused(n2i_here):
    n2i_here("fit", "--config=unet_supervised", *SMALL, steps(1), into("run"))
    before = contents("run")
    for command, flag, message in (
        ("test", "--config=unet_min", "Supervised there, not n2i.objectives.Noise2Inverse"),
        ("predict", "--model.weighting=exact", "weighting is odl there, not exact"),
        ("fit", "--data.split=1:1", "split is 3:1 there, not 1:1.*--weights"),
    ):
        with pytest.raises(InputError, match=message):
            n2i_here(command, flag, into("run"), "--ckpt_path=last")
    for other in ["--config=fbp", *SMALL], ["--ckpt_path=walnut"]:
        with pytest.raises(InputError, match="would pass for its own"):
            n2i_here("test", *other, into("run"))
    assert contents("run") == before
    n2i_here("test", into("run"), "--data.split=3 : 1", "--data.noise=0.1", *QUIET)
    assert (metrics("run")["objective"], metrics("run")["uses_ground_truth"]) == ("Supervised", "to train")

    n2i_here("fit", *UNET, "--weights=run", steps(1))
    n2i_here("test", *UNET)
    assert (metrics(RUN)["objective"], metrics(RUN)["uses_ground_truth"]) == ("Noise2Inverse", "to train")


def test_a_stray_slurm_checkpoint_is_never_loaded(n2i_here, monkeypatch):
    n2i_here("fit", *UNET, steps(5), "--model.learning_rate=0.05", into("other"))
    n2i_here("fit", *UNET, steps(2))
    n2i_here("test", *UNET)
    trained, score = weights(RUN), metrics(RUN)["psnr"]
    shutil.copy("other/checkpoints/last.ckpt", RUN / "hpc_ckpt_1.ckpt")
    for name, value in {"NTASKS": "1", "JOB_NAME": "n2i", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    n2i_here("test", *UNET)
    assert metrics(RUN)["psnr"] == score
    n2i_here("fit", *UNET, steps(2), "--overwrite")
    assert torch.equal(weights(RUN), trained)


def test_fine_tuning_starts_from_the_weights_and_never_writes_to_their_run(n2i_here):
    n2i_here("fit", *UNET, steps(3))
    before = contents(RUN)
    Path("link").symlink_to(RUN.absolute())
    for flags, message in (
        ([*UNET, f"--weights={BEST}", "--overwrite"], "would replace these weights"),
        ([f"--weights={RUN}", into("link"), "--overwrite"], "would replace these weights"),
        ([f"--ckpt_path={BEST}", "--data.noise=0.1", steps(9)], "other data.*--weights"),
        ([f"--ckpt_path={BEST}", into("new"), steps(2)], "train nothing.*--weights"),
    ):
        with pytest.raises(InputError, match=message):
            n2i_here("fit", *flags)
    n2i_here("fit", f"--weights={BEST}", steps(2), "--data.noise=0.1", "--model.learning_rate=1e-6", *QUIET)
    assert contents(RUN) == before
    assert checkpoint("runs/unet_min_tuned")["global_step"] == 2
    assert 0 < (weights("runs/unet_min_tuned") - weights(RUN, "best")).abs().max() < 1e-5


def test_resuming_an_earlier_checkpoint_does_not_drop_the_later_steps_unasked(n2i_here):
    n2i_here("fit", *UNET, steps(1))
    shutil.copy(BEST, RUN / "checkpoints/early.ckpt")
    n2i_here("fit", *UNET, steps(3), "--ckpt_path=last")
    with pytest.raises(InputError, match="step 1, and its run has reached 3"):
        n2i_here("fit", *UNET, steps(2), f"--ckpt_path={RUN}/checkpoints/early.ckpt")


@pytest.mark.parametrize("released", [False, True])
def test_a_resume_on_other_data_replaces_the_best_and_outdates_the_scores(n2i_here, capsys, released):
    n2i_here("fit", *UNET, steps(2))
    n2i_here("test", *UNET)
    for name in ("last", "best") if released else ():
        stored = checkpoint(RUN, name)
        stored["n2i"] = {key: stored["n2i"][key] for key in ("format", "config", "seconds", "best_loss")}
        torch.save(stored, RUN / f"checkpoints/{name}.ckpt")
    n2i_here("fit", *UNET, steps(2), "--ckpt_path=last")
    assert "Nothing was trained" in capsys.readouterr().out and metrics(RUN)["steps"] == 2
    loss = checkpoint(RUN, "best")["n2i"]["best_loss"]
    n2i_here("fit", *UNET, steps(4), "--ckpt_path=last", "--data.noise=0.5")
    best = checkpoint(RUN, "best")
    assert best["global_step"] == 4 and best["n2i"]["best_loss"] > loss
    assert [path.name for path in RUN.glob("metrics*")] == ["metrics.outdated.json"]
    n2i_here("test", *UNET)
    assert [path.name for path in RUN.glob("metrics*")] == ["metrics.json"]


def test_a_kill_between_the_two_checkpoints_changes_nothing(n2i_here):
    flags = [*UNET, steps(4), "--trainer.val_check_interval=2", "--ckpt_path=last"]
    n2i_here("fit", *flags, into("alone"))
    assert checkpoint("alone", "best")["global_step"] == 4
    n2i_here("fit", *flags, callback("CopyBest"))
    shutil.copy("earlier.ckpt", RUN / "checkpoints/best.ckpt")  # last.ckpt is written first
    assert checkpoint(RUN, "best")["global_step"] == 2
    n2i_here("test", *UNET)
    assert metrics(RUN)["steps"] == 4
    assert torch.equal(n2i.load(RUN).network.last.weight, n2i.load("alone").network.last.weight)
    n2i_here("fit", *flags)
    assert torch.equal(weights(RUN, "best"), weights("alone", "best"))


def test_validation_psnr_is_logged_and_picks_nothing(n2i_here, monkeypatch):
    falling = iter(range(100, 0, -1))
    monkeypatch.setattr("n2i.training.scored.psnr", lambda *_: float(next(falling)))
    n2i_here("fit", *UNET, steps(4), "--trainer.val_check_interval=2")
    rows = csv.DictReader((RUN / "logs/metrics.csv").read_text().splitlines())
    assert [row["val_psnr"] for row in rows if row["val_loss"]] == ["100.0", "99.0"]
    assert checkpoint(RUN, "best")["global_step"] == 4


def test_a_trial_run_neither_blocks_nor_touches_the_folder(n2i_here):
    n2i_here("fit", *UNET, "--trainer.fast_dev_run=true")
    assert not RUN.exists()
    n2i_here("fit", *UNET, steps(2))
    before = contents(RUN)
    for command in "fit", "test":
        n2i_here(command, *UNET, "--trainer.fast_dev_run=true")
    assert contents(RUN) == before


def test_a_class_that_the_flags_name_needs_no_trust(n2i_here, tmp_path, monkeypatch):
    Path("my_nets").mkdir()
    Path("my_nets/inner.py").write_text(MINE)
    Path("my_nets/__init__.py").write_text("from my_nets.inner import Smoother\n")
    monkeypatch.syspath_prepend(tmp_path)
    flags = ["--model.objective=HeldOutViews", *SMALL, into("run"), "--ckpt_path=last"]
    n2i_here("fit", "--model.network", "my_nets.inner.Smoother", "--model.network.size=3", *flags, steps(1))
    n2i_here("fit", "--model.network=my_nets.inner.Smoother", *flags, steps(2))
    n2i_here("test", "--model.network.class_path=my_nets.Smoother", *flags)
    assert metrics("run")["steps"] == 2
    with pytest.raises(InputError, match="--trust"):
        n2i_here("test", *flags)
