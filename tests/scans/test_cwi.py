"""A cone-beam scan of spheres, traced ray by ray in 3D and stored as the CWI walnuts are."""

import numpy as np
import pytest
import tifffile
import torch

from n2i import InputError, RayTransform
from n2i.data.measured_module import MeasuredSinograms
from n2i.scans import find_scans, read_scan
from tests.scans.simulation import project

VIEWS, ROWS, COLUMNS, PITCH = 90, 48, 80, 1.2
SOURCE, DETECTOR, HEIGHT = 66.0, 133.0, 0.2
ROLL, SHIFT = np.radians(4), (2.6 * PITCH, -6.7 * PITCH)
# x, y, z, radius, attenuation. The small ones are cut off-centre, so a wrong row sees other circles.
SPHERES = [(0, 0, 0, 11, 0.02), (6, 2, 2.4, 3, 0.1), (-6, -3, -1.8, 2.6, 0.1), (-1, 6, 3.4, 2.5, 0.2)]
CIRCLES = [(x, y, np.sqrt(r**2 - (z - HEIGHT) ** 2), mu) for x, y, z, r, mu in SPHERES if r > abs(z - HEIGHT)]


def cone_vec(angle):
    cos, sin = np.cos(angle), np.sin(angle)
    at_zero = [
        [0, -SOURCE, HEIGHT],
        [SHIFT[0], DETECTOR, SHIFT[1]],
        [PITCH * np.cos(ROLL), 0, PITCH * np.sin(ROLL)],
        [-PITCH * np.sin(ROLL), 0, PITCH * np.cos(ROLL)],
    ]
    return at_zero @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])


def trace(source, middle, across, up):
    rows, columns = np.ogrid[:ROWS, :COLUMNS]
    rays = (
        middle
        + (columns - (COLUMNS - 1) / 2)[..., None] * across
        + (rows - (ROWS - 1) / 2)[..., None] * up
        - source
    )
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    misses = [np.linalg.norm(np.cross(sphere[:3] - source, rays), axis=-1) for sphere in SPHERES]
    return sum(
        2 * mu * np.sqrt(np.maximum(r**2 - miss**2, 0))
        for (*_, r, mu), miss in zip(SPHERES, misses, strict=True)
    )


def write_orbit(orbit, height=0.0, flux=1.0):
    orbit.mkdir(parents=True)
    vectors = np.array([cone_vec(angle) for angle in 0.3 + np.linspace(0, 2 * np.pi, VIEWS + 1)])
    vectors[:, :2, 2] += height
    np.savetxt(orbit / "scan_geom_corrected.geom", vectors.reshape(-1, 12))
    flat = flux * np.random.default_rng(0).uniform(9000, 12000, (ROWS, COLUMNS))
    images = {f"scan_{VIEWS - index:06}": flat * np.exp(-trace(*view)) for index, view in enumerate(vectors)}
    for name, image in (
        images | {"di000000": 0 * flat, "io000000": flat - 70, "io000001": flat + 70}
    ).items():
        tifffile.imwrite(orbit / f"{name}.tif", np.flipud(np.round(image + 200).T).astype(np.uint16))


@pytest.fixture
def walnut(tmp_path):
    write_orbit(tmp_path / "Walnut1" / "Projections" / "tubeV2")
    return tmp_path / "Walnut1"


def test_three_orbits_are_one_trajectory(walnut):
    for name, height, flux in ("tubeV1", -7, 0.8), ("tubeV3", 7, 1.3):
        write_orbit(walnut / "Projections" / name, height, flux)
    scan = read_scan(walnut, stripes=False)
    geometry = scan.volume_geometry
    assert (geometry.views, scan.warnings) == (3 * VIEWS, [])
    for view in 5, VIEWS + 20, 2 * VIEWS + 70:
        exact = trace(*geometry.vectors[view].reshape(4, 3))
        assert np.abs(scan.sinograms[:, view] - exact)[3:-3, 3:-3].mean() < 0.005
    assert read_scan(walnut / "Projections" / "tubeV3", stripes=False).volume_geometry.beam == "cone"
    assert MeasuredSinograms(walnut).scans[0].geometry.views == VIEWS  # slices come from the middle orbit


