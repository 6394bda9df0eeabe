from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import n2i
from n2i import InputError
from n2i.cli.console import Console
from n2i.data.measured import validation_split
from n2i.scans import read_scan
from tests.cli.tiny import BEST, checkpoint, metrics, write_scan
from tests.volumes.volumes import Stopping, written


def settings(folder):
    return yaml.safe_load(Path(folder, "settings.yaml").read_text())


def test_learning_and_tv_come_closer_to_the_truth_than_fbp(n2i_here, tmp_path):
    scan, truth = write_scan(tmp_path, rows=1, size=64, views=120)
    errors = {}
    for method, flag in ("fbp", "--no-report"), ("tv", "--no-report"), ("learned", "--stages=0"):
        n2i_here("reconstruct", *scan, f"--out={method}", f"--method={method}", "--minutes=0.05", flag)
        errors[method] = np.mean((written(method) - truth) ** 2)
    assert max(errors["learned"], errors["tv"]) < errors["fbp"]
    assert written("learned").dtype == np.float32
    assert settings("learned")["center"] == 31.5
    assert settings("learned")["view_errors"]["result"] < settings("learned")["view_errors"]["fbp"]
    assert settings("tv")["alpha"] > 0
    assert "data:image" in Path("learned/report.html").read_text()
    n2i_here("reconstruct", *scan, "--out=again", "--weights=learned", "--no-report")
    np.testing.assert_array_equal(written("again"), written("learned"))


def test_training_never_sees_the_views_kept_out(n2i_here, tmp_path, monkeypatch):
    scan, _ = write_scan(tmp_path, rows=1)
    seen, loss = set(), n2i.objectives.HeldOutViews.__call__

    def spy(self, reconstruct, batch):
        if reconstruct.training:
            seen.update(np.round(np.degrees(batch.transform.geometry.angles) / 3).astype(int))
        return loss(self, reconstruct, batch)

    monkeypatch.setattr(n2i.objectives.HeldOutViews, "__call__", spy)
    monkeypatch.setattr("n2i.training.learned.SYMMETRIES", n2i.training.learned.SYMMETRIES[:1])
    n2i_here("reconstruct", *scan, "--out=out", "--minutes=0.01", "--network=slice", "--no-report")
    assert seen == set(validation_split(60).seen)


@pytest.mark.parametrize("size", [20, 33, 60])
def test_image_size_crops_or_pads_about_the_axis(n2i_here, tmp_path, size):
    scan, _ = write_scan(tmp_path, noise=0)
    n2i_here("reconstruct", *scan, "--out=out", "--method=fbp", f"--image_size={size}", "--slices=1:")
    read = n2i.read_scan(
        "scan.npy", geometry="geometry.yaml", layout="sinograms", center=23.5, image_size=size
    )
    expected = n2i.RayTransform(read.geometry).fbp(torch.tensor(read.sinograms[1:])).numpy()
    inner = slice(max(0, size // 2 - 22), size // 2 + 22)
    np.testing.assert_allclose(written("out")[:, inner, inner], expected[:, inner, inner], atol=1e-5)


@pytest.mark.parametrize("flags", [["--method=fbp"], ["--method=tv"], ["--minutes=0.03", "--stages=0"]])
def test_an_object_wider_than_the_detector_has_no_bright_rim(n2i_here, tmp_path, flags):
    scan, _ = write_scan(tmp_path, rows=1)
    chords = 2 * np.sqrt(15.0**2 - ((np.arange(48) - 23.5) * 0.5) ** 2)  # a disc of 0.1, and radius 30 pixels
    np.save("scan.npy", 0.1 * chords + 0.02 * np.random.default_rng(0).standard_normal((1, 60, 48)))
    n2i_here("reconstruct", *scan, "--out=out", "--values=line_integrals", "--no-report", *flags)
    radius = np.hypot(*np.mgrid[-23.5:24, -23.5:24])
    rim = written("out")[0][(radius > 21) & (radius < 23.5)].mean()
    # FBP's in format 1's release: a little dark, since the views are continued by a guess.
    assert rim == pytest.approx(0.084338, abs=1e-5 if flags == ["--method=fbp"] else 0.01)


def test_an_interrupted_run_goes_on_and_a_finished_one_is_kept(n2i_here, tmp_path, monkeypatch):
    scan, _ = write_scan(tmp_path, rows=4)
    command = ["reconstruct", *scan, "--out=out", "--minutes=0.01", "--no-report"]
    stopping = Stopping("Reconstructing", 0.5, OSError("the disk is full"))
    monkeypatch.setattr(Console, "advance", lambda _, *told: stopping.advance(*told))
    with pytest.raises(OSError, match="full"):
        n2i_here(*command, "--network=slice")
    kept = {path: path.stat().st_mtime_ns for path in Path("out/slices").iterdir()}
    trained = Path("out/weights.ckpt").stat().st_mtime_ns
    with pytest.raises(InputError, match="differs in method"):
        n2i_here(*command, "--method=fbp")
    n2i_here(*command, "--network=slice")
    assert stopping.shares[-3:] == [0, 0.5, 1]  # of the two slices that were missing
    assert [path.stat().st_mtime_ns for path in kept] == list(kept.values())
    assert Path("out/weights.ckpt").stat().st_mtime_ns == trained
    with pytest.raises(InputError, match=r"finished.*--overwrite"):
        n2i_here(*command)
    n2i_here(*command, "--overwrite", "--method=fbp", "--slices=2")
    assert [path.name for path in Path("out/slices").iterdir()] == ["slice_00002.tiff"]


def test_someone_elses_folder_is_refused(n2i_here, tmp_path):
    scan, _ = write_scan(tmp_path)
    with pytest.raises(InputError, match="is not empty"):
        n2i_here("reconstruct", *scan, "--out=.", "--method=fbp")


def test_an_experiment_takes_measured_scans_of_different_geometries(n2i_here, tmp_path, monkeypatch):
    monkeypatch.setattr("n2i.data.measured_module.read_circle", cache(read_scan))  # every command reads them
    for name, size in ("a", 24), ("b", 31):
        (tmp_path / name).mkdir()
        write_scan(tmp_path / name, rows=1, size=size, views=40)
        np.save(f"{name}/scan.npy", np.load(f"{name}/scan.npy")[0])
    flags = [
        *BEST,
        "--data.source=[a/scan.npy, b/scan.npy]",
        "--model.network.iterations=1",
        "--model.symmetries=1",
    ]
    n2i_here("fit", *flags, "--trainer.max_steps=1", "--data.batch_size=2")
    n2i_here("predict", *flags)
    assert checkpoint("runs/best", "best")["global_step"] == 1
    assert len(list(Path("runs/best/predictions").glob("*/*.tiff"))) == 2
    n2i_here("test", *flags)
    assert (metrics("runs/best")["reference"], metrics("runs/best")["views"]) == ("the full scan's FBP", 30)


@pytest.mark.parametrize("disc", ["ta", "tb"])
def test_fbp_matches_the_organisers(n2i_here, real_data, disc):
    from scipy.io import loadmat

    n2i_here(
        "reconstruct",
        real_data / f"htc2022/htc2022_{disc}_full.mat",
        "--out=out",
        "--method=fbp",
        "--image_size=512",
        "--no-report",
    )
    theirs = loadmat(real_data / f"htc2022/htc2022_{disc}_full_recon_fbp.mat")["reconFullFbp"]
    inside = np.hypot(*np.mgrid[-255.5:256, -255.5:256]) < 256
    assert np.corrcoef(written("out")[0][inside], theirs[inside])[0, 1] > 0.99
