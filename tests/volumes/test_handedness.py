import numpy as np

import n2i
from tests.scans.simulation import write_array
from tests.volumes.volumes import written


def test_frames_as_the_source_sees_them_give_a_right_handed_volume(tmp_path):
    """Four balls span a right-handed frame in a room whose z is up. The source looks along y."""
    balls = np.array([[-3, -3, -3], [5, -3, -3], [-3, 5, -3], [-3, -3, 5]])
    degrees, (down, right) = np.arange(36) * 10.0, np.mgrid[-7.5:8, -11.5:12]
    frames = np.zeros((36, 16, 24))
    for frame, turn in zip(frames, np.radians(degrees), strict=True):  # clockwise, seen from above
        for density, (x, y, z) in enumerate(balls, 1):
            across, depth = x * np.cos(turn) + y * np.sin(turn), 30 - x * np.sin(turn) + y * np.cos(turn)
            frame += density * np.exp(
                -((right - across * 30 / depth) ** 2 + (down + z * 30 / depth) ** 2) / 2
            )
    beam = {"beam": "cone", "source_distance": 30, "detector_distance": 0, "detector_spacing": 1}
    reading = {"values": "line_integrals", "center": 11.5, "roll": 0, "source_row": 7.5, "stripes": False}
    path, out = write_array(tmp_path, frames / 10, degrees, beam), tmp_path / "out"
    n2i.reconstruct_scan(path, out, method="fbp", report=False, slices="2:14", **reading)
    volume, found = written(out), []
    for _ in balls:  # the densest first
        found.insert(0, place := np.unravel_index(volume.argmax(), volume.shape))
        volume[tuple(slice(max(0, at - 3), at + 4) for at in place)] = 0
    assert np.linalg.det((np.array(found[1:]) - found[0])[:, ::-1]) > 300
