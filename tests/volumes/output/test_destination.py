"""Nothing of the user's is lost, and no result is a mixture."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import n2i
from n2i import InputError
from n2i.errors import explained
from n2i.training.loading import locate
from n2i.volumes.output.destination import Destination
from n2i.volumes.output.file_stores import BigTiffStore, Hdf5Store
from n2i.volumes.output.stores import TiffStore
from n2i.volumes.output.voxels import Voxels
from n2i.volumes.output.zarr_store import ZarrStore
from tests.volumes.volumes import Heard, save, scan_of, written

OUT = Path("out")


class Stop(Exception):
    pass


def stop():
    raise Stop


class Meanwhile(Heard):
    """Does something, once, when there are slices in the folder."""

    def __init__(self, action):
        super().__init__()
        self.actions = [action]

    def advance(self, task, share):
        if self.actions and any(OUT.glob("slices/*.tiff")):
            self.actions.pop()()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y, geometry, _ = scan_of("parallel", rows=40, size=16, views=12)
    _, reading = save(tmp_path, y, geometry)
    options = reading | {"method": "fbp", "memory": 1e-5}

    def run(path="scan.npy", out=OUT, meanwhile=None, **keywords):
        progress = Meanwhile(meanwhile) if meanwhile else Heard()
        return n2i.reconstruct_scan(path, out, **options | {"progress": progress} | keywords)

    return run


def interrupt(run, **keywords):
    with pytest.raises(Stop):
        run(meanwhile=stop, **keywords)


def contents(folder=OUT):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def plant(name, text="mine: 1"):
    (OUT / name).parent.mkdir(parents=True, exist_ok=True)
    (OUT / name).write_text(text)


def replace_scan():
    """By another of the same size and time."""
    before = Path("scan.npy").stat()
    np.save("other.npy", 2 * np.load("scan.npy"))
    os.utime("other.npy", ns=(before.st_atime_ns, before.st_mtime_ns))
    Path("other.npy").replace("scan.npy")


@pytest.mark.parametrize(
    ("format", "names"),
    [
        ("tiff", ["slices/notes.txt", "slices/slice_00001.tiff", "slices/slice_00900.tiff", "weights.ckpt"]),
        ("tiff", ["training/checkpoints/best.ckpt", "report.html", "time_000/settings.yaml"]),
        ("zarr", ["volume.ome.zarr/labels/0", "volume.ome.zarr/0/0/0/0", "volume.ome.zarr/a.partial"]),
        ("hdf5", ["volume.h5"]),
        ("bigtiff", ["volume.ome.tiff"]),
    ],
)
def test_overwrite_names_the_users_files_and_deletes_nothing(run, format, names):
    pytest.importorskip("zarr")
    run(format=format, slices="0:2")
    for name in names:
        plant(name)
    before = contents()
    with pytest.raises(InputError, match="cannot show") as refusal:
        run(overwrite=True)
    assert set(str(refusal.value).split(": ")[0].split(", ")) == {str(OUT / name) for name in names}
    assert contents() == before
    for name in names:
        (OUT / name).unlink()
    for name in (kept := ("notes.txt", "fbp/notes.txt", "time_007/notes.txt", "slices/.DS_Store")):
        plant(name)
    run(overwrite=True, slices=5)
    left = {path.relative_to(OUT).as_posix() for path in OUT.rglob("*") if path.is_file()}
    assert left == {*kept, "settings.yaml", "report.html", "slices/slice_00005.tiff"}


def test_a_foreign_settings_file_an_edited_slice_and_a_link_stay(run):
    plant("settings.yaml", "format: 2")
    with pytest.raises(InputError, match=r"settings\.yaml: .*cannot show"):
        run(overwrite=True)
    slices = run(out="first", slices=0).slices
    shutil.copytree("first", "second")
    slices.rename("elsewhere")
    slices.symlink_to("../elsewhere")
    with pytest.raises(InputError, match="first/slices: "):
        run(out="first", overwrite=True)
    edited = Path("second/slices/slice_00000.tiff")
    tifffile.imwrite(edited, 2 * tifffile.imread(edited))
    with pytest.raises(InputError, match=r"slice_00000\.tiff: "):
        run(out="second", overwrite=True)


def test_a_resumed_run_writes_over_no_file_of_the_users_and_minds_no_other(run):
    interrupt(run)
    for name in (names := ("slices/slice_00039.tiff", "report.html")):
        plant(name)
    plant("slices/notes.partial")
    with pytest.raises(InputError, match=r"report\.html, \S*slice_00039\.tiff: "):
        run()
    for name in names:
        (OUT / name).unlink()
    run()
    assert (OUT / "slices/notes.partial").exists()


def test_a_kill_during_overwrite_leaves_a_folder_that_only_overwrite_takes(run, monkeypatch):
    interrupt(run)
    plant(".n2i.scratch/array")
    with monkeypatch.context() as patch, pytest.raises(Stop):
        unlink = Path.unlink
        patch.setattr(Path, "unlink", lambda p, **k: stop() if p.name == "array" else unlink(p, **k))
        run(overwrite=True)
    with pytest.raises(InputError, match="began to delete"):
        run()
    interrupt(run, overwrite=True)
    assert not Destination(OUT).scratch.exists()
    plant(".n2i.scratch/array")
    run()
    assert {path.name for path in OUT.iterdir()} == {"settings.yaml", "report.html", "slices"}


def test_resuming_takes_a_copy_of_the_scan_and_no_other_data_or_geometry(run):
    interrupt(run)
    assert 0 < len(written(OUT)) < 40
    shutil.copy("scan.npy", "copy.npy")
    described = Path("geometry.yaml").read_text()
    Path("geometry.yaml").write_text(described.replace("0.5", "0.6"))
    with pytest.raises(InputError, match="calibrated geometry"):
        run()
    Path("geometry.yaml").write_text(described)
    replace_scan()
    with pytest.raises(InputError, match="differs in the scan's files"):
        run()
    run("copy.npy")
    assert len(written(OUT)) == 40


def test_weights_count_by_their_contents_and_are_never_deleted_as_input(run):
    options = {"method": "learned", "weights": "own.ckpt", "slices": "0,20,39"}
    shutil.copy(locate("general"), "own.ckpt")
    interrupt(run, **options)
    with pytest.raises(InputError, match="would delete this input"):
        run(**options | {"weights": OUT, "overwrite": True})
    checkpoint = torch.load("own.ckpt")
    next(iter(checkpoint["state_dict"].values())).mul_(2)
    torch.save(checkpoint, "own.ckpt")
    with pytest.raises(InputError, match="differs in the weights' contents"):
        run(**options)
    shutil.copy("own.ckpt", OUT / "weights.ckpt")
    with pytest.raises(InputError, match=r"weights\.ckpt: .*cannot show"):
        run(overwrite=True)


def test_a_scan_that_changes_during_the_run_ends_it_for_good(run):
    run(out="whole")
    run(meanwhile=Path("scan.npy").touch)
    shutil.copy2("scan.npy", "first.npy")
    with pytest.raises(InputError, match="changed during the run"):
        run(meanwhile=replace_scan, overwrite=True)
    kept = written(OUT)
    assert 0 < len(kept) < 40
    np.testing.assert_array_equal(kept, written("whole")[: len(kept)])
    for path in ("scan.npy", "first.npy"):
        with pytest.raises(InputError, match="cannot go on"):
            run(path)


@pytest.mark.parametrize("change", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["gone", "cut"])
def test_a_scan_that_goes_during_the_run_is_named(run, change):
    with pytest.raises((InputError, OSError), match=r"scan\.npy"):
        run(meanwhile=lambda: change(Path("scan.npy")))
    assert not Destination(OUT).read()["finished"]


def test_a_scan_that_changes_while_it_is_calibrated_is_refused(run, monkeypatch):
    def read_scan(*arguments, **keywords):
        scan = n2i.read_scan(*arguments, **keywords)
        replace_scan()
        return scan

    monkeypatch.setattr("n2i.volumes.scan.read_scan", read_scan)
    with pytest.raises(InputError, match="changed while it was read"):
        run()
    assert not OUT.exists()


def test_a_second_run_is_refused_before_it_reads_and_leaves_nothing(run):
    def second():
        before = contents()
        with pytest.raises(InputError, match="another n2i run"):
            run("absent.npy", overwrite=True)
        assert contents() == before

    run(progress=(progress := Meanwhile(second)))
    assert not progress.actions
    with pytest.raises(InputError, match="absent"):
        run("absent.npy", out="new/folder")
    assert not Path("new").exists()


def test_a_lock_blocks_while_its_process_lives(run):
    code = "import n2i.folders as f, pathlib\nwith f.locked(pathlib.Path('out')): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another n2i run"):
            run()
        holder.kill()
    run(slices=0)


def test_without_a_lock_a_run_stops_when_another_takes_its_folder(run):
    def take():
        (OUT / ".n2i.lock").unlink()
        run(overwrite=True, center=7.0, slices=0)

    with pytest.raises(InputError, match="differs in center"):
        run(meanwhile=take)
    assert len(written(OUT)) == 1


def test_settings_hold_a_path_that_is_not_utf_8(tmp_path):
    Destination(tmp_path).write({"scan": "caf\udce9/µ.h5", "finished": True})
    assert Destination(tmp_path).read()["scan"] == "caf\udce9/µ.h5"


def test_an_out_with_a_tilde_is_a_folder(run):
    assert run(out="./~x", slices=0).slices == Path.cwd() / "~x/slices"


@pytest.fixture(params=[TiffStore, ZarrStore, BigTiffStore, Hdf5Store])
def store(request, tmp_path):
    pytest.importorskip("zarr")
    (store := request.param(tmp_path, Voxels(range(2), (range(64),) * 2, 1.0, 1.0, None))).prepare()
    return store


def test_no_bad_slice_is_written(store):
    for value in np.nan, np.inf, 1e300:
        (slab := np.zeros((2, 64, 64)))[1, 3, 3] = value
        with pytest.raises(InputError, match="slice 1 came out with NaN"):
            store.write([0, 1], slab)
    with pytest.raises(InputError, match="shape"):
        store.write([0, 1], np.zeros((2, 1, 64), np.float32))
    assert store.missing() == {0, 1}


def test_a_failed_write_names_the_file_the_cause_and_the_way_out(store):
    slab = np.random.default_rng(0).random((2, 64, 64), np.float32)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError) as failure:
            store.write([0, 1], slab)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert explained(failure.value).startswith(str(store.path))
    assert "File too large. Raise the limit" in explained(failure.value)
    assert store.missing() == {0, 1}
