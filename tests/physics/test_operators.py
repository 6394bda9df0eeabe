"""What holds for every geometry, on every back end and device that supports it."""

from functools import cache

import astra
import numpy as np
import pytest
import torch

from n2i import InputError, RayTransform
from n2i.physics import backends
from n2i.physics.convert import image_to_odl, to_astra, to_odl
from tests.memory import needs_peaks, printed_by
from tests.physics import cases, spheres
from tests.physics.cases import difference, noise
from tests.physics.spheres import VOLUMES

CONES = {f"cone, {name}": geometry for name, geometry in spheres.CONES.items()}
SLACK = 3e6  # bytes: small arrays, and the rounding of large ones to huge pages
# Triton's interpreter is slow. A stack takes a plane's kernels, and these cones take all of a cone's.
INTERPRETED_VOLUMES = "cone, rolled", "cone, rolled, offset"


def geometries(size=cases.SIZE, views=96):
    planes = cases.geometries(size, views)
    stacks = {f"stack, {name}": planes[name].stacked(2) for name in ("parallel", "fan, uneven, off-centre")}
    return planes | stacks | CONES


def every(named, interpreted=True):
    """Gives a test each transform `A` and `device`."""
    found = [
        pytest.param(
            RayTransform(geometry, backend), device, id=f"{name}-{backend}-{device}", marks=case.marks
        )
        for name, geometry in named.items()
        for case in cases.BACKENDS
        for backend, device in [case.values]
        if geometry.beam in backends._module(backend).BEAMS
        and (
            not cases.is_interpreted(backend, device)
            or (interpreted and (geometry is geometry.plane or name in INTERPRETED_VOLUMES))
        )
    ]
    return pytest.mark.parametrize(("A", "device"), found)


def is_approximate(A, device):
    return (A.backend, device) == ("astra", "cuda")


def is_slow(A, device):
    return cases.is_interpreted(A.backend, device)


def layered(geometry, plane):
    """In a stack, each layer is another multiple of the plane."""
    return (
        plane if geometry is geometry.plane else plane * torch.arange(1.0, geometry.rows + 1)[:, None, None]
    )


def pieces(whole, length):
    return [whole[first : first + length] for first in range(0, len(whole), length)]


def of(array, held, wanted):
    return array[wanted.start - held.start : wanted.stop - held.start]


@every(geometries(size=128, views=24))
def test_projections_are_the_exact_line_integrals(A, device):
    if A.geometry.separable:
        A = A[::5] if is_slow(A, device) else A
        image = layered(A.geometry, cases.ellipse_image(A.geometry, cases.ELLIPSES, samples=4))
        exact = layered(A.geometry, cases.ellipse_projections(A.geometry.plane, cases.ELLIPSES))
    else:
        A = A if A.backend == "numba" else A[::23]
        image, exact = spheres.smooth(A.geometry)
    assert difference(A(image.to(device)), exact) < 0.01


@cache
def by_astra_and_odl(geometry):
    image, kind = (
        cases.smooth_image(geometry).numpy(),
        "strip" if geometry.beam == "parallel" else "line_fanflat",
    )
    projector = astra.create_projector(kind, *to_astra(geometry))
    data, theirs = astra.create_sino(image, projector)
    astra.data2d.delete(data)
    astra.projector.delete(projector)
    # ODL takes neither decreasing angles nor, on the CPU, an off-centre parallel beam.
    other = geometry.replace(angles=np.sort(geometry.angles))
    other = other.replace(center=None) if other.beam == "parallel" else other
    return [(geometry, theirs), (other, to_odl(other)(image_to_odl(image)).data)]


@every(cases.geometries())
def test_projections_agree_with_astras_and_odls(A, device):
    image = cases.smooth_image(A.geometry).to(device)
    project = cache(lambda geometry: A.replace(geometry=geometry)(image))
    for geometry, expected in by_astra_and_odl(A.geometry):
        assert difference(project(geometry), expected) < 0.01


@every(geometries())
def test_fbp_returns_the_attenuation(A, device):
    geometry = A.geometry
    if geometry.separable:
        y = layered(geometry, cases.ellipse_projections(geometry.plane, cases.disc(0.5, 2.0, x=0.2, y=-0.1)))
        x, inside = (
            layered(geometry, torch.full(geometry.image_shape[-2:], 2.0)),
            cases.inside(geometry, 0.4, x=0.2, y=-0.1),
        )
    else:
        (x, y), inside = spheres.smooth(geometry), cases.inside(geometry, 0.75)
    assert difference(A.fbp(y.to(device)).cpu()[..., inside], x[..., inside]) < (
        0.01 if geometry.separable else 0.045
    )


@every(geometries() | VOLUMES)
def test_the_transpose_passes_the_dot_test(A, device):
    A = A[5::31] if is_slow(A, device) or (A.backend == "torch" and not A.geometry.separable) else A
    x = noise(2 if A.geometry.separable else 1, *A.geometry.image_shape).to(device)
    if is_approximate(A, device):
        x = cases.smooth_image(A.geometry).expand_as(x).to(device)
    # Correlated with A(x), so that the products are far from zero and a relative bound means something.
    projected = A(x)
    y = projected + projected.std() * noise(*A.geometry.sinogram_shape, seed=1).to(device)
    left, right = (projected * y).cpu().double().sum(), (x * A.T(y)).cpu().double().sum()
    tolerance = 0.02 if is_approximate(A, device) else 1e-5 if A.geometry.separable else 1e-6
    assert float(left / right) == pytest.approx(1, rel=tolerance)


