"""Exact projections of discs and ellipsoids, and files that hold them. None uses the package's projector."""

import h5py
import numpy as np
import tifffile
import yaml

# x, y, radius, attenuation; in detector columns at the axis, for a detector of 96
DISCS = [(2, -3, 32, 0.02), (14, 6, 8, 0.03), (-12, -14, 6, -0.02), (-9, 15, 4, 0.05), (5, -20, 3, 0.04)]
WIDE = [(3, 1, 75, 0.01), *DISCS[1:], (30, 35, 7, 0.02)]
FAN = {"beam": "fan", "source_distance": 150.0, "detector_distance": 75.0, "detector_spacing": 1.5}
CONE = FAN | {"beam": "cone"}
PARALLEL = {"beam": "parallel"}
DEGREES = np.arange(60) * 6.0
AIR = 50_000


def project(degrees=DEGREES, beam=PARALLEL, columns=96, center=None, discs=DISCS):
    """Line integrals [view, column], averaged over the width of a column."""
    theta = np.radians(degrees)[:, None, None]
    center = (columns - 1) / 2 if center is None else center
    u = (np.arange(columns)[:, None] + np.linspace(-0.4, 0.4, 5) - center) * beam.get("detector_spacing", 1)
    across, along = np.exp(1j * theta), 1j * np.exp(1j * theta)
    pixel = u * across + beam.get("detector_distance", 0) * along
    ray = pixel + beam["source_distance"] * along if beam["beam"] != "parallel" else along
    total = 0
    for x, y, radius, attenuation in discs:
        miss = ((x + 1j * y - pixel) * np.conj(ray) / abs(ray)).imag
        total = total + 2 * attenuation * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total.mean(axis=-1)


def grains(seed, radius=30, height=24, count=25):
    """A body with grains and a leaning rod in it, as ellipsoids: (centre, three half axes, attenuation)."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-0.6, 0.6, (count, 3)) * (radius, radius, 1.5 * height)
    body = (*rng.uniform(-2, 2, 2), 0), np.diag([radius, 0.9 * radius, 2 * height]), 0.5 / radius
    rod = places[0] * (1, 1, 0), np.array([[2, 0, 0], [0, 2, 0], [*rng.uniform(-6, 6, 2), height]]), 0.04
    return [body, rod, *((place, np.eye(3) * rng.uniform(1.5, 4), 0.04) for place in places)]


def project_volume(ellipsoids, degrees, beam=PARALLEL, shape=(48, 80), center=None, roll=0, source_row=None):
    """Line integrals [view, row, column] on a detector that is turned by `roll` degrees."""
    pivot = [(n - 1) / 2 if at is None else at for n, at in zip(shape, (source_row, center), strict=True)]
    rows, columns = np.indices(shape).reshape(2, -1) - np.array(pivot)[:, None]
    place = (columns + 1j * rows) * np.exp(1j * np.radians(roll)) * beam.get("detector_spacing", 1)
    pixels = np.stack([place.real, np.full(place.shape, beam.get("detector_distance", 0)), place.imag])
    rays = np.array([[0.0], [1], [0]]) * beam.get("source_distance", 1) + pixels * (
        beam["beam"] != "parallel"
    )
    rays /= np.linalg.norm(rays, axis=0)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turns = np.array([[cos, -sin, 0 * cos], [sin, cos, 0 * cos], [0 * cos, 0 * cos, cos**0]]).transpose(
        2, 0, 1
    )
    total = np.zeros((len(turns), len(place)))
    for middle, axes, attenuation in ellipsoids:
        to_ball = np.linalg.inv(axes.T)
        for view, turn in zip(total, to_ball @ turns, strict=True):
            start, step = turn @ pixels - (to_ball @ middle)[:, None], turn @ rays
            a, b, c = (np.einsum("ij,ij->j", *pair) for pair in [(step, step), (start, step), (start, start)])
            view += 2 * attenuation * np.sqrt(np.maximum(b * b - a * (c - 1), 0)) / a
    return total.reshape(-1, *shape)


def noisy(y, sigma=0.01, seed=0):
    return y + np.random.default_rng(seed).normal(0, sigma, y.shape)


def counts(sinogram, rows=3):
    """[view, row, column]; each row attenuates a tenth less than the one before."""
    return AIR * np.exp(-sinogram[:, None] * 0.9 ** np.arange(rows)[:, None])


def write_geometry(folder, beam=PARALLEL, angles=None, **more):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "geometry.yaml"
    path.write_text(yaml.safe_dump({**beam, "angles": angles or {"first": 0, "last": 354}, **more}))
    return path


def write_array(folder, array, degrees=DEGREES, beam=PARALLEL):
    write_geometry(folder, beam, np.asarray(degrees).tolist())
    np.save(folder / "scan.npy", array)
    return folder / "scan.npy"


def write_tiffs(folder, frames, name="p_{}.tif", first=0, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / name.format(number), frame, **options)
    return folder


def write_exchange(path, data, theta=DEGREES, flat=None, dark=None, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=data, **options)
        for name, values in {"theta": theta, "data_white": flat, "data_dark": dark}.items():
            if values is not None:
                file[f"exchange/{name}"] = values
    return path


def finding(scan, name):
    return next(step for step in scan.steps if step.name == name)
