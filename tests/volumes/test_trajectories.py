"""From files of helices, laminography and listed vectors to their slices."""

import numpy as np
import pytest
import tifffile
import torch
from scipy.spatial.transform import Rotation

import n2i
from n2i import Grid, InputError
from n2i.baselines.chambolle_pock import unit_ramp
from n2i.evaluation import held_out
from n2i.physics.geometry.orbit import turning_vectors
from n2i.report.preview import draw_preview
from n2i.volumes.preview import preview
from tests.physics import spheres
from tests.physics.cases import difference, evenly, noise
from tests.physics.test_vectors import GRID, ROUND, beam, blobs, circle, helix, voxels
from tests.scans.formats.writers import NIKON
from tests.volumes.volumes import Heard, written

PLAIN = {"values": "line_integrals", "stripes": False, "nonlinear": False, "zingers": False}
CONE = "beam: cone\nsource_distance: 90\ndetector_distance: 45\ndetector_spacing: 1.5\n"
LISTED = "beam: cone\nvectors: views.txt\n"
ASIDE = "grid: {shape: [26, 30, 33], voxel_size: [1.1, 1, 1], middle: [0.5, -0.4, 0.7]}\n"


def write(folder, geometry, text):
    tifffile.imwrite(
        folder / "scan.tif", blobs(geometry)[1].transpose(0, 1).numpy(), photometric="minisblack"
    )
    np.savetxt(folder / "views.txt", geometry.vectors)
    (folder / "geometry.yaml").write_text(text)
    return folder / "scan.tif"


def truth(geometry):
    return spheres.blob_volume(*voxels(geometry.grid), spheres.SMOOTH)


