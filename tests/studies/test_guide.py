"""docs/study.md, run as it is written but at a small size."""

import re
import shlex
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import n2i
from n2i import InputError
from n2i.data.phantoms import phantom
from n2i.evaluation.stored import read_rows
from tests.cli.tiny import DATA, QUIET, metrics
from tests.data.test_references import write_discs
from tests.report.made_up import Page

PAGE = (Path(__file__).parents[2] / "docs/study.md").read_text(encoding="utf-8")
GEOMETRY = n2i.ParallelBeam(
    angles=np.arange(24) * np.pi / 24, detectors=24, detector_spacing=1, image_size=16, pixel_size=1
)
FAULTY = """
from torch.utils.data import DataLoader
from mydata import Module, lightning

class Untested(Module):
    test_dataloader = lightning.LightningDataModule.test_dataloader
class Uncollated(Module):
    def train_dataloader(self):
        return DataLoader(self.loader("train").dataset)
class Transposed(Module):
    def val_dataloader(self):
        return [part | {"truth": part["sinogram"]} for [part] in self.loader("val")]
"""


@pytest.fixture
def follow(n2i_here, tmp_path, monkeypatch):
    """Writes the page's files, and gives a function that runs a section's commands with more flags."""
    for code, name in re.findall(r"```python\n(# (\w+)\.py\n.*?)```", PAGE, re.S):
        Path(f"{name}.py").write_text(code, encoding="utf-8")
    Path("faulty.py").write_text(FAULTY)
    Path("arrays").mkdir()
    for seed, part in enumerate(("train", "val", "test")):
        images = np.stack([phantom(2 * seed + i, 16) for i in range(2)])
        y = n2i.RayTransform(GEOMETRY)(images) + np.random.default_rng(seed).normal(0, 0.3, (2, 24, 24))
        np.savez(f"arrays/{part}.npz", sinograms=y, images=images, angles=GEOMETRY.angles)
    monkeypatch.syspath_prepend(tmp_path)

    def run(section, *flags):
        block = re.search(rf"## {section}\..*?```sh\n(.*?)```", PAGE, re.S)[1]
        for line in block.replace("\\\n", "").replace("max_steps 500", "max_steps 2").splitlines():
            _, command, *arguments = shlex.split(line)
            arguments += ["--model.baseline.tolerance=0.05"] * ("tv" in arguments)
            n2i_here(command, *arguments, *[*QUIET, *flags] * (command != "report"))

    yield run
    for name in ("mine", "mydata", "faulty"):
        sys.modules.pop(name, None)


def test_an_objective_of_ones_own_reaches_a_table_with_error_bars(follow):
    follow(2, *DATA, "--data.phantoms=2", "--seeds=2", "--in_process")
    runs = read_rows(Path("runs/simulated/report/results.csv"))
    assert [(row["model.objective"], row["seed"]) for row in runs[1:3]] == [
        ("HeldOutViews", "1"),
        ("mine.Penalised", "0"),
    ]
    assert len({row["psnr"] for row in runs}) == 4
    _, mine = read_rows(Path("runs/simulated/report/tables/study-sweep.csv"))
    assert min(float(mine["psnr_se"]), float(mine["psnr_difference_se"])) > 0


def test_measured_scans_give_each_method_a_row_and_name_their_reference(follow, monkeypatch):
    monkeypatch.setattr(
        "n2i.data.measured_module.read_circle", cache(n2i.read_scan)
    )  # every command reads them
    Path("data").mkdir()
    write_discs(Path("data/htc2022"))
    follow(3, "--seeds=1", "--in_process")
    rows = read_rows(Path("runs/measured/report/results.csv"))
    assert [(row["config"], row["slices"], row["views"]) for row in rows] == [
        (config, "2", "60") for config in ("fbp_tuned", "unet_min", "unet_min")
    ]
    assert all(15 < float(row["psnr"]) < 45 for row in rows)
    text = Page(Path("runs/measured/report/index.html")).text
    assert "the data set's own reconstruction (1) and the full scan's FBP (1)" in text


def test_a_datamodule_of_ones_own_works_in_every_command(follow, n2i_here):
    follow(4)
    assert [row["method"] for row in read_rows(Path("runs/own/results.csv"))] == ["tv", "unet"]
    assert "mydata.Module" in metrics("runs/own/unet")["code"]
    run = "--trainer.default_root_dir=runs/own/unet", *QUIET
    with pytest.raises(InputError, match=r"mydata\.Module.*--trust"):
        n2i_here("predict", *run)
    n2i_here("predict", *run, "--trust")
    assert len(list(Path("runs/own/unet/predictions/test").iterdir())) == 2
    with np.load("arrays/test.npz") as file:
        arrays = dict(file)
    errors = (n2i.load("runs/own/unet").reconstruct(arrays["sinograms"], GEOMETRY) - arrays["images"]) ** 2
    assert -10 * np.log10(errors.mean((1, 2))).mean() == pytest.approx(
        metrics("runs/own/unet")["psnr"], abs=0.01
    )
    n2i_here("test", *run, *DATA)
    assert metrics("runs/own/unet")["views"] == 30


@pytest.mark.parametrize(
    ("command", "name", "message"),
    [
        (["test", "--config=fbp"], "faulty.Untested", r"has no test_dataloader\. Write"),
        (["fit", "--config=unet_min"], "faulty.Uncollated", "needs `collate_fn=n2i.data.collate`"),
        (["fit", "--config=general"], "faulty.Transposed", r"val_dataloader: .* needs \[batch, 16, 16\]"),
        (["fit", "--config=unet_min"], "mine.Penalised", "no DataModule"),
        (["fit", "--config=unet_min"], "phantoms", "PYTHONPATH.*--data.source"),
    ],
)
def test_a_faulty_datamodule_is_told_what_was_expected(follow, n2i_here, command, name, message):
    with pytest.raises(InputError, match=message):
        n2i_here(*command, "--data", name, *QUIET)
    assert not list(Path().glob("runs/*/*.*"))