@every(
    cases.geometries(size=6, views=5)
    | {name: each.replace(image_size=4)[::3] for name, each in VOLUMES.items()}
)
def test_gradients_are_true(A, device):
    """The maps are linear, so the change along a direction is the map of that direction."""
    if is_approximate(A, device):
        pytest.skip("it needs an exact transpose")
    A = A[1:2] if is_slow(A, device) else A
    # Numba would have to compile a cone's kernels anew for float64.
    is_single = device == "mps" or A.backend == "astra" or (A.backend == "numba" and not A.geometry.separable)
    dtype, tolerance = (torch.float32, 1e-5) if is_single else (torch.float64, 1e-7)
    continued = [(lambda y: A.fbp(y, extend=True, tall=True), A.geometry.sinogram_shape)]
    for operator, shape in cases.operators(A) + continued * (not is_slow(A, device)):
        x = noise(*shape, dtype=dtype).to(device).requires_grad_()
        y = operator(x)
        weights = noise(*y.shape, seed=1, dtype=dtype).to(device)
        gap = (torch.autograd.grad(y, x, weights)[0] * x).sum() - (y * weights).sum()
        assert gap.abs() <= tolerance * y.norm()


SMALL = {"fan": VOLUMES["fans, other slices"].plane} | VOLUMES


@every(SMALL, interpreted=False)
def test_batches_and_subsets_of_views(A, device):
    x = noise(2, 3, *A.geometry.image_shape).to(device)
    y, tolerance = A(x), 1e-5 if A.geometry.separable else 0
    assert difference(y[1, 2], A(x[1, 2])) <= tolerance
    assert difference(A.T(y)[1, 2], A.T(y[1, 2])) <= (tolerance if device == "cpu" else 1e-5)
    assert difference(A.fbp(y, tall=True)[1, 2], A.fbp(y[1, 2], tall=True)) < max(tolerance, 1e-6)
    assert difference(A[[3, 0]](x), y[..., [3, 0], :]) < max(tolerance, 1e-6)


@every(SMALL, interpreted=False)
def test_shares_add_up_to_the_fbp(A, device):
    y, count = noise(*A.geometry.sinogram_shape).to(device), A.geometry.views
    whole = A.fbp(y, "hann", tall=True)
    for partition in pieces(range(count), 5), [range(k, count, 2) for k in (0, 1)]:
        shares = (A.fbp_share(y[..., views, :], views, filter="hann", tall=True) for views in partition)
        assert difference(sum(shares), whole) < 1e-5
    with pytest.raises(InputError, match="ascending range"):
        A.fbp_share(y, range(1, count + 1))


@every(VOLUMES)
def test_parts_add_up_to_the_whole(A, device):
    A, length = (A[:1], 12) if is_slow(A, device) else (A, 5)
    geometry, x = A.geometry, noise(*A.geometry.image_shape).to(device)

    def part(slices, rows):
        return A.replace(geometry=geometry.part(slices, rows))(of(x, geometry.slices, slices))

    slabs, bands = pieces(geometry.slices, length), pieces(range(geometry.rows), length + 1)
    assert difference(torch.cat([sum(part(slices, rows) for slices in slabs) for rows in bands]), A(x)) < 1e-5


@pytest.mark.parametrize("geometry", VOLUMES.values(), ids=VOLUMES)
def test_slices_need_only_their_rays_and_rows_only_the_slices_that_they_cross(geometry):
    A, rows = RayTransform(geometry), range(geometry.rows)
    x, y = noise(*geometry.image_shape), noise(*geometry.sinogram_shape)
    for slices in pieces(geometry.slices, 2):
        rays = geometry.rays(slices)
        part, data = RayTransform(geometry.part(slices, rays.rows)), of(y, rows, rays.rows)[:, rays.views]
        for work in RayTransform.T, RayTransform.fbp, lambda A, y: A.fbp(y, tall=True):
            whole = work(A, y)
            assert (work(part, data) - of(whole, geometry.slices, slices)).abs().max() < 1e-4 * whole.std()
    for some in pieces(rows, 3):
        crossed = torch.tensor([k in geometry.crossed(some) for k in geometry.slices])[:, None, None]
        assert torch.allclose(of(A(x * crossed), rows, some), of(A(x), rows, some), atol=1e-5)


@needs_peaks
def test_the_declared_memory_is_the_measured_peak():
    lines = printed_by("tests.physics.peaks", mapped_from=2**16)
    assert len(lines) > 50
    for line in lines:
        name, _, work, measured, declared = line
        assert measured <= declared + SLACK, line
        # A share of a single plane is declared for the views that fill the most lanes.
        assert declared <= 1.3 * measured + SLACK or (name, work) == ("parallel", "share"), line
