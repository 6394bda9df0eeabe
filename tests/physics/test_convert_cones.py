"""Neither ASTRA nor ODL projects a cone without CUDA, so exact integrals along their own rays stand in."""

import astra
import numpy as np
import odl
import pytest
from odl.applications import tomo

from n2i import InputError, RayTransform
from n2i.physics import convert
from tests.physics import spheres
from tests.physics.cases import difference, evenly, noise, parallel, unevenly
from tests.physics.spheres import SMOOTH, cone

SPACE = odl.uniform_discr([-16, -16, -14], [16, 16, 16], (32, 32, 30))
ANGLES, DETECTOR = (
    odl.uniform_partition(0, 2 * np.pi, 7),
    odl.uniform_partition([-24, -27], [27, 21], (34, 32)),
)


def astras_scan(projection, volume):
    """The blobs on ASTRA's grid [z, y, x], and their integrals along its rays."""
    vectors = (projection if projection["type"] == "cone_vec" else astra.geom_2vec(projection))["Vectors"]
    source, middle, u, v = (part[:, None] for part in np.split(vectors, 4, axis=1))
    rows, columns = (
        np.arange(n) - (n - 1) / 2 for n in (projection["DetectorRowCount"], projection["DetectorColCount"])
    )
    pixels = middle + columns[:, None] * u + rows[:, None, None, None] * v
    z, y, x = np.ix_(
        *(
            np.linspace(
                volume["option"][f"WindowMin{axis}"], volume["option"][f"WindowMax{axis}"], 2 * count + 1
            )[1::2]
            for axis, count in zip("ZYX", astra.geom_size(volume), strict=True)
        )
    )
    return spheres.blob_volume(x, y, z, SMOOTH), spheres.blob_projections(source[:, 0], pixels, SMOOTH)


@pytest.mark.parametrize(
    ("geometry", "kind"),
    [
        (cone(unevenly(7), row_spacing=1.8), "cone"),
        (cone(evenly(7), center=13.2, source_row=17.1, roll=0.07, slices=range(2, 35)), "cone_vec"),
    ],
)
def test_astra_sees_the_same_scan_unmirrored_and_gives_it_back(geometry, kind):
    projection, volume = convert.to_astra(geometry)
    x, y = astras_scan(projection, volume)
    A = RayTransform(geometry)
    assert projection["type"] == kind
    assert difference(A(convert.volume_from_astra(x)), y) < 0.01
    assert min(difference(A(convert.volume_from_astra(x).flip(axis)), y) for axis in range(3)) > 0.1
    back = convert.from_astra(projection, volume)
    assert back.slices == geometry.slices
    for name in ("axis_column", "plane_row", "roll", "row_height", *geometry.lengths):
        assert getattr(back, name) == pytest.approx(getattr(geometry, name))


def test_a_cone_that_astra_made():
    pair = (
        astra.create_proj_geom("cone", 2.0, 2.0, 30, 36, unevenly(7), 90, 90),
        astra.create_vol_geom(32, 32, 28),
    )
    x, y = astras_scan(*pair)
    assert difference(RayTransform(convert.from_astra(*pair))(convert.volume_from_astra(x)), y) < 0.01


@pytest.mark.parametrize(
    "options", [{}, {"src_to_det_init": (1, 0, 0), "det_axes_init": [(0, -1, 0), (0, 0, 1)]}]
)
def test_a_cone_that_odl_made(options):
    beam = tomo.ConeBeamGeometry(ANGLES, DETECTOR, 90, 45, **options)
    places = beam.angles[:, None, None], [axis[None] for axis in np.broadcast_arrays(*DETECTOR.meshgrid)]
    pixels = beam.det_point_position(*places)  # [view, column, row, 3]
    y = spheres.blob_projections(beam.src_position(beam.angles), pixels.transpose(2, 0, 1, 3), SMOOTH)
    x = convert.volume_from_odl(spheres.blob_volume(*SPACE.meshgrid, SMOOTH))
    assert difference(RayTransform(convert.from_odl(beam, SPACE))(x), y) < 0.01
    assert np.array_equal(convert.data_from_odl(y.permute(1, 2, 0).numpy()), y)


def test_what_no_cone_can_express_becomes_vectors():
    projection, volume = convert.to_astra(cone(evenly(5), center=13))
    flipped = projection | {"Vectors": projection["Vectors"] * np.repeat([1, 1, 1, -1], 3)}
    aside = astra.create_vol_geom(30, 36, 28, -17, 19, -18, 15, -13, 17)
    for pair in (flipped, volume), (projection, aside):
        geometry, (x, y) = convert.from_astra(*pair), astras_scan(*pair)
        assert difference(RayTransform(geometry)(convert.volume_from_astra(x)), y) < 0.015
        assert convert.from_astra(*convert.to_astra(geometry)) == geometry and geometry.beam == "vector"


def test_astras_parallel_volume_is_the_stack():
    pair = astra.create_proj_geom("parallel3d", 1, 1, 4, 9, unevenly(5)), astra.create_vol_geom(6, 6, 4)
    stack, x = parallel(unevenly(5), 6, pixel_size=1, detector_spacing=1).stacked(4), noise(4, 6, 6)
    assert difference(RayTransform(convert.from_astra(*pair))(x), RayTransform(stack)(x)) < 1e-5


@pytest.mark.parametrize(
    "beam",
    [
        tomo.ConeBeamGeometry(ANGLES, DETECTOR, 90, 45, pitch=9),
        tomo.Parallel3dAxisGeometry(ANGLES, DETECTOR, axis=(0, 0.6, 0.8)),
        tomo.Parallel3dEulerGeometry(odl.uniform_partition([0, 0], [3, 2], (3, 2)), DETECTOR),
    ],
    ids=["helix", "leaning axis", "Euler"],
)
def test_odls_other_geometries(beam):
    turns = [axis[:, None, None] for axis in beam.motion_grid.points().T]
    places = (
        turns if turns[1:] else turns[0],
        [axis[None] for axis in np.broadcast_arrays(*DETECTOR.meshgrid)],
    )
    pixels, rays = (
        each(*places).transpose(2, 0, 1, 3) for each in (beam.det_point_position, beam.det_to_src)
    )
    x = convert.volume_from_odl(spheres.blob_volume(*SPACE.meshgrid, SMOOTH))
    y = spheres.blob_projections(pixels + rays, pixels, SMOOTH)
    assert difference(RayTransform(convert.from_odl(beam, SPACE))(x), y) < 0.015


def test_what_does_not_convert_is_refused():
    curved = tomo.ConeBeamGeometry(ANGLES, odl.uniform_partition([-1, -2], [1, 2], (4, 4)), 9, 4, (13, None))
    for call, message in [
        (lambda: convert.from_astra(convert.to_astra(cone())[0], astra.create_vol_geom(32)), "slices"),
        (lambda: convert.from_odl(curved, SPACE), "flat"),
        (lambda: convert.to_odl(cone()), "CUDA"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
