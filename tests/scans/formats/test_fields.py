"""Flats and darks that are not what they claim, flats in time, and wrapped counts."""

import numpy as np
import pytest
import tifffile

from n2i.scans import read_scan
from tests.scans.formats.writers import FRAMES, TRUTH, add, raw_scan, steps, write_nxtomo
from tests.scans.simulation import AIR, DEGREES, write_exchange, write_geometry, write_tiffs

GAIN = np.random.default_rng(0).uniform(0.7, 1.1, (3, 96))


def noisy(level, count=10, seed=1):
    return np.random.default_rng(seed).poisson(level + 100, (count, 3, 96)).astype(np.uint16)


def as_exchange(folder, data, flats, darks):
    return write_exchange(folder / "scan.h5", data, DEGREES, flats, darks)


def as_nxtomo(folder, data, flats, darks):
    keys = np.repeat([1, 2, 0], [len(flats), len(darks), len(data)])
    angles = np.append(np.zeros(len(flats) + len(darks)), DEGREES)
    return write_nxtomo(folder / "scan.nxs", np.concatenate([flats, darks, data]), keys, angles)


def as_tiffs(folder, data, flats, darks):
    for frames, name in ((data, "p_{}.tif"), (flats, "flat_{}.tif"), (darks, "dark_{}.tif")):
        write_tiffs(folder, frames, name)
    return write_geometry(folder).parent


every_format = pytest.mark.parametrize("write", [as_exchange, as_nxtomo, as_tiffs])


@pytest.mark.parametrize("beam", [0.3, 30, 3000, AIR])
def test_clean_fields_get_their_plain_mean(tmp_path, beam):
    flicker = np.random.default_rng(2).normal(1, 0.02, (10, 1, 1))
    flats, darks = noisy(beam * GAIN * flicker) - 100 * (beam < 1), noisy(0, seed=3) * (beam > 1)
    raw = raw_scan(as_exchange(tmp_path, FRAMES, flats, darks))
    np.testing.assert_array_equal(raw.flat, flats.mean(axis=0).astype(np.float32))
    assert list(steps(raw)) == ["Format"]
    assert not raw.flats_in_time


@every_format
@pytest.mark.parametrize(
    ("odd", "level"),
    [([0, 1], 0), (range(7), 0), ([4], AIR * GAIN * np.exp(-TRUTH[0])), ([9], 0.8 * AIR * GAIN)],
    ids=["shutter shut", "mostly shut", "object in the way", "shutter closing"],
)
def test_flats_that_are_none_are_named_and_left_out(tmp_path, write, odd, level):
    flats = noisy(AIR * GAIN)
    flats[odd] = noisy(level, len(odd))
    path = write(tmp_path, FRAMES, flats, noisy(0))
    raw = raw_scan(path)
    np.testing.assert_allclose(raw.flat, np.delete(flats, odd, 0).mean(axis=0), rtol=1e-6)
    assert (f"flat_{odd[0]}.tif" if write is as_tiffs else f"frame {odd[0]}") in steps(raw)["Outlying flats"]
    np.testing.assert_allclose(raw_scan(path, robust_flats=False).flat, flats.mean(axis=0), rtol=1e-6)


@pytest.mark.parametrize(("odd", "level"), [([0], 0.02 * AIR), (range(6), AIR)])
def test_darks_with_beam_in_them_are_left_out(tmp_path, odd, level):
    darks = noisy(0)
    darks[odd] = noisy(level, len(odd))
    raw = raw_scan(as_exchange(tmp_path, FRAMES, noisy(AIR), darks))
    np.testing.assert_allclose(raw.dark, np.delete(darks, odd, 0).mean(axis=0), rtol=1e-6)