def test_the_source_plane_is_a_fan_beam_sinogram(walnut):
    scan = read_scan(walnut)
    assert set(walnut.rglob("*.*")) - set(scan.files) == set(walnut.rglob("scan_000000.tif"))
    geometry, row = scan.geometry, scan.default_slices[len(scan.default_slices) // 2]
    assert (geometry.source_distance, geometry.detector_distance) == pytest.approx((SOURCE, DETECTOR))
    np.testing.assert_allclose(geometry.angles, 0.3 + np.arange(VIEWS) * 2 * np.pi / VIEWS)
    beam = {
        "beam": "fan",
        "source_distance": SOURCE,
        "detector_distance": DETECTOR,
        "detector_spacing": PITCH,
    }
    exact = project(np.degrees(geometry.angles), beam, COLUMNS, geometry.center, CIRCLES)
    errors = [np.abs(scan.sinograms[other] - exact).mean() for other in (row, row - 1, row + 1)]
    assert errors[0] < 0.005 < min(errors[1:]) / 2
    assert find_scans(walnut.parent) == [walnut]


def test_the_reference_lies_as_our_image_does(walnut):
    (walnut / "Reconstructions").mkdir()
    x = (np.arange(301) - 150) * 0.1  # in ASTRA's volumes, y rises with the index
    volume_slice = sum(mu * (np.hypot(x - cx, x[:, None] - cy) < r) for cx, cy, r, mu in CIRCLES)
    tifffile.imwrite(walnut / "Reconstructions" / "full_AGD_50_000152.tiff", volume_slice.astype(np.float32))
    scan = read_scan(walnut)
    geometry = scan.geometry.replace(image_size=301, pixel_size=scan.reference.pixel_size)
    image = RayTransform(geometry).fbp(torch.from_numpy(scan.sinograms[scan.reference.row])).numpy()
    assert (
        np.corrcoef(image[40:-40, 40:-40].ravel(), scan.reference.image[40:-40, 40:-40].ravel())[0, 1] > 0.95
    )


def test_the_whole_detector_is_an_upright_cone(walnut):
    scan = read_scan(walnut, stripes=False)
    cone = scan.volume_geometry
    assert (cone.beam, cone.rows, cone.roll) == ("cone", ROWS, 0)
    offsets = ((COLUMNS - 1) / 2 - cone.axis_column) * PITCH, ((ROWS - 1) / 2 - cone.source_row) * PITCH
    turn = np.array([[np.cos(0.3), np.sin(0.3), 0], [-np.sin(0.3), np.cos(0.3), 0], [0, 0, 1]])
    upright = [
        [0, -SOURCE, HEIGHT],
        [offsets[0], DETECTOR, HEIGHT + offsets[1]],
        [PITCH, 0, 0],
        [0, 0, PITCH],
    ]
    assert np.abs(scan.sinograms[:][:, 0] - trace(*upright @ turn))[3:-3, 3:-3].mean() < 0.005


def test_a_rising_source_is_refused_as_a_helix(walnut):
    path = walnut / "Projections" / "tubeV2" / "scan_geom_corrected.geom"
    vectors = np.loadtxt(path)
    vectors[:, [2, 5]] += np.linspace(0, 30, len(vectors))[:, None]
    np.savetxt(path, vectors)
    with pytest.raises(InputError, match="helical scan"):
        read_scan(walnut)


def test_a_lost_projection_is_named(walnut):
    (walnut / "Projections" / "tubeV2" / "scan_000031.tif").unlink()
    with pytest.raises(InputError, match=r"scan_000031\.tif"):
        read_scan(walnut)
    assert read_scan(walnut, skip_missing=True).geometry.views == VIEWS - 1
