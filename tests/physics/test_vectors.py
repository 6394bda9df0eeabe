"""Any trajectory, against the exact integrals of blobs and cylinders along its own rays."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from n2i import Grid, InputError, RayTransform, VectorBeam
from n2i.passes import LazyScan
from n2i.passes.engine import Engine
from n2i.passes.planning import Budget
from n2i.physics.backends import selfcheck
from n2i.physics.backends.numba import cone as upright
from n2i.physics.backends.numba import vector as numba_vector
from n2i.physics.coverage import coverage_warning
from n2i.physics.geometry import Geometry
from n2i.physics.geometry.orbit import turning_vectors
from n2i.physics.splits import Splitting
from tests.physics import cases, spheres
from tests.physics.cases import difference, evenly, noise

GRID = Grid((26, 30, 32), (1.1, 1.0, 1.0), (0.5, -0.4, 0.7))


def beam(vectors, rows=32, parallel=False, grid=GRID, detectors=44):
    return VectorBeam(vectors=vectors, rows=rows, detectors=detectors, grid=grid, parallel=parallel)


def turned(vectors, rotations):
    return np.einsum("...ij,...kj->...ki", rotations.as_matrix(), vectors.reshape(-1, 4, 3)).reshape(-1, 12)


def helix(rise, turns, views=48, rows=16, pitch=(1.5, 1.5), **more):
    angles = evenly(round(turns * views), 360 * turns)
    heights = rise * (angles / math.tau - turns / 2)
    return beam(turning_vectors(angles, (90, 45), pitch, rise=heights), rows, **more)


def circle(angles, **more):
    return turning_vectors(angles, (90, 45), (1.5, 1.5), **more)


THREE = np.repeat([-12, 0, 12], 48)
ROUND = {
    "helix": helix(13, 3.6),
    "steep helix": helix(22, 2.3, 72),
    "clockwise helix, rows downwards": helix(-11, 4, pitch=(-1.5, -1.5)),
    "three circles": beam(circle(evenly(144, 1080), rise=THREE), 22),
    "three offset circles": beam(circle(evenly(144, 1080), rise=THREE, shift=(0, 9.3)), 22, detectors=28),
    "two half turns": beam(
        turning_vectors(evenly(72, 360) % math.pi, None, (1, 1), rise=np.repeat([-8, 8], 36)), 20, True
    ),
    "short scan in a mirror": beam(circle(evenly(50, 220)) * np.repeat([1, 1, -1, 1], 3), 40),
    "rolled circle": beam(circle(evenly(60), roll=0.2, shift=(1, -2)), 44),
}
LAMINOGRAPHY = {
    "parallel": beam(turning_vectors(evenly(60), None, (1, 1), tilt=0.5), 48, True),
    "cone": beam(circle(evenly(60), tilt=-0.7), 48),
}
ANYWHERE = turned(circle(np.zeros(150), shift=(1, 2), roll=0.1), Rotation.random(150, random_state=0))
FREE = {
    "cone": beam(ANYWHERE, 44),
    "parallel": beam(ANYWHERE / np.repeat([7, 1, 1.5, 1.5], 3) * np.repeat([1, 0, 1, 1], 3), 44, True),
}
ABOUT_Y = beam(turned(circle(evenly(60)), Rotation.from_euler("xz", [90, 10], degrees=True)), 44)
ALL = ROUND | {f"laminography, {name}": each for name, each in LAMINOGRAPHY.items()} | {"about y": ABOUT_Y}
ALL |= {f"anywhere, {name}": each for name, each in FREE.items()}


def each_of(named):
    return pytest.mark.parametrize("geometry", named.values(), ids=named)


def rays(geometry):
    """Two points on each, as [row, view, column, 3]."""
    source, middle, column, row = geometry.vectors.reshape(-1, 4, 1, 3).swapaxes(0, 1)
    rows, columns = (np.arange(n) - (n - 1) / 2 for n in (geometry.rows, geometry.detectors))
    pixels = middle + columns[:, None] * column + rows[:, None, None, None] * row
    return pixels - source if geometry.parallel else source + 0 * pixels, pixels


def voxels(grid):
    z, y, x = np.ix_(
        *((np.arange(n) - (n - 1) / 2) * size for n, size in zip(grid.shape, grid.voxel_size, strict=True))
    )
    return np.broadcast_arrays(grid.middle[2] + x, grid.middle[1] - y, grid.middle[0] + z)


def blobs(geometry):
    return spheres.blob_volume(*voxels(geometry.grid), spheres.SMOOTH), spheres.blob_projections(
        *rays(geometry), spheres.SMOOTH
    )


def cylinder(geometry, centre=(1.5, -1.0), radius=12.0):
    """The integrals of an endless one along z, and the voxels well within it."""
    start, end = rays(geometry)
    way, (x, y, _) = end - start, voxels(geometry.grid)
    level, aside = np.hypot(way[..., 0], way[..., 1]), start[..., :2] - centre
    miss = (aside[..., 0] * way[..., 1] - aside[..., 1] * way[..., 0]) / level
    chords = 2 * np.sqrt((radius**2 - miss**2).clip(0)) * np.linalg.norm(way, axis=-1) / level
    return chords.astype("f4"), np.hypot(x - centre[0], y - centre[1]) < radius - 3


@each_of(ALL)
def test_projections_are_the_exact_integrals_and_pass_the_dot_test(geometry):
    A = RayTransform(geometry[::7])
    x, exact = blobs(A.geometry)
    assert difference(A(x), exact) < 0.015
    x = noise(*x.shape)
    y = A(x) + noise(*exact.shape, seed=1)
    assert float((A(x) * y).double().sum() / (x * A.T(y)).double().sum()) == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("backend", ["numba", pytest.param("triton", marks=cases.needs_triton)])
def test_the_back_ends_share_one_discretisation(backend):
    """Upright views, others, one whose source is in the grid, and one that misses it."""
    device = cases.TRITON_DEVICE if backend == "triton" else "cpu"
    views = [
        circle(np.array([0.4, 2.0]), rise=1.0),
        ANYWHERE[:2],
        ANYWHERE[2:3] / 40,
        circle(np.ones(1), rise=90.0),
    ]
    mixed = np.concatenate([*views, views[0] * np.repeat([1, 1, 1, -1], 3)])
    for parallel in False, True:
        geometry = beam(mixed, 5, parallel, Grid((4, 7, 6), (1.2, 0.9, 1), (0.3, 0, 1)), 9)
        ours, theirs = (
            RayTransform(geometry, name)._kernels(torch.device(at))
            for name, at in ((backend, device), ("torch", "cpu"))
        )
        for name, (operator, shape) in selfcheck.operators(ours, geometry).items():
            given = noise(2, *shape)
            assert (
                difference(
                    operator(given.to(device)), selfcheck.operators(theirs, geometry)[name][0](given.double())
                )
                < 1e-5
            )


def test_each_ray_has_one_owner_among_many_bricks_on_any_threads():
    """The first two views' rays run along diagonals, and through the bricks' very edges."""
    diagonals = [[1, 1, 0, 0, 0, 0.5, 1, 0, 0, 0, 0.25, 1], [1, 0, 1, 0, 0.5, 0, 0, 1, 0, 1, 0, -0.5]]
    grid, threads = Grid((43, 50, 45)), torch.get_num_threads()
    for geometry in beam(diagonals, 30, True, grid, 70), beam(ANYWHERE[:3], 20, False, grid, 70):
        A, x, y = RayTransform(geometry), noise(*grid.shape), noise(*geometry.sinogram_shape)
        found, reference = (A(x), A.T(y)), A.replace(backend="torch")
        assert max(map(difference, found, (reference(x.double()), reference.T(y.double())))) < 1e-5
        torch.set_num_threads(2)
        try:
            assert torch.equal(A(x), found[0]) and torch.equal(A.T(y), found[1])
        finally:
            torch.set_num_threads(threads)


@each_of({name: ALL[name] for name in [*list(ROUND)[:-1], "laminography, parallel"]})
def test_upright_views_keep_the_cones_kernels(geometry):
    assert {group[0] for group in numba_vector._groups(geometry)} == {upright}


@pytest.mark.parametrize(
    "geometry",
    [
        spheres.cone(evenly(7), source_row=11.3, center=14.2, slices=range(-2, 30)),
        spheres.cone(evenly(7), roll=0.08, source_row=13.4),
        cases.parallel(evenly(7, 170), 16, center=10.2).stacked(5, 0.1),
        cases.fan(evenly(7), 16, center=14.7),
    ],
    ids=["cone", "rolled", "stack", "fan"],
)
def test_other_geometries_convert_and_project_alike(geometry):
    is_rolled, vectors = bool(getattr(geometry, "roll", 0)), geometry.as_vectors()
    x = spheres.smooth(geometry)[0] if is_rolled else noise(*geometry.image_shape)
    y = RayTransform(vectors)(x.view(vectors.image_shape)).view(geometry.sinogram_shape)
    assert difference(y, RayTransform(geometry)(x)) < (0.01 if is_rolled else 1e-5)
    assert vectors.axis_column == pytest.approx(geometry.axis_column, abs=0.2 * is_rolled + 1e-6)


@each_of(ROUND | LAMINOGRAPHY)
def test_fbp_returns_a_uniform_object_at_its_value(geometry):
    y, inside = cylinder(geometry)
    for views in slice(None), Splitting(3, 1).splits(geometry.views)[1].seen:
        x = RayTransform(geometry[views]).fbp(y[:, views])
        assert max(abs(image[mask].mean() - 1) for image, mask in zip(x, inside, strict=True)) < 0.02
        assert x[inside].std() < 0.04


@each_of(ROUND | {"about y": ABOUT_Y} | {f"anywhere, {name}": each for name, each in FREE.items()})
def test_fbp_returns_blobs(geometry):
    (x, y), inside = blobs(geometry), geometry.scanned
    assert difference(RayTransform(geometry).fbp(y)[:, inside], x[:, inside]) < (
        0.07 if geometry.has_local_fbp else 0.03
    )


@each_of({name: ALL[name] for name in ("steep helix", "rolled circle", "anywhere, cone")})
def test_fbp_is_differentiable(geometry):
    A = RayTransform(geometry[::6].binned(2, 2).replace(grid=Grid((7, 8, 8), 3)))
    y, weights = noise(2, *A.geometry.sinogram_shape).requires_grad_(), noise(2, 7, 8, 8, seed=1)
    x = A.fbp(y, "hann")
    assert ((torch.autograd.grad(x, y, weights)[0] * y).sum() - (x * weights).sum()).abs() < 1e-4 * x.norm()


@each_of({name: ALL[name] for name in ("steep helix", "rolled circle", "laminography, cone", "about y")})
def test_a_slab_needs_only_its_rays_and_shares_add_up(geometry, monkeypatch):
    A, slices, y = RayTransform(geometry), range(19, 23), noise(*geometry.sinogram_shape)
    own, whole = geometry.rays(slices), A.fbp(y)
    monkeypatch.setattr("n2i.physics.fbp.filtering.CHUNK", 16 * geometry.detectors)
    part = RayTransform(geometry.part(slices, own.rows).inner(3))
    shares = (part.fbp_share(y[own.at[0], list(some)], some) for some in (own.views[:9], own.views[9:]))
    assert difference(sum(shares), whole[19:23, 3:-3, 3:-3]) < 1e-4
    assert difference(part[own.at[1]].T(y[own.at]), A.T(y)[19:23, 3:-3, 3:-3]) < 1e-5
    x, crossed = noise(*geometry.image_shape), geometry.crossed(range(3, 6))
    kept = torch.tensor([index in crossed for index in geometry.slices])[:, None, None]
    assert torch.equal(A(x * kept)[3:6], A(x)[3:6])


class Recorded:
    def __init__(self, shape):
        self.shape, self.views = shape, []

    def __getitem__(self, index):
        block = np.broadcast_to(np.float32(1), self.shape)[index]
        self.views.append(block.shape[1])
        return block


def test_a_longer_helix_takes_no_more_memory_and_no_more_views_for_a_slab():
    found = []
    for turns in 10, 40:
        geometry = helix(13, turns, 12, grid=Grid((13 * (turns - 2), 8, 8), (1, 4, 4)))
        y, engine = Recorded(geometry.sinogram_shape), Engine(Budget(1e9))
        engine.volume(lambda scan, _: scan.closed(2).fbp(), LazyScan.of(y, geometry), range(40, 56))
        found.append((max(y.views), engine.executor.declared))
    assert found[1][0] <= found[0][0] < 60 and found[1][1] < 1.1 * found[0][1]


def test_interleaved_circles_are_split_so_that_each_keeps_its_views():
    heights = np.tile([-8, 8], 40)
    geometry = beam(circle(evenly(40).repeat(2), rise=heights), 22)
    held = np.argsort(geometry.angles)[Splitting(9, 1).splits(80)[0].held]
    assert sorted(heights[held]) == [-8] * 4 + [8] * 4


def test_it_says_what_is_not_measured():
    assert "within 29° of the axis" in coverage_warning(LAMINOGRAPHY["parallel"], range(10, 16))
    long = ROUND["helix"].replace(grid=Grid((80, 30, 30)))
    assert coverage_warning(long, range(30, 50)) is None and "Some views miss" in coverage_warning(long, [5])


def test_it_is_stored_scaled_binned_and_thinned():
    geometry = ROUND["rolled circle"][::9]
    x, y = blobs(geometry)
    stored = Geometry.from_dict(geometry.to_dict())
    assert np.array_equal(stored.vectors, geometry.vectors) and stored.grid == GRID
    assert difference(RayTransform(geometry.scaled(3))(x), 3 * y) < 0.015
    binned = torch.nn.functional.avg_pool2d(y.transpose(0, 1), (3, 2)).transpose(0, 1)
    assert difference(RayTransform(geometry.binned(2, 3))(x), binned) < 0.04
    thinned = geometry.thinned(3)
    assert np.allclose(rays(thinned)[1], rays(geometry)[1][::3, :, ::3]) and thinned.grid.shape == (9, 10, 11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda views: views[:, :9], r"not \[view, 12\]"),
        (lambda views: views * np.nan, "finite"),
        (lambda views: views * np.repeat([1, 1, 0, 1], 3), "view 0.*next column is zero"),
        (lambda views: views[:, [*range(9), 6, 7, 8]], "run the same way"),
        (lambda views: views[:, [0, 1, 2, 0, 1, 2, *range(6, 12)]], "source is on the detector"),
        (lambda views: views + np.array([0, 0, 500] * 2 + [0] * 6), "No ray meets the grid"),
    ],
)
def test_bad_vectors_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        beam(change(circle(evenly(5))))
