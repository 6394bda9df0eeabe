"""Zeiss, CIL, MRC and MATLAB files."""

import pickle
import struct
import sys
import tracemalloc
import zlib

import numpy as np
import pytest
import scipy.io
from mrcfile.dtypes import get_ext_header_dtype

from n2i import InputError
from n2i.scans import is_scan, read_scan
from tests.scans.formats.writers import FRAMES, TRUTH, raw_scan, steps, write_cil, write_mrc, write_txrm
from tests.scans.simulation import DEGREES, FAN, counts, project
from tests.scans.test_formats import PARAMETERS

CONE = project(beam=FAN)
TILTS = np.linspace(-59, 59, 60)


def assert_is_the_cone(scan, row=0):
    np.testing.assert_allclose(scan.sinograms[row], CONE, atol=1e-3)
    geometry = scan.geometry
    np.testing.assert_allclose(np.degrees(geometry.angles), DEGREES, atol=1e-4)
    assert (geometry.source_distance, geometry.detector_distance, geometry.pixel_size) == pytest.approx(
        (150, 75, 1)
    )


def test_zeiss_cone_beam(tmp_path):
    scan = read_scan(write_txrm(tmp_path / "scan.txrm", counts(CONE).round().astype(np.uint16)))
    assert_is_the_cone(scan)
    assert (scan.volume_geometry.beam, scan.unit, scan.settings["direction"]) == ("cone", "mm", "as_listed")


def test_zeiss_rows_are_read_from_scattered_sectors(tmp_path):
    stack = np.random.default_rng(0).integers(1, 60_000, (103, 70, 90), np.uint16)
    path = write_txrm(tmp_path / "scan.txrm", stack, ImageInfo__NoOfImages=200, ImageInfo__ImagesTaken=103)
    frames = pickle.loads(pickle.dumps(raw_scan(path).frames))
    for index in (np.s_[:, :, :], np.s_[98:, 20:50, 7:], np.s_[::9, 1::11, ::2]):
        np.testing.assert_array_equal(frames.read(*index), stack[index])


def test_zeiss_views_are_shifted_after_their_flat_is_divided_out(tmp_path):
    rng = np.random.default_rng(0)
    flat, (down, right) = rng.uniform(30_000, 60_000, (24, 40)), rng.uniform(-3, 3, (2, 9, 1, 1))
    rows, columns = np.ogrid[:24, :40]
    seen = flat * (
        0.3 + 0.01 * (rows + down) + 0.005 * (columns + right)
    )  # each view lies short of its place
    shifts = {"Alignment__X-Shifts": right.ravel(), "Alignment__Y-Shifts": down.ravel()}
    raw = raw_scan(
        write_txrm(tmp_path / "scan.txrm", seen.round().astype("u2"), ReferenceData__Image=flat, **shifts)
    )
    whole = raw.frames.read()
    np.testing.assert_allclose((whole - 0.3 - 0.01 * rows - 0.005 * columns)[:, 3:-3, 3:-3], 0, atol=1e-4)
    for band in (slice(0, 1), slice(5, 9), slice(2, None, 7), slice(23, 24)):
        np.testing.assert_array_equal(raw.frames.read(rows=band), whole[:, band])
    assert (raw.values, raw.flat) == ("transmission", None)


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ({"ImageInfo__YPosition": 500.0 * np.arange(60)}, "helical"),
        ({"ImageInfo__AcquisitionMode": 10}, "no Zeiss projections"),
        ({"ImageInfo__NoOfImages": 2**30}, "past the limit"),
        ({"ImageInfo__ImageWidth": 95}, "no image of 3 × 95"),
    ],
)
def test_zeiss_refusals(tmp_path, streams, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_txrm(tmp_path / "scan.txrm", **streams))


@pytest.mark.parametrize(("name", "library"), [("scan.txrm", "olefile"), ("scan.mrc", "mrcfile")])
def test_an_absent_library_is_named(tmp_path, monkeypatch, name, library):
    (tmp_path / name).touch()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}"):
        read_scan(tmp_path / name)


def test_cils_channels_are_times(tmp_path):
    data = np.stack([CONE / 2, CONE]).transpose(0, 2, 1)
    path = write_cil(tmp_path / "scan.nxs", data, ("channel", "horizontal", "angle"))
    assert_is_the_cone(read_scan(path, time=1))
    assert (raw_scan(path).times, raw_scan(path).frames.read().max()) == (2, pytest.approx(CONE.max() / 2))
    with pytest.raises(InputError, match="no time 2"):
        read_scan(path, time=2)


def test_cils_panel_may_start_at_any_corner_and_its_values_be_packed(tmp_path):
    stored = (CONE[:, None] * [[1], [0.5], [0.25]])[:, ::-1, ::-1]
    config = {"source/position": [0, -150, 0], "detector/direction_y": [0, 0, 1]}
    packing = {"panel_origin": "top-right", "scale": 30_000.0, "offset": 100.0}
    labels = ("angle", "vertical", "horizontal")
    path = write_cil(
        tmp_path / "scan.nxs", (stored * 30_000 + 100).round().astype("u2"), labels, config, **packing
    )
    assert_is_the_cone(read_scan(path))


