import logging
import os
import random
import signal
import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest
import torch

import n2i
from tests.cli.tiny import write_scan
from tests.volumes.volumes import Stopping

READING = {"geometry": "geometry.yaml", "layout": "sinograms", "center": 7.5}


def state():
    return {
        "python": random.getstate(),
        "numpy": str(np.random.get_state()),
        "torch": torch.get_rng_state().tolist(),
        "threads": (torch.get_num_threads(), [each for each in threading.enumerate() if not each.daemon]),
        "logging": (logging.root.manager.disable, logging.root.level, logging.root.handlers[:]),
        "lightning's logging": logging.getLogger("lightning.pytorch").isEnabledFor(logging.INFO),
        "warnings": warnings.filters[:],
        "environment": dict(os.environ),
        "gradients": torch.is_grad_enabled(),
        "cuDNN": torch.backends.cudnn.deterministic,
        "signals": [signal.getsignal(number) for number in signal.Signals],
    }


def interrupted(scan, y):
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct(y, scan.geometry, stages=0, progress=Stopping("Training", 0))


CALLS = {
    "read_scan": lambda scan, y: n2i.read_scan("scan.npy", **READING).sinograms[0],
    "load and Model.reconstruct": lambda scan, y: n2i.load("general").reconstruct(y, scan.geometry),
    "reconstruct": lambda scan, y: n2i.reconstruct(y, scan.geometry, minutes=0.002, stages=0),
    "reconstruct, interrupted": interrupted,
    "reconstruct_scan": lambda scan, y: n2i.reconstruct_scan(
        "scan.npy", "out", minutes=0.002, stages=0, threads=torch.get_num_threads() + 1, **READING
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_leaves_its_callers_state_as_it_found_it(name, tmp_path, monkeypatch):
    import lightning  # noqa: F401  what it does on import is not n2i's doing

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", False)
    write_scan(tmp_path, rows=2, size=16, views=20)
    scan, y = n2i.read_scan("scan.npy", **READING), np.load("scan.npy")
    assert n2i.load and n2i.reconstruct and n2i.reconstruct_scan
    with torch.no_grad():
        before = state()
        CALLS[name](scan, y)
        assert [key for key, value in state().items() if value != before[key]] == []


def test_importing_sets_no_variable():
    code = "import os; before = dict(os.environ); import n2i; n2i.InputError; assert os.environ == before"
    environment = {key: value for key, value in os.environ.items() if "MP_" not in key}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
