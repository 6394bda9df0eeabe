"""The experiments whose data are patches of volumes."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import n2i
from n2i import InputError
from n2i.data import Volumes
from n2i.errors import Interrupted
from n2i.training.scored import psnr
from tests.cli.callbacks import callback
from tests.cli.tiny import QUIET, VOLUMES, checkpoint, into, metrics, weights, write_scan


def test_test_scores_the_whole_volumes_that_predict_writes(n2i_here):
    for command in "fit", "validate", "test", "predict":
        n2i_here(command, *(VOLUMES if command == "fit" else QUIET), "--trainer.max_steps=2", into("run"))
    truths = [group.truth[0] for [group] in Volumes(size=16, scans=2).test_dataloader()]
    written = [torch.tensor(tifffile.imread(path)) for path in sorted(Path("run/predictions/test").iterdir())]
    assert [volume.shape for volume in written] == [(8, 16, 16)] * 2
    assert metrics("run")["psnr"] == pytest.approx(np.mean(list(map(psnr, written, truths))))
    assert np.array_equal(np.load("run/examples.npz")["reference"], [truth[4] for truth in truths])


def test_a_run_stopped_before_at_and_after_a_change_of_scans_resumes_exactly(n2i_here):
    flags = [*VOLUMES, "--trainer.max_steps=7", "--ckpt_path=last"]
    n2i_here("fit", *flags, into("alone"))
    for done in (2, 3, 4):
        with pytest.raises(Interrupted):
            n2i_here("fit", *flags, into("stopped"), callback("Signal", steps=[done]))
        assert checkpoint("stopped")["global_step"] == done
    n2i_here("fit", *flags, into("stopped"))
    assert torch.equal(weights("stopped"), weights("alone"))


def test_a_measured_scan_tunes_the_general_weights(n2i_here, tmp_path):
    write_scan(tmp_path, rows=8, size=24, views=40)
    np.save("scan.npy", np.load("scan.npy").transpose(1, 0, 2))
    flags = ["--config=volume", "--data.source=scan.npy", "--data.patch=8", *QUIET]
    n2i_here("fit", *flags, "--weights=general", "--trainer.max_steps=2", "--model.learning_rate=1e-5")
    tuned, general = (
        torch.cat([p.flatten() for p in n2i.load(each).parameters()]) for each in ("runs/volume", "general")
    )
    assert 0 < (tuned - general).abs().max() < 1e-3
    with pytest.raises(InputError, match="n2i reconstruct"):
        n2i_here("predict", *flags)
    n2i_here("test", *flags)
    scores = metrics("runs/volume")
    assert (scores["reference"], scores["views"], scores["slices"]) == ("held-out views", 36, 8)
    assert scores["held_out_error"] == pytest.approx(10 ** (-scores["psnr"] / 10), rel=0.2)


def test_the_shipped_weights_are_tested_on_their_own_kind_of_data(n2i_here):
    n2i_here("test", "--ckpt_path=general", "--data.size=16", "--data.scans=2", *QUIET)
    assert (metrics("runs/general")["network"], metrics("runs/general")["slices"]) == ("VolumeUNet", 2)
