"""Experiments and scans small enough to run in a second."""

import json
import sys
from pathlib import Path

import numpy as np
import torch

import n2i
from n2i.data.phantoms import phantom

DATA = ["--data.source=phantoms", "--data.image_size=24", "--data.views=30", "--data.phantoms=24"]
QUIET = ["--trainer.logger=false"]
LPD = ["--config=lpd_min", "--model.network.iterations=1", *DATA, *QUIET]
BEST = [
    "--config=best",
    "--model.network.iterations=2",
    "--model.network.channels=8",
    "--model.network.depth=2",
    "--model.symmetries=2",
    *DATA,
    *QUIET,
]
VOLUMES = [
    "--config=general",
    "--model.network.channels=8",
    *("--data.size=16", "--data.scans=2", "--data.lifetime=3", "--data.patch=8"),
    "--trainer.precision=32",
    *QUIET,
]


def into(folder):
    return f"--trainer.default_root_dir={folder}"


def checkpoint(folder, name="last"):
    return torch.load(Path(folder, "checkpoints", f"{name}.ckpt"), "cpu", weights_only=True)


def weights(folder, name="last"):
    return torch.cat([tensor.flatten() for tensor in checkpoint(folder, name)["state_dict"].values()])


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def finish(process, code=0):
    out, err = process.communicate(timeout=600)
    assert process.returncode == code, err
    assert "Traceback" not in err
    return out, err


def write_scan(folder, rows=3, size=48, views=60, noise=0.04, detectors=None):
    """A parallel-beam scan of phantoms. Returns the command's arguments and the true images."""
    angles = np.arange(views) * np.pi / views
    geometry = n2i.ParallelBeam(
        angles=angles, detectors=detectors or size, detector_spacing=0.5, image_size=size, pixel_size=0.5
    )
    truth = np.stack([phantom(row, size) for row in range(rows)]) / 10
    y = n2i.RayTransform(geometry)(torch.tensor(truth)).numpy()
    y += noise * y.max() * np.random.default_rng(0).standard_normal(y.shape)
    np.save(folder / "scan.npy", y)
    (folder / "geometry.yaml").write_text(
        f"beam: parallel\ndetector_spacing: 0.5\nangles: {np.degrees(angles).tolist()}\n"
    )
    return [
        "scan.npy",
        "--geometry=geometry.yaml",
        "--layout=sinograms",
        f"--center={geometry.axis_column}",
    ], truth


def run_commands(start, *commands):
    """One after another in one script."""
    calls = [f"main({list(map(str, command))})" for command in commands]
    Path("commands.py").write_text("\n".join(["from n2i.cli.main import main", *calls]))
    return finish(start("commands.py", launcher=[sys.executable]))