@every_format
def test_zingers_stay_out_of_the_mean_and_a_hot_pixel_stays_in(tmp_path, write):
    flats, darks = noisy(20_000 * GAIN), noisy(0)
    flats[:, 1, 7] = 64_000
    expected = flats.mean(axis=0), darks.mean(axis=0)
    flats[[0, 2, 3, 3, 9], [0, 0, 2, 2, 1], [5, 5, 40, 41, 95]], darks[4, 1, 1] = 60_000, 9000
    raw = raw_scan(write(tmp_path, FRAMES, flats, darks))
    np.testing.assert_allclose(raw.flat, expected[0], rtol=0.005)
    np.testing.assert_allclose(raw.dark, expected[1], atol=5)
    assert steps(raw)["Zingers in flats"].startswith("5 values")


def assert_before_and_after(raw, times=(-0.5, 59.5)):
    assert [time for time, _ in raw.flats_in_time] == list(times)
    assert [flat.mean() for _, flat in raw.flats_in_time] == [AIR, AIR / 2]
    assert raw.flat.mean() == 0.75 * AIR


BATCHES = np.repeat([AIR, AIR // 2], 3)[:, None, None] * np.ones((3, 96), int)


def test_nxtomo_flats_know_their_places(tmp_path):
    frames = np.concatenate([BATCHES[:3], FRAMES[:40], BATCHES[3:], FRAMES[40:]])
    path = write_nxtomo(tmp_path / "scan.nxs", frames, np.repeat([1, 0, 1, 0], [3, 40, 3, 20]))
    assert_before_and_after(raw_scan(path), (-0.5, 39.5))


@pytest.mark.parametrize(
    ("items", "times"),
    [
        ({"process/acquisition/flat_fields/flat_field_mode": [b"Both"]}, (-0.5, 59.5)),
        ({"exchange/theta_white": [0, 0, 0, 354, 354, 354]}, (0, 59)),
        (
            {
                "defaults/HDF5FrameLocation": np.repeat(
                    [b"/exchange/data_white", b"/exchange/data"] * 2, [3, 50, 3, 10]
                )
            },
            (-0.5, 49.5),
        ),
    ],
)
def test_data_exchange_flats_know_their_places(tmp_path, items, times):
    assert_before_and_after(raw_scan(add(as_exchange(tmp_path, FRAMES, BATCHES, None), items)), times)


@pytest.mark.parametrize(
    "names", [("flat_before_{}", "flat_after_{}"), ("flats/{}", "flats2/{}"), ("ob_pre/{}", "ob_post/{}")]
)
def test_image_flats_know_their_places_by_name(tmp_path, names):
    write_geometry(write_tiffs(tmp_path, FRAMES))
    for name, frames in zip(names, np.split(BATCHES, 2), strict=True):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        write_tiffs(tmp_path, frames, f"{name}.tif")
    assert_before_and_after(raw_scan(tmp_path))


@every_format
def test_counts_that_wrapped_are_unsigned_again(tmp_path, write):
    flats, darks = np.full((2, 3, 96), AIR, np.uint16), np.zeros((2, 3, 96), np.int16)
    path = write(tmp_path, FRAMES.view(np.int16), flats.view(np.int16), darks)
    scan = read_scan(path)
    np.testing.assert_allclose(scan.sinograms[0], TRUTH, atol=1e-3)
    assert "stored as int16" in scan.steps[0].finding
    assert "Wrapped counts" in steps(scan)
    assert raw_scan(path, unwrap=False).frames.read().min() < 0


@pytest.mark.parametrize("marker", [-1, -32768, None])
def test_real_negatives_are_left_alone(tmp_path, marker):
    frames = (FRAMES // 2).astype(np.int16)
    if marker is None:  # noise about a subtracted dark
        frames += np.random.default_rng(0).integers(-30, 30, frames.shape, np.int16) - np.int16(
            np.median(frames)
        )
    else:
        frames[:, :, ::9] = marker
    tifffile.imwrite(write_geometry(tmp_path).with_name("stack.tif"), frames)
    np.testing.assert_array_equal(raw_scan(tmp_path).frames.read(), frames)