def test_cils_vectors_place_the_axis(tmp_path):
    config = {
        "rotation_axis/position": [2, 0, 0],
        "rotation_axis/direction": [0.01, 0, 1],
        "ray/direction": [0, 1, 0],
    }
    layout = {"labels": ("angle", "vertical", "horizontal"), "geometry": "parallel", "pixel_size_h": 0.5}
    setup = raw_scan(write_cil(tmp_path / "a.nxs", FRAMES, config=config, **layout)).setup
    assert (setup.center, setup.roll) == pytest.approx((51.5, 0.01), 1e-3)
    config["rotation_axis/direction"] = [0, 0.5, 0.87]
    setup = raw_scan(write_cil(tmp_path / "b.nxs", FRAMES, config=config, **layout)).setup
    assert setup.tilt == pytest.approx(np.arctan2(0.5, 0.87))


def fei_header():
    records = np.zeros(60, get_ext_header_dtype(b"FEI1"))
    records["Metadata size"], records["Alpha tilt"] = records.itemsize, TILTS
    return {"extended": records, "kind": b"FEI1"}


@pytest.mark.parametrize(
    ("header", "beside"),
    [
        ({}, {"scan.rawtlt": "\n".join(map(str, TILTS))}),
        ({}, {"scan.mrc.mdoc": "".join(f"[ZValue = {n}]\nTiltAngle = {a}\n" for n, a in enumerate(TILTS))}),
        ({"extended": np.outer(100 * TILTS, [1, 0]).astype("i2"), "kind": b"SERI", "counts": (4, 9)}, {}),
        ({"extended": np.outer(TILTS, np.eye(32)[0]).astype("f4"), "counts": (0, 32)}, {}),
        (fei_header(), {}),
    ],
    ids=["rawtlt", "mdoc", "SerialEM", "old FEI", "FEI1"],
)
def test_mrc_tilts_are_found(tmp_path, header, beside):
    for name, text in beside.items():
        (tmp_path / name).write_text(text)
    raw = raw_scan(write_mrc(tmp_path / "scan.mrc", FRAMES, **header))
    np.testing.assert_allclose(raw.setup.angles.listed, TILTS)
    np.testing.assert_array_equal(raw.frames.read(), FRAMES)
    assert (raw.setup.detector_spacing, raw.setup.unit) == (pytest.approx(1.35), "nm")
    assert is_scan(tmp_path / "scan.mrc")


def test_an_mrc_volume_is_no_scan(tmp_path):
    path = write_mrc(tmp_path / "map.mrc", counts(TRUTH).astype(">f4"))
    assert not is_scan(path)
    with pytest.raises(InputError, match="no tilt angles"):
        read_scan(path)
    np.testing.assert_allclose(read_scan(path, geometry={"angles": DEGREES}).sinograms[0], TRUTH, atol=1e-4)


@pytest.mark.parametrize("turn", [85.3, -93.0, 4.0, 176.0])
def test_the_tilt_axis_is_brought_upright(tmp_path, turn):
    y, x = np.mgrid[-40:41, -40:41]
    along, off = y * np.cos(t := np.radians(turn)) - x * np.sin(t), x * np.cos(t) + y * np.sin(t)
    wire = np.stack([np.exp(-(off**2) / 8) * (100 + along)] * 2).astype("f4")  # brighter towards its tip
    path = write_mrc(tmp_path / "scan.st", wire, f"Tilt axis angle = {turn}, binning = 1")
    raw = raw_scan(path, {"angles": [0, 30]})
    low, high = raw.frames.read()[0, [10, 70]]
    shift = np.average(np.arange(81), weights=high) - np.average(np.arange(81), weights=low)
    assert raw.setup.roll == pytest.approx(np.arctan(shift / 60), abs=0.002)
    assert high.sum() > low.sum()
    assert raw_scan(path.rename(tmp_path / "scan_ali.mrc"), {"angles": [0, 30]}).setup.roll is None


def test_heltomos_energy_bins_are_entries(tmp_path):
    bins = {"sinogramTotal": CONE, "sinogramLow": 2 * CONE, "sinogramHigh": CONE / 2}
    scipy.io.savemat(tmp_path / "scan.mat", {"scan": bins | {"parameters": PARAMETERS}}, do_compression=True)
    scan = read_scan(tmp_path / "scan.mat")
    assert_is_the_cone(scan)
    assert "total, low, high" in steps(scan)["Energy bin"]
    np.testing.assert_allclose(
        raw_scan(tmp_path / "scan.mat", entry="low").frames.read()[:, 0], 2 * CONE, 1e-6
    )


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_array_is_measured_before_it_is_loaded(tmp_path, compressed):
    path = tmp_path / "scan.mat"
    scipy.io.savemat(path, {"CtData": {"sinogram": CONE, "parameters": PARAMETERS}})
    head, body = path.read_bytes()[:128], path.read_bytes()[128:]
    body = body.replace(struct.pack("<2i", 60, 96), struct.pack("<2i", 20_000, 30_000), 1)
    body = body.replace(struct.pack("<2I", 9, CONE.nbytes), struct.pack("<2I", 2, 600_000_000), 1)
    packed = zlib.compress(body)
    path.write_bytes(head + (struct.pack("<2I", 15, len(packed)) + packed if compressed else body))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="20000 × 30000 is past the limit"):
            read_scan(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()
