"""Rays that carry nothing get no weight, flats that do not fit are named, and scatter is subtracted."""

from functools import partial

import numpy as np
import pytest

from n2i import InputError, ParallelBeam
from n2i.baselines.tv_passes import total_variation
from n2i.passes import Engine, LazyScan
from n2i.scans import read_scan
from n2i.scans.frames import binned
from tests.passes.methods import AMPLE
from tests.scans.corrections.scanner import AXIS, BEAM, DARK, DEGREES, balls, exposed, rms, rows_of, scan_of
from tests.scans.simulation import DISCS, FAN, PARALLEL, finding, project, write_array

Y = rows_of(project(DEGREES), 5)
NOISE = np.random.default_rng(1).normal(0, 2, (120, 5, 96))
FRAMES = (exposed(Y) + NOISE).round()


def without_fields(folder, frames, beam=PARALLEL, degrees=DEGREES, **options):
    options = {"center": AXIS, "roll": 0, "direction": "as_listed"} | options
    return read_scan(write_array(folder, frames, degrees, beam), **options)


def assert_unweighted(scan, lost):
    mask = np.zeros(scan.weights.shape, bool)
    mask[lost] = True
    np.testing.assert_array_equal(scan.weights[:] == 0, mask)


@pytest.mark.parametrize("read", [scan_of, without_fields])
@pytest.mark.parametrize(
    ("level", "lost"),
    [
        (2**32 - 1, np.s_[..., 66:73]),
        (DARK, np.s_[2:, :, 66:73]),
        (DARK, np.s_[1:3]),
        (2**16 - 1, np.s_[2]),
        (0, np.s_[0]),
    ],
)
def test_gaps_and_dead_rows_are_bridged(tmp_path, read, level, lost):
    frames = FRAMES.copy()
    frames.swapaxes(0, 1)[lost] = level + (level == DARK) * NOISE.swapaxes(0, 1)[lost]
    scan = read(tmp_path, frames.astype("u4" if level > 2**16 else "u2"))
    assert_unweighted(scan, lost)
    assert rms((scan.sinograms[:] - Y)[lost]) < 0.1 and not scan.warnings
    np.testing.assert_array_equal(scan.sinograms[1, 5:9], scan.sinograms[:][1, 5:9])


@pytest.mark.parametrize("read", [scan_of, without_fields])
def test_views_without_beam_are_left_out(tmp_path, read):
    frames = FRAMES.copy()
    frames[70:76] = DARK + NOISE[:6]
    scan = read(tmp_path, frames)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), np.delete(DEGREES, range(70, 76)))
    assert "70 to 75" in finding(scan, "Blank views").finding


@pytest.mark.parametrize("has_flats", [False, True])
def test_slits_are_not_taken_for_the_object(tmp_path, has_flats):
    beam = BEAM * np.interp(np.arange(96), [2, 5, 92, 95], [0, 1, 1, 0])
    frames = (exposed(Y, beam) + NOISE).astype("u2")
    scan = (
        scan_of(tmp_path, frames, beam + DARK + NOISE[:4]) if has_flats else without_fields(tmp_path, frames)
    )
    assert_unweighted(scan, np.s_[..., [0, 1, 2, 95] + [3, 4, 93, 94] * (not has_flats)])
    assert not scan.truncated and rms(scan.sinograms[:] - Y) < 0.02


@pytest.mark.parametrize("place", [(-15, 12), (0.5, 0)])
@pytest.mark.parametrize("noise", [0, 1])
def test_rays_that_metal_stops_are_opaque_and_have_no_weight(tmp_path, place, noise):
    y = rows_of(project(DEGREES, discs=[*DISCS, (*place, 5, 1.6)]), 5)
    scan = scan_of(tmp_path, (exposed(y) + noise * NOISE).round(), stripes=False, nonlinear=False)
    assert scan.weights[:][y > 14].mean() < 0.05 and scan.weights[:][y < 6].mean() > 0.999
    assert np.percentile(scan.sinograms[:][y > 14], 1) > 7
    assert "no signal" in " ".join(scan.warnings)


def test_tv_is_not_led_by_rays_without_weight():
    geometry = ParallelBeam(
        angles=np.radians(3 * DEGREES[:80]), detectors=32, detector_spacing=3, image_size=32, pixel_size=3
    ).stacked(1)
    y = binned(project(3 * DEGREES[:80]), 3)[None].astype(np.float32)
    weights, method = np.ones_like(y), partial(total_variation, alpha=0.3)
    weights[..., 21:24] = 0
    scans = [
        LazyScan.of(y, geometry),
        LazyScan.of(y * weights, geometry),
        LazyScan.of(y * weights, geometry, weights),
    ]
    whole, bare, weighted = (Engine(AMPLE).volume(method, scan, range(1)) for scan in scans)
    assert rms(weighted - whole) < 0.1 * rms(bare - whole)


