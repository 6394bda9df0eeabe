import csv
import sys
from pathlib import Path

import pytest
import torch

from n2i import InputError
from n2i.errors import Interrupted
from tests.cli.callbacks import callback
from tests.cli.tiny import BEST, LPD, checkpoint, finish, into, weights

LONG = [*BEST, "--trainer.max_steps=40", "--trainer.precision=32"]  # past the end of an epoch
SAVING_OFTEN = """
from n2i.cli.main import main
from n2i.training.runs import checkpoints

checkpoints.EVERY_STEPS = 10
main()
"""


def test_a_run_stopped_by_each_signal_ends_with_the_same_weights(n2i_here, n2i_process, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    n2i_here("fit", *LONG, into("alone"))
    for name, step, code, saved in ("SIGKILL", 14, -9, 10), ("SIGTERM", 27, 143, 27):
        flags = [*LONG, into("stopped"), "--ckpt_path=last", callback("Signal", steps=[step], name=name)]
        _, err = finish(n2i_process("fit", *flags, launcher=[sys.executable, "-c", SAVING_OFTEN]), code)
        assert checkpoint("stopped")["global_step"] == saved
    assert "after step 27, which is saved" in err
    n2i_here("fit", *LONG, into("stopped"), "--ckpt_path=last")
    assert torch.equal(weights("stopped"), weights("alone"))
    assert torch.equal(weights("stopped", "best"), weights("alone", "best"))
    steps = [
        [row["step"] for row in csv.DictReader(Path(run, "logs/metrics.csv").read_text().splitlines())]
        for run in ("stopped", "alone")
    ]
    assert steps[0] == steps[1]


@pytest.mark.parametrize("accumulate", [1, 2])
def test_a_crash_or_ctrl_c_at_any_step_resumes_exactly(n2i_here, accumulate):
    flags = [
        *LPD,
        "--trainer.max_steps=8",
        "--trainer.max_epochs=9",
        "--data.phantoms=6",
        "--trainer.val_check_interval=4",
    ]
    flags += [f"--trainer.accumulate_grad_batches={accumulate}", "--model.augment=true", "--ckpt_path=last"]
    n2i_here("fit", *flags, into("alone"))
    for done in range(1, 8):
        with pytest.raises(Interrupted):
            n2i_here("fit", *flags, into("stopped"), callback("Signal", steps=[done]))
        assert checkpoint("stopped")["global_step"] == done
    n2i_here("fit", *flags, into("stopped"))
    assert torch.equal(weights("stopped"), weights("alone"))


SMALL_DISK = """
import resource
from n2i.cli.main import main

resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))
main()
"""


def test_a_full_disk_leaves_no_shard_and_names_the_file(n2i_process, tmp_path):
    process = n2i_process("fit", *LPD, "--data.views=512", launcher=[sys.executable, "-c", SMALL_DISK])
    _, err = finish(process, code=1)
    assert ".h5: File too large" in err
    assert not list((tmp_path / "data/shards").iterdir())


def test_a_damaged_checkpoint_is_named(n2i_here):
    n2i_here("fit", *LPD, "--trainer.max_steps=1")
    path = Path("runs/lpd_min/checkpoints/last.ckpt")
    whole = path.read_bytes()
    stored = whole.index(weights("runs/lpd_min")[448:464].numpy().tobytes())
    for damaged in whole[: len(whole) // 2], whole[:stored] + b"\1\2" + whole[stored + 2 :], b"":
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"last\.ckpt: this checkpoint is damaged"):
            n2i_here("fit", *LPD, "--ckpt_path=last")
