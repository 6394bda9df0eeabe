"""Several methods on two processes. They share one script, in which the processes meet again and again."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch

import n2i
from tests.cli.tiny import run_commands
from tests.passes.methods import SIRT, sirt
from tests.volumes.volumes import error, flags, save, scan_of, written


def command(name, y, geometry, *more):
    Path(name).mkdir()
    path, reading = save(Path(name), y, geometry)
    return ["reconstruct", str(path), *flags(reading), f"--out={name}/two", "--devices=2", *more]


def test_two_processes_give_the_volumes_of_one(n2i_here, n2i_process, without_gpus):
    zarr = pytest.importorskip("zarr")
    Path("mine.py").write_text(SIRT.replace("iterations=50", "iterations=8"))
    *cone, truth = scan_of("cone", rows=20, size=16, views=24, noise=0.15)
    y, parallel, _ = scan_of("parallel", rows=48, size=24)
    fbp = command("fbp", *scan_of("cone", rows=40)[:2], "--method=fbp", "--memory=0.002")
    batch = command("batch", y[22:25], parallel, "--method=tv", "--format=hdf5", "--no-report")
    batch[2:2] = [shutil.copy(batch[1], f"batch/{name}.npy") for name in "ab"]
    out, _ = run_commands(
        n2i_process,
        batch,
        [*fbp, "--format=zarr"],
        command("sirt", *cone, "--method=mine.sirt", "--memory=0.0001"),
        command("learned", y, parallel, "--minutes=0.03", "--memory=0.001"),
    )
    n2i_here(*fbp, "--out=fbp/one", "--devices=1")
    assert (out.count("Report:"), out.count("Using the volume network")) == (3, 1)
    np.testing.assert_array_equal(zarr.open("fbp/two/volume.ome.zarr")["0"], written("fbp/one"))

    assert (out.count("Choosing TV's α"), "\na:\n" in out, "\nb:\n" in out) == (1, True, False)
    with h5py.File("batch/two/scan/volume.h5") as together, h5py.File("batch/two/b/volume.h5") as apart:
        np.testing.assert_allclose(apart["volume"], together["volume"], atol=1e-5)

    assert "mine.sirt" in out
    np.testing.assert_allclose(written("sirt/two"), n2i.reconstruct(*cone, sirt(8)), atol=1e-5)
    assert error(written("sirt/two"), truth) < error(n2i.reconstruct(*cone, "fbp"), truth)

    alone = n2i.reconstruct(torch.tensor(y), parallel, weights="learned/two")
    np.testing.assert_allclose(written("learned/two"), alone, atol=2e-5)
