import re

import numpy as np
import pytest
import torch

from benchmarks import gpu
from benchmarks.harness import Setup
from n2i import InputError, __version__
from n2i.cli.doctor import run
from n2i.evaluation import doctor
from n2i.physics import backends
from n2i.physics.backends import astra


@pytest.fixture(autouse=True)
def small_and_fresh(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(doctor, "SIZES", {2: (16,), 3: (8,)})
    monkeypatch.setattr(doctor, "REPEATS", 1)
    monkeypatch.setattr(backends, "outcome", backends.cache(backends.outcome.__wrapped__))


def test_it_tells_versions_choices_checks_and_times(capsys):
    run([])
    said = capsys.readouterr().out
    assert re.search(rf"n2i +{__version__}\n", said) and torch.__version__.split("+")[0] in said
    assert "'auto' takes numba for a parallel beam, numba for a fan beam, numba for a cone beam" in said
    assert re.search(r"parallel +astra +ok", said)
    rows = re.findall(r"(fan|cone) +(\w+) +ok \S+ +\d+(?: +[\d.]+ ms){3} +\S+\n", said)
    assert {" ".join(row) for row in rows} >= {
        "fan numba",
        "fan astra",
        "fan torch",
        "cone numba",
        "cone torch",
    }


def lose_the_device(*_, **__):
    raise RuntimeError("the device is lost")


def wrong_when_larger(x, geometry, project=astra.project):
    return project(x, geometry) * (2 if geometry.image_size == 16 else 1)


@pytest.mark.parametrize(
    ("project", "flags", "cause"),
    [(lose_the_device, ["--quick"], "the device is lost"), (wrong_when_larger, [], "at size 16 it differs")],
)
def test_a_failure_is_told_with_its_cause_and_stops_no_other_trial(
    monkeypatch, capsys, project, flags, cause
):
    monkeypatch.setattr(astra, "project", project)
    with pytest.raises(InputError, match="astra on cpu"):
        run(flags)
    said = capsys.readouterr().out
    assert re.search(rf"astra +FAILED.*\n.*{cause}(?s:.*)cone +torch +ok", said)
    assert (" ms" in said) == (not flags)


def test_the_gpus_benchmark_runs_with_the_cpu_in_its_place(monkeypatch):
    for name in "lpd_step", "volume_step":  # the next test takes the real ones
        monkeypatch.setattr(gpu, name, lambda *_: lambda: None)
    monkeypatch.setattr(backends, "supports", lambda name, *_: name == "numba")
    page = gpu.on(torch.device("cpu"), Setup((1,), quick=True))
    assert re.search(r"`lpd_max` \| numba \| [\d.]+ m?s", page) and "FBP, cone beam" in page


def test_a_step_waits_only_for_its_views_and_mask():
    meta = torch.device("meta")
    lpd = gpu.counted(gpu.lpd_step(Setup((1,), quick=True), meta))
    # Ten iterations of A and FBP, their gradients but the first A's, and three FBPs of the data.
    assert lpd["projector"] == 20 + 19 + 3
    assert lpd["waits"] <= 3
    assert gpu.counted(gpu.volume_step(meta))["waits"] == 0


@pytest.mark.parametrize(
    "copy",
    [
        lambda x: torch.ones(2).to(x),
        lambda x: torch.tensor([1.0], device=x.device),
        lambda x: x.new_tensor([1.0]),
        lambda x: x[..., [0]],
        lambda x: x[..., np.arange(1)],
    ],
)
def test_each_way_to_copy_to_the_device_counts_as_one_wait(copy):
    assert gpu.counted(lambda: copy(torch.empty(2, device="meta")))["waits"] == 1
