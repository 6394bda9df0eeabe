"""Small volumes that change along the axis, and their scans in every beam."""

from pathlib import Path

import numpy as np
import tifffile
import torch
import yaml

import n2i
from n2i.volumes.output.formats import open_store

BEAMS = ("parallel", "fan", "cone")
PIXEL = 0.5


def geometry_of(beam, rows=20, size=32, views=48):
    grid = {"detectors": size, "image_size": size, "pixel_size": PIXEL}
    if beam == "parallel":
        return n2i.ParallelBeam(angles=np.arange(views) * np.pi / views, detector_spacing=PIXEL, **grid)
    grid |= {"angles": np.arange(views) * 2 * np.pi / views, "detector_spacing": 2 * PIXEL}
    grid |= {"source_distance": 3 * size * PIXEL, "detector_distance": 3 * size * PIXEL}
    return n2i.FanBeam(**grid) if beam == "fan" else n2i.ConeBeam(rows=rows, **grid)


def body(rows=20, size=32):
    """An ellipsoid with a dense ball and a hole, with no symmetry."""
    z, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in (rows, size, size)), indexing="ij")
    volume = 0.1 * ((x / 0.75) ** 2 + (y / 0.6) ** 2 + (z / 0.85) ** 2 < 1)
    volume += 0.1 * ((x - 0.3) ** 2 + (y + 0.1) ** 2 + (z - 0.2) ** 2 < 0.08)
    volume -= 0.1 * ((x + 0.3) ** 2 + (y - 0.1) ** 2 + (z + 0.2) ** 2 < 0.05)
    return volume.astype(np.float32)


def scan_of(beam, rows=20, size=32, views=48, noise=0.06):
    """The data, the geometry and the truth."""
    geometry, truth = geometry_of(beam, rows, size, views), body(rows, size)
    y = n2i.RayTransform(geometry)(torch.tensor(truth)).numpy()
    y += noise * y.max() * np.random.default_rng(0).standard_normal(y.shape, np.float32)
    return y, geometry, truth


def save(folder, y, geometry, **keys):
    """Writes the scan. Returns its path and the keywords that read it back as it is."""
    lengths = {name: getattr(geometry, name) for name in geometry.lengths if name != "pixel_size"}
    described = {"beam": geometry.beam, "angles": np.degrees(geometry.angles).tolist(), "unit": "mm"}
    described |= {name: value for name, value in lengths.items() if value} | keys
    np.save(folder / "scan.npy", y)
    (folder / "geometry.yaml").write_text(yaml.safe_dump(described))
    reading = {"geometry": folder / "geometry.yaml", "layout": "sinograms", "values": "line_integrals"}
    reading |= {"center": geometry.axis_column, "roll": 0.0, "stripes": False, "truncated": False}
    return folder / "scan.npy", reading


def flags(reading):
    return [f"--no-{key}" if value is False else f"--{key}={value}" for key, value in reading.items()]


def written(out):
    return np.stack([tifffile.imread(path) for path in sorted(Path(out, "slices").iterdir())])


def volume_of(result, **more):
    """Its attenuations, in any format."""
    folder = Path(result.slices).parent
    return open_store(folder, result.settings, **more).read(result.settings["slices"])


def error(volume, truth):
    return float(np.sqrt(np.mean((volume - truth) ** 2)))


class Heard(n2i.Progress):
    def __init__(self):
        self.said, self.warned, self.shares, self.finishing = [], [], [], []

    def say(self, text):
        self.said.append(text)

    def warn(self, text):
        self.warned.append(text)

    def advance(self, task, share):
        if task not in ("Choosing", "Preparing"):
            (self.finishing if task == "Finishing" else self.shares).append(share)


class Stopping(Heard):
    """Raises once, when that task first passes that share."""

    def __init__(self, task, share, error=KeyboardInterrupt):
        super().__init__()
        self.task, self.share, self.error = task, share, error

    def advance(self, task, share):
        super().advance(task, share)
        if task == self.task and share >= self.share:
            self.task = None
            raise self.error
