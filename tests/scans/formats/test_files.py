"""`scan.files` is all that a scan was read from, and nothing that merely lies beside it."""

from functools import partial

import h5py
import numpy as np
import pytest
import scipy.io
from PIL import Image

from n2i.scans import read_scan
from tests.scans.formats import writers
from tests.scans.formats.test_vendors import VENDORS, write_scan
from tests.scans.formats.writers import FRAMES, add
from tests.scans.simulation import AIR, DEGREES, write_array, write_exchange, write_geometry, write_tiffs
from tests.scans.test_formats import PARAMETERS

FLATS = np.full((2, 3, 96), AIR, np.uint16)


def tiffs_with_fields(folder):
    write_tiffs(folder, FRAMES)
    write_tiffs(folder / "flats", FLATS)
    write_tiffs(folder, 0 * FLATS, "dark_{}.tif")
    write_geometry(folder, angles="list.txt")
    np.savetxt(folder / "list.txt", DEGREES)
    return folder


def pngs(folder):
    for view, frame in enumerate(FRAMES):
        Image.fromarray(frame).save(folder / f"{view}.png")
    return write_geometry(folder).parent


def mrc(folder):
    np.savetxt(folder / "scan.tlt", DEGREES)
    return writers.write_mrc(folder / "scan.mrc", FRAMES)


def heltomo(folder):
    scipy.io.savemat(folder / "scan.mat", {"CtData": {"sinogram": writers.TRUTH, "parameters": PARAMETERS}})
    return folder


def linked(folder):
    add(folder / "angles.h5", {"theta": DEGREES})
    add(
        folder / "between.h5",
        {"exchange/data": FRAMES, "exchange/theta": h5py.ExternalLink("angles.h5", "theta")},
    )
    return add(folder / "scan.h5", {"exchange": h5py.ExternalLink("between.h5", "exchange")})


def virtual(folder):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for part in range(2):
        add(folder / f"part{part}.h5", {"data": FRAMES[30 * part :][:30]})
        layout[30 * part : 30 * part + 30] = h5py.VirtualSource(f"part{part}.h5", "data", (30, 3, 96))
    with h5py.File(writers.write_nxtomo(folder / "scan.nxs"), "a") as file:
        del file["entry/instrument/detector/data"]
        file.create_virtual_dataset("entry/instrument/detector/data", layout)
    return folder / "scan.nxs"


WRITERS = {
    "exchange": lambda folder: write_exchange(folder / "scan.h5", FRAMES),
    "raw beside HDF5": lambda folder: write_exchange(
        folder / "scan.h5", FRAMES, external=[(folder / "frames.bin", 0, FRAMES.nbytes)]
    ),
    "cil": lambda folder: writers.write_cil(folder / "scan.nxs", writers.TRUTH),
    "zeiss": lambda folder: writers.write_txrm(folder / "scan.txrm"),
    "npy": lambda folder: write_array(folder, FRAMES),
    **{write.__name__: write for write in (tiffs_with_fields, pngs, mrc, heltomo, linked, virtual)},
    **{vendor: partial(write_scan, vendor=vendor) for vendor in VENDORS},
}


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_lists_its_files(tmp_path, kind):
    path = WRITERS[kind](tmp_path)
    written = sorted(file for file in tmp_path.rglob("*") if file.is_file())
    for stray in ("notes.txt", "job.log"):
        (tmp_path / stray).write_text("It grows while the scan is reconstructed.")
    assert list(writers.raw_scan(path).files) == written


def test_the_files_that_the_user_names_are_among_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_exchange(tmp_path / "scan.h5", FRAMES)
    write_tiffs(tmp_path / "open", FLATS)
    write_geometry(tmp_path / "setup")
    scan = read_scan("scan.h5", flats="open/*.tif", geometry="setup/geometry.yaml")
    assert scan.files == tuple(sorted(tmp_path.rglob("*.*")))