def test_a_lost_block_is_not_taken_for_metal(tmp_path):
    frames = FRAMES.copy()
    frames[30, :, 60:70] = 0
    scan = scan_of(tmp_path, frames)
    assert_unweighted(scan, np.s_[:, 30, 60:70])
    assert np.abs(scan.sinograms[:] - Y).max() < 0.3


@pytest.mark.parametrize("ceiling", [4095, 60000, 65535])
def test_saturated_rays_have_no_weight_and_the_hint_mends_the_rest(tmp_path, ceiling):
    frames = exposed(Y, 1.2 * (ceiling - DARK)).clip(max=ceiling).astype("u2")
    darks = DARK + NOISE[:9] * (ceiling == 60000)  # only noise tells so odd a level from a simulation's air
    scan = scan_of(tmp_path, frames, darks=darks, beam=ceiling - DARK)
    assert_unweighted(scan, frames.swapaxes(0, 1) == ceiling)
    assert "saturate" in " ".join(scan.warnings)
    mended = read_scan(scan.path, center=AXIS, air=1.2)
    assert abs((mended.sinograms[:] - Y)[scan.weights[:] > 0].mean()) < 0.003


@pytest.mark.parametrize("column", [[0], [-1], [0, 1]])
def test_a_faulty_outermost_column_is_replaced(tmp_path, column):
    frames = exposed(rows_of(project(DEGREES, discs=[(8, 0, 52, 0.01), *DISCS[1:]]), 5))
    assert scan_of(tmp_path, frames).weights[:].all()
    frames[..., column] = frames[..., [0, -1]].mean(axis=-1, keepdims=True) / len(column)
    assert_unweighted(scan_of(tmp_path, frames), np.s_[..., column])


@pytest.mark.parametrize(
    ("y", "ratio", "hint"), [(Y, 0.5, {"flux_normalisation": True}), (Y[..., 20:76], 4, {"air": 4})]
)
def test_flats_of_another_exposure_are_named(tmp_path, y, ratio, hint):
    scan = scan_of(tmp_path, exposed(y, ratio * BEAM), center=(y.shape[2] - 1) / 2)
    assert "exposure" in " ".join(scan.warnings) and f"--{next(iter(hint))}" in " ".join(scan.warnings)
    scan = read_scan(scan.path, center=(y.shape[2] - 1) / 2, **hint)
    assert rms(scan.sinograms[:] - y) < 0.02 and "exposure" not in " ".join(scan.warnings)


@pytest.mark.parametrize(
    ("read", "frames", "words"),
    [
        (without_fields, np.full((120, 5, 96), 100, "u2"), "shutter"),
        (without_fields, (DARK + NOISE).astype("u2"), "shutter"),
        (scan_of, DARK + NOISE, "shutter"),
        (without_fields, (FRAMES - 2**15).astype("i2"), "negative"),
        (without_fields, -FRAMES, "negative"),
    ],
)
def test_counts_that_can_be_no_scan_are_named(tmp_path, read, frames, words):
    try:
        said = " ".join(read(tmp_path, frames).warnings)
    except InputError as error:
        said = str(error)
    assert words in said


def test_a_faint_object_at_a_low_dose_raises_no_alarm(tmp_path):
    scan = scan_of(tmp_path, exposed(0.2 * balls(5), 30), beam=30)
    assert not scan.warnings and scan.weights[:].mean() > 0.999


@pytest.mark.parametrize("beam", [PARALLEL, FAN])
@pytest.mark.parametrize("scatter", [1000, "auto"])
def test_scatter_is_subtracted(tmp_path, beam, scatter):
    degrees = 2 * DEGREES
    y = rows_of(project(degrees, beam, discs=[(-15, 4, 16, 0.04), (17, -2, 14, 0.05)]), 1)
    scan = without_fields(tmp_path, exposed(y) + 900, beam, degrees, scatter=scatter)
    assert scan.settings["scatter"] == pytest.approx(1000, rel=0.05)
    assert rms(scan.sinograms[:] - y) < 0.02
    np.testing.assert_array_equal(read_scan(scan.path, **scan.settings).sinograms[:], scan.sinograms[:])


def test_no_scatter_is_fitted_to_an_object_that_cannot_show_it(tmp_path):
    scan = scan_of(tmp_path, exposed(rows_of(project(DEGREES, discs=DISCS[:1]))) + 500, scatter="auto")
    assert scan.settings["scatter"] is None and "too round" in " ".join(scan.warnings)
    with pytest.raises(InputError, match="Give a lower level"):
        read_scan(scan.path, scatter=2 * BEAM)