def test_listed_vectors_reconstruct_on_their_grid_and_resume(tmp_path):
    geometry = ROUND["three circles"].replace(grid=Grid((26, 30, 33), GRID.voxel_size, GRID.middle))
    path, flags = write(tmp_path, geometry, LISTED + ASIDE), PLAIN | {"method": "fbp", "report": False}
    files = sorted(n2i.reconstruct_scan(path, tmp_path / "out", **flags).slices.iterdir())
    whole = np.stack([tifffile.imread(file) for file in files])
    assert difference(whole, truth(geometry)) < 0.07 and files[-1].name == "slice_00025.tiff"
    files[24].unlink()
    settings = tmp_path / "out" / "settings.yaml"
    settings.write_text(settings.read_text().replace("finished: true", "finished: false"))
    n2i.reconstruct_scan(path, tmp_path / "out", **flags)
    assert np.allclose(tifffile.imread(files[24]), whole[24], atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "vectors"),
    [
        (
            "rise: 13\nangles: {first: 0, step: -7.5}",
            circle(-evenly(170, 1275), shift=(0, 2), rise=(np.arange(170) - 84.5) * 13 / 48),
        ),
        ("tilt: 30\nangles: {first: 0, step: 6}", circle(evenly(60), shift=(0, 2), tilt=np.radians(30))),
    ],
    ids=["rise", "tilt"],
)
def test_plain_keys_give_the_vectors_and_the_axis_is_found(tmp_path, keys, vectors):
    scan = n2i.read_scan(write(tmp_path, beam(vectors, 24), CONE + keys), **PLAIN)
    assert np.abs(scan.volume_geometry.vectors - vectors).max() < 0.3
    assert n2i.read_scan(scan.path, **scan.settings).volume_geometry.grid == scan.volume_geometry.grid
    binned = n2i.read_scan(scan.path, **PLAIN, binning=2, row_binning=3)
    assert difference(binned.sinograms[:], blobs(binned.volume_geometry)[1]) < 0.06
    picture = preview(binned, binned.select(None)[-1] // 2)
    assert len(picture.orbit.sources) == len(vectors) and len(picture.cuts[0]) == len(picture.slices)
    if "rise" in keys:
        draw_preview(picture, tmp_path / "preview.png")


def test_a_grid_places_the_volume_of_a_circular_scan(tmp_path):
    text = CONE + ASIDE + "angles: {first: 0, step: 6}\ncenter: 21.5\nsource_row: 19.5\nroll: 0"
    scan = n2i.read_scan(write(tmp_path, beam(circle(evenly(60)), 40), text), **PLAIN)
    x = n2i.reconstruct(scan.sinograms[:], scan.volume_geometry, method="fbp")
    assert x.shape == (26, 30, 33) and difference(x, truth(scan.volume_geometry)) < 0.07


@pytest.mark.parametrize(
    "flags", [{"method": "tv", "alpha": 0.02}, {"weights": "sparse", "stages": 1}], ids=["tv", "sparse"]
)
def test_the_projector_in_the_loop_fills_in_laminographys_cone(flags):
    geometry = beam(turning_vectors(evenly(24), None, (2, 2), tilt=0.5), 20, True, Grid((10, 15, 16), 2), 20)
    x = (truth(geometry) > 0.5).float()
    y = n2i.RayTransform(geometry)(x)
    errors = [difference(n2i.reconstruct(y, geometry, **each), x) for each in (flags, {"method": "fbp"})]
    assert errors[0] < 0.7 * errors[1]


def test_nikons_leaning_axis_is_laminography_and_its_helix_asks_for_the_rise(tmp_path):
    """The object turns about the axis of CIL's reader, under a source and a detector that stand still."""
    for number in range(60):
        tifffile.imwrite(tmp_path / f"part_{number + 1:04}.tif", np.ones((3, 96), "f4"))
    (tmp_path / "part.xtekct").write_text(NIKON + "ObjectTilt=30")
    found = n2i.read_scan(tmp_path, **PLAIN).volume_geometry.vectors.reshape(-1, 4, 3)
    still = np.array([[0, -150, 0], [0, 75, 0], [-1.5, 0, 0], [0, 0, -1.5]])
    _, misfit = Rotation.align_vectors(found[0], still)[:2]
    axis = Rotation.align_vectors(found[0], still)[0].apply([0, 0.5, 0.75**0.5])
    assert misfit < 1e-4 and abs(axis[2]) == pytest.approx(1)
    (tmp_path / "part.xtekct").write_text(NIKON.replace("XTekCT", "XTekHelixCT") + "Pitch=2")
    with pytest.raises(InputError, match=r"helical scan \(its Pitch is 2\).*rise: LENGTH"):
        n2i.read_scan(tmp_path, **PLAIN)
    climbing = n2i.read_scan(tmp_path, geometry={"rise": 2}, **PLAIN).volume_geometry.vectors[:, 2]
    assert climbing[-1] - climbing[0] == pytest.approx(2 * 59 / 60)


@pytest.mark.parametrize(
    ("text", "change", "message"),
    [
        (LISTED, lambda views: views[1:], "12 projections but 11 views in views.txt"),
        (LISTED, lambda views: views[:, :11], "views.txt, line 1: it has 11 numbers"),
        (LISTED, lambda views: views * np.repeat([1, 1, 1, 0], 3), "geometry.yaml: In view 0.*row is zero"),
        (LISTED + "grid: {shape: [4, 4, 4], voxel_size: 1, middle: [900, 0, 0]}", None, "No ray meets"),
        (LISTED + "grid: {shape: [4, 4], voxel_size: 1}", None, "three numbers"),
        (LISTED + "grid: 80", None, "grid needs a shape"),
        (LISTED + "rise: 3", None, "the vectors replace rise"),
        (LISTED.replace("cone", "fan"), None, "beam: cone"),
        (CONE + "tilt: 120\nangles: {first: 0, step: 30}", None, "tilt is 120"),
    ],
)
def test_a_faulty_description_is_named(tmp_path, text, change, message):
    geometry = beam(circle(evenly(12)), 8)
    path = write(tmp_path, geometry, text)
    np.savetxt(tmp_path / "views.txt", (change or np.asarray)(geometry.vectors))
    with pytest.raises(InputError, match=message):
        n2i.read_scan(path, **PLAIN)


def test_what_needs_a_sinogram_of_a_slice_is_refused(tmp_path):
    path = write(tmp_path, beam(circle(evenly(12)), 8), LISTED)
    for flags, message in ({"network": "slice"}, "slice network"), ({"roll": 2}, "--roll does not suit"):
        with pytest.raises(InputError, match=message):
            n2i.reconstruct_scan(path, tmp_path / "out", **PLAIN | flags)


def test_tv_chooses_its_weight_and_solves_a_slab_of_a_helix(tmp_path):
    geometry = helix(13, 6, 16).binned(2, 2).replace(grid=Grid((36, 16, 16), 2))
    text = LISTED + "grid: {shape: [36, 16, 16], voxel_size: 2}"
    flags = PLAIN | {"method": "tv", "slices": "16:20", "report": False}
    files = sorted(
        n2i.reconstruct_scan(write(tmp_path, geometry, text), tmp_path / "out", **flags).slices.iterdir()
    )
    assert difference(np.stack([tifffile.imread(file) for file in files]), truth(geometry)[16:20]) < 0.25


@pytest.mark.parametrize("flags", [{"method": "tv"}, {"stages": 1}], ids=["tv", "learned"])
def test_laminography_past_the_budget_is_tuned_on_a_thinned_copy_and_says_so(tmp_path, monkeypatch, flags):
    geometry = beam(turning_vectors(evenly(32), None, (1, 1), tilt=0.5), 32, True, Grid((6, 28, 28)), 32)
    path = write(
        tmp_path, geometry, "beam: parallel\nvectors: views.txt\ngrid: {shape: [6, 28, 28], voxel_size: 1}"
    )
    x = (truth(geometry) > 0.5).float()
    y = n2i.RayTransform(geometry)(x) + 0.1 * noise(*geometry.sinogram_shape)
    tifffile.imwrite(path, y.transpose(0, 1).numpy(), photometric="minisblack")
    held, read = [], held_out.measured_rays
    monkeypatch.setattr(held_out, "measured_rays", lambda y, *more: held.append(y.shape) or read(y, *more))
    result = n2i.reconstruct_scan(path, tmp_path / "out", **PLAIN | flags, memory="12MB", progress=Heard())
    assert held == [(16, 16, 16)] and not (tmp_path / "out" / "training").exists()
    assert difference(written(tmp_path / "out"), x) < 0.7 * difference(n2i.RayTransform(geometry).fbp(y), x)
    assert "not checked" in result.settings["verdict"] and "needs --memory 1" in result.report.read_text(
        "utf-8"
    )


def test_tvs_step_on_a_long_helix_is_found_slab_by_slab(monkeypatch):
    geometry = helix(13, 12, 12, grid=Grid((130, 8, 8), (1, 4, 4))).binned(4)
    slabs = unit_ramp.__wrapped__(geometry, "auto", torch.device("cpu"))
    monkeypatch.setattr("n2i.baselines.chambolle_pock.NORM_SLICES", 1000)
    assert 0 < difference(slabs, unit_ramp.__wrapped__(geometry, "auto", torch.device("cpu"))) < 0.05
