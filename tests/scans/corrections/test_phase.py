import numpy as np
import pytest
from algotom.prep.filtering import fresnel_filter

from n2i.scans import read_scan
from tests.scans.corrections.scanner import corrections, rms
from tests.scans.simulation import finding, write_array, write_geometry

RATIO, KEV, DISTANCE, PIXEL = 200, 25, 20, 0.002  # lengths in mm
WAVELENGTH = 1.2398e-6 / KEV
PHASE = {"paganin": RATIO, "energy": KEV, "propagation": DISTANCE, "pitch": PIXEL}
KNOWN = {"values": "transmission", "air": 1, "center": 47.5, "roll": 0}
DEGREES = [0, 60, 120]


def ball(view, rows=80, fine=3):
    """Line integrals [row, column] of a ball with a pore, on a finer grid."""
    v, u = ((np.arange(fine * size) + 0.5) / fine - size / 2 for size in (rows, 96))
    chord = [
        np.sqrt(np.maximum(r**2 - (u - x) ** 2 - v[:, None] ** 2, 0)) for x, r in [(0, 22), (4 * view, 6)]
    ]
    return 0.002 * (chord[0] - chord[1])


def coarse(image, fine=3):
    return image.reshape(len(image) // fine, fine, -1, fine).mean(axis=(1, 3))


def propagated(y, fine=3):
    """The intensity behind the object, by the Fresnel propagator: no approximation of Paganin's is in it."""
    down, across = (np.fft.fftfreq(size, PIXEL / fine) for size in y.shape)
    propagator = np.exp(-1j * np.pi * WAVELENGTH * DISTANCE * (down[:, None] ** 2 + across**2))
    return coarse(np.abs(np.fft.ifft2(np.fft.fft2(np.exp(-y / 2 * (1 + 1j * RATIO))) * propagator)) ** 2)


FRAMES = np.stack([propagated(ball(view)) for view in range(3)])
TRUTH = np.stack([coarse(ball(view)) for view in range(3)], axis=1)


def test_the_fringes_go_and_the_result_is_algotoms(tmp_path):
    scan = read_scan(write_array(tmp_path, FRAMES, DEGREES), **KNOWN, **PHASE)
    assert not corrections(scan)
    assert (
        rms(scan.sinograms[:] - TRUTH) < 0.03 * rms(TRUTH) < 0.1 * rms(-np.log(FRAMES).swapaxes(0, 1) - TRUTH)
    )
    ratio = np.pi * WAVELENGTH * DISTANCE * RATIO / PIXEL**2
    theirs = [-np.log(fresnel_filter(frame, ratio, dim=2, pad=0, apply_log=False)) for frame in FRAMES]
    assert rms(scan.sinograms[:] - np.stack(theirs, axis=1)) < 0.01 * rms(TRUTH)


def test_a_cone_has_the_fringes_of_a_shorter_distance_on_smaller_pixels(tmp_path):
    path = write_array(tmp_path, FRAMES, DEGREES)
    expected = read_scan(path, **KNOWN, **PHASE).sinograms[:]
    cone = {"beam": "cone", "source_distance": 3, "detector_distance": 6, "detector_spacing": 0.3 * PIXEL}
    write_geometry(tmp_path, cone, DEGREES, unit="cm")  # a magnification of three
    scan = read_scan(path, **KNOWN, paganin=RATIO, energy=KEV)
    np.testing.assert_allclose(scan.sinograms[:], expected, atol=1e-5)
    assert scan.settings["propagation"] == pytest.approx(60)
    assert "25 keV" in finding(scan, "Phase retrieval").finding


def test_one_row_is_taken_to_go_on_above_and_below(tmp_path):
    tall, single = (np.repeat(FRAMES[:, 40:41], rows, axis=1) for rows in (9, 1))
    rows = [
        read_scan(write_array(tmp_path, frames, DEGREES), **KNOWN, **PHASE).sinograms[0]
        for frames in (tall, single)
    ]
    np.testing.assert_allclose(*rows, atol=1e-5)
