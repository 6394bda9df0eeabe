"""Files that earlier releases wrote. Never change them: add new ones beside them when a format changes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import yaml

import n2i
from n2i.cli.experiment.data_choice import choose_data
from n2i.cli.experiment.layers import gather
from n2i.data.shards import read_array
from n2i.data.simulation import Simulation
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.formats import open_store
from n2i.volumes.output.request import scan_stamp
from tests.cli.tiny import checkpoint, metrics, write_scan

STORED = Path(__file__).parent / "stored"


def test_the_shard_and_the_checkpoint_of_format_1_give_the_stored_image():
    y = read_array(STORED / "shard-1.h5", "sinograms", 0, (16, 32))
    image = n2i.load(STORED / "checkpoint-1.ckpt").reconstruct(y, Simulation(views=16).geometry(16))
    np.testing.assert_allclose(image, np.load(STORED / "image-1.npy"), atol=1e-4)


def test_the_run_of_format_1_resumes_from_its_config(n2i_here):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(STORED / "checkpoint-1.ckpt", "run/checkpoints/last.ckpt")
    n2i_here("fit", f"--config={STORED / 'config-1.yaml'}", "--ckpt_path=last", "--trainer.max_steps=22")
    n2i_here("test", "--ckpt_path=run/checkpoints/last.ckpt", "--trainer.logger=false")
    assert checkpoint("run")["global_step"] == metrics("run")["steps"] == 22


@pytest.mark.parametrize("format", [1, 2, 3])
def test_settings_open_and_newer_ones_do_not(tmp_path, format):
    text = (STORED / f"settings-{format}.yaml").read_text()
    (tmp_path / "settings.yaml").write_text(text)
    settings = Destination(tmp_path).read()
    assert (settings["center"], settings["method"], settings["finished"]) == (7.5, "fbp", True)
    assert settings["output_format"] == "tiff"
    store = open_store(tmp_path, settings)
    assert (store.grid.voxel, store.grid.shape) == ((0.5,) * 3, (1, 16, 16) if format < 3 else (1, 8, 12))
    assert store.encoding == (("float32", None) if format < 3 else ("uint16", [-0.1, 0.3]))
    (tmp_path / "settings.yaml").write_text(text.replace(f"format: {format}", "format: 4", 1))
    with pytest.raises(n2i.InputError, match="newer"):
        Destination(tmp_path).read()


@pytest.mark.parametrize("format", [1, 2])
def test_an_earlier_result_is_overwritten_and_a_file_among_its_slices_is_not(tmp_path, format):
    write_scan(tmp_path, size=16, views=12)
    (out := tmp_path / "out/slices").mkdir(parents=True)
    shutil.copy(STORED / f"settings-{format}.yaml", out.with_name("settings.yaml"))
    for index in (0, 1):  # of which the settings list only the first
        tifffile.imwrite(out / f"slice_{index:05}.tiff", np.ones((16, 16), np.float32), imagej=format == 2)
    options = {"geometry": tmp_path / "geometry.yaml", "layout": "sinograms", "center": 7.5}
    options |= {"method": "fbp", "slices": 2, "overwrite": True}
    with pytest.raises(n2i.InputError, match=r"^\S*slice_00001.tiff: "):
        n2i.reconstruct_scan(tmp_path / "scan.npy", out.parent, **options)
    (out / "slice_00001.tiff").unlink()
    n2i.reconstruct_scan(tmp_path / "scan.npy", out.parent, **options)
    assert [path.name for path in out.iterdir()] == ["slice_00002.tiff"]


def test_an_unfinished_folder_of_format_2_goes_on_while_its_stamp_holds(n2i_here, tmp_path):
    write_scan(tmp_path, size=16, views=12)
    stored = yaml.safe_load((STORED / "settings-2.yaml").read_text()) | {
        "slices": [0, 1, 2],
        "finished": False,
        "center": 7.25,
    }
    stored |= {"scan": str(tmp_path / "scan.npy"), "geometry": str(tmp_path / "geometry.yaml")}
    Path("out/slices").mkdir(parents=True)
    Path("out/settings.yaml").write_text(yaml.safe_dump(stored))
    tifffile.imwrite("out/slices/slice_00000.tiff", np.ones((16, 16), np.float32), imagej=True)
    command = ["reconstruct", "scan.npy", "--geometry=geometry.yaml", "--out=out", "--method=fbp"]
    command += ["--layout=sinograms"]  # the axis and the corrections are those that it began with
    with pytest.raises(n2i.InputError, match="differs in scan_stamp"):
        n2i_here(*command)
    stamp = scan_stamp(n2i.read_scan("scan.npy", geometry="geometry.yaml", layout="sinograms", center=7.5))
    Path("out/settings.yaml").write_text(yaml.safe_dump(stored | {"scan_stamp": stamp}))
    n2i_here(*command)
    assert [tifffile.imread(path).min() == 1 for path in sorted(Path("out/slices").iterdir())] == [1, 0, 0]


@pytest.mark.parametrize("method", [{"method": "fbp"}, {"method": "tv", "alpha": 0.05}], ids=["fbp", "tv"])
def test_an_unfinished_folder_of_format_1_goes_on_with_its_own_guesses(n2i_here, tmp_path, method):
    write_scan(tmp_path, size=16, views=12)
    geometry = str(tmp_path / "geometry.yaml")
    scan = n2i.read_scan("scan.npy", geometry=geometry, layout="sinograms", center=7.25, stripes=False)
    stored = yaml.safe_load((STORED / "settings-1.yaml").read_text()) | method
    stored |= {"scan": str(tmp_path / "scan.npy"), "scan_stamp": scan_stamp(scan), "geometry": geometry}
    stored |= {"center": 7.25, "slices": [0, 1, 2], "finished": False}
    Path("out/slices").mkdir(parents=True)
    Path("out/settings.yaml").write_text(yaml.safe_dump(stored))
    tifffile.imwrite("out/slices/slice_00000.tiff", np.ones((16, 16), np.float32))
    command = ["reconstruct", "scan.npy", "--geometry=geometry.yaml", "--out=out"]
    with pytest.raises(n2i.InputError, match="differs in center"):
        n2i_here(*command, f"--method={method['method']}", "--center=8")
    n2i_here(*command, f"--method={method['method']}")
    assert tifffile.imread("out/slices/slice_00000.tiff").min() == 1
    as_then = n2i.baselines.TV(0.05, 1e-3) if "alpha" in method else n2i.baselines.FBP()
    expected = as_then(torch.tensor(scan.sinograms[2]), n2i.RayTransform(scan.geometry))
    np.testing.assert_allclose(tifffile.imread("out/slices/slice_00002.tiff"), expected, atol=1e-5)


def test_the_former_default_of_views_leaves_a_measured_scan_whole():
    """Stored configs list 512 views, which a measured scan then ignored."""
    layers = gather("fit", [f"--config={STORED / 'config-1.yaml'}"])
    layers.configs[0]["data"]["views"] = 512
    choose_data(layers, "fit", trust=False)
    assert layers.configs[0]["data"]["views"] is None
