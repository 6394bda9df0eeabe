"""Two CPU processes under DDP, started by Lightning, by torchrun and as by srun."""

import os
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

from tests.cli.callbacks import callback
from tests.cli.tiny import LPD, VOLUMES, checkpoint, finish, into, metrics, run_commands, weights, write_scan
from tests.jobs import batch_script, enter, srun_task

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
TWO = ["--trainer.devices=2", "--trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def on_cores_and_loopback(monkeypatch, without_gpus):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


@pytest.fixture
def torchrun():
    from lightning.fabric.plugins.environments.lightning import find_free_network_port

    return [*TORCHRUN, f"--master_port={find_free_network_port()}", "-m", "n2i"]


def test_two_processes_take_the_steps_and_the_patches_of_one_with_twice_the_batch(
    n2i_here, n2i_process, monkeypatch
):
    enter(monkeypatch, batch_script())
    # There is one validation slice, so one process has none.
    slices = [*LPD, "--trainer.max_steps=6", "--trainer.val_check_interval=3", "--data.phantoms=8"]
    patches = [*VOLUMES, "--trainer.max_steps=5", "--model.optimizer=adam", "--model.learning_rate=0.001"]
    cases = {"slices": (slices, 2e-6), "patches": (patches, 2e-5)}
    fits = [
        ["fit", *flags, *TWO, "--data.batch_size=1", into(f"two/{name}")]
        for name, (flags, _) in cases.items()
    ]
    run_commands(n2i_process, *fits)
    for name, (flags, tolerance) in cases.items():
        n2i_here("fit", *flags, "--data.batch_size=2", into(name))
        torch.testing.assert_close(weights(f"two/{name}"), weights(name), atol=tolerance, rtol=0)
    n2i_here("fit", *slices, into("half"))
    assert (weights("half") - weights("slices")).abs().max() > 1e-4


def test_seventeen_slices_on_two_processes_count_as_seventeen(n2i_here, n2i_process, torchrun):
    n2i_here("fit", *LPD, "--trainer.max_steps=3")
    flags = [*LPD, "--data.phantoms=136", "--data.batch_size=2"]
    n2i_here("test", *flags)
    alone = metrics("runs/lpd_min")
    out, _ = finish(n2i_process("test", *flags, launcher=torchrun))
    together = metrics("runs/lpd_min")
    assert together["slices"] == alone["slices"] == 17
    assert (together["psnr"], together["ssim"]) == pytest.approx((alone["psnr"], alone["ssim"]), abs=1e-6)
    assert out.count("PSNR") == 1


PLAIN = """
import datetime, time
import lightning, n2i, torch
from n2i.data import Sinograms, Volumes
from n2i.training import Learned

lightning.seed_everything(0)
data = Sinograms("phantoms", image_size=24, views=30, phantoms=24)
module = Learned(n2i.networks.LearnedPrimalDual(16, 2, 1), n2i.objectives.Noise2Inverse(), weighting="odl")
trainer = lightning.Trainer(max_steps=3, gradient_clip_val=1.0, devices=2, accelerator="cpu")
trainer.fit(module, data)
scores = trainer.test(module, data)
if trainer.is_global_zero:
    torch.save(scores, "scores.pt")


class Late(lightning.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        time.sleep(0.06 * trainer.global_rank)
        events.append((module.progress(), module.rate))

    def on_validation_end(self, *_):
        time.sleep(0.06 * trainer.global_rank)
        events.append("validated")


events, second = [], datetime.timedelta(seconds=1)
clock = {"max_epochs": -1, "max_time": 2 * second, "val_check_interval": second / 20}
trainer = lightning.Trainer(**clock, callbacks=Late(), devices=2, accelerator="cpu")
module = Learned(n2i.networks.VolumeUNet(8), n2i.objectives.HeldOutPatches())
trainer.fit(module, Volumes(size=16, scans=1, patch=8))
torch.save(events, f"events{trainer.global_rank}.pt")
"""


def test_lightnings_own_trainer_on_two_processes_gives_the_commands_score_and_keeps_one_clock(
    n2i_here, n2i_process
):
    Path("plain.py").write_text(PLAIN)
    finish(n2i_process("plain.py", launcher=[sys.executable]))
    assert torch.load("events0.pt") == torch.load("events1.pt")
    assert torch.load("events0.pt")[-1] == "validated"
    n2i_here("fit", *LPD, "--trainer.max_steps=3", "--data.batch_size=2")
    n2i_here("test", *LPD)
    assert torch.load("scores.pt")[0]["test_psnr"] == pytest.approx(metrics("runs/lpd_min")["psnr"], abs=1e-4)


def test_two_processes_reconstruct_a_scan(n2i_here, n2i_process, tmp_path, monkeypatch):
    enter(monkeypatch, batch_script(tasks=1))
    with zipfile.ZipFile("n2i.exe", "w") as launcher:  # as pip makes it on Windows
        launcher.writestr("__main__.py", "from n2i.cli.main import main; main()")
    scan, _ = write_scan(tmp_path)
    flags = [*scan, "--out=two", "--minutes=0.03", "--devices=2"]
    out, _ = finish(n2i_process("reconstruct", *flags, launcher=[sys.executable, "n2i.exe"]))
    n2i_here("reconstruct", *scan, "--out=one", "--weights=two")
    two, one = (
        [tifffile.imread(path) for path in sorted(Path(run, "slices").iterdir())] for run in ("two", "one")
    )
    np.testing.assert_allclose(two, one, atol=1e-5)
    assert len(two) == 3
    assert out.count("Report:") == 1


TASK = """
import os
from n2i.cli.main import main

main({fit} + ["--trainer.default_root_dir=shared"])
main({fbp} + ["--out=volume"])
main({fit} + ["--trainer.default_root_dir=own" + os.environ["SLURM_PROCID"]])
"""


def srun(start, *arguments, **options):
    return [start(*arguments, env=os.environ | srun_task(rank), **options) for rank in range(2)]


def test_sruns_tasks_share_one_job_and_keep_different_ones_apart(n2i_here, n2i_process, tmp_path):
    fit = ["fit", *LPD, "--data.phantoms=8", "--trainer.max_steps=2"]
    fbp = ["reconstruct", *write_scan(tmp_path, rows=40, size=16, views=20)[0], "--method=fbp"]
    Path("task.py").write_text(TASK.format(fit=fit, fbp=fbp))
    outs = [finish(task)[0] for task in srun(n2i_process, "task.py", launcher=[sys.executable])]
    assert [(out.count("Trained for"), out.count("Report:")) for out in outs] == [(2, 1), (1, 0)]
    assert len(list(Path("volume/slices").iterdir())) == 40
    n2i_here(*fit, "--data.batch_size=2", into("twice"))
    torch.testing.assert_close(weights("shared"), weights("twice"), atol=2e-6, rtol=0)
    assert torch.equal(weights("own0"), weights("own1")) and Path("own1/config.yaml").exists()

    refusals = [finish(task, 1)[1] for task in srun(n2i_process, *fbp, "--out=volume", "--seed=1")]
    assert "--overwrite" in refusals[0] and "Task 1 ends because the first has" in refusals[1]


def test_fit_ends_with_a_message_when_a_process_is_killed(n2i_process, monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    killing = callback("Signal", steps=[3], name="SIGKILL", rank=1)
    _, err = finish(n2i_process("fit", *LPD, *TWO, "--trainer.val_check_interval=2", killing, into("run")), 1)
    assert "Process 0 of 2 has lost another" in err and checkpoint(tmp_path / "run")["global_step"] == 2


SLOW_THEN_SILENT = """
import os, signal, time
import n2i, torch
from n2i.process_state import preserved
from n2i.training import heartbeat
from n2i.volumes.options import Options
from n2i.volumes.processes import Processes

heartbeat.BEAT, heartbeat.SILENCE = 0.1, 4.0
before = dict(os.environ)
with preserved(), (processes := Processes(Options(devices=2, accelerator="cpu"))).launched():
    time.sleep(5 * processes.rank)
    processes.wait()
assert os.environ == before and not torch.distributed.is_initialized()
print("waited", flush=True)

with preserved(), (processes := Processes(Options(devices=2, accelerator="cpu"))).launched():
    if not processes.is_first:
        os.kill(os.getpid(), signal.SIGSTOP)
    processes.wait()
"""


def test_a_slow_process_is_waited_for_and_a_silent_one_ends_the_next_job(n2i_process, tmp_path):
    (tmp_path / "jobs.py").write_text(SLOW_THEN_SILENT)
    out, err = finish(n2i_process("jobs.py", launcher=[sys.executable]), 1)  # which awaits both processes
    assert out.count("waited") == 2 and "Process 0 of 2 has lost another" in err
