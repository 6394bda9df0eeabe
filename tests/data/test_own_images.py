"""Researchers' folders: each gives the clean folder's slices, or a message that names the cause."""

import logging

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from PIL import Image

from n2i import InputError
from n2i.data.phantoms import phantom
from n2i.data.simulation import Simulation
from n2i.data.sources import PARTS, open_source
from n2i.data.sources.values import measure

SIZE = 48
TRUTH = np.stack([phantom(seed, SIZE) for seed in range(6)])
HOUNSFIELD = (2000 * TRUTH - 1000).round().astype("i4")
OUTSIDE = np.hypot(*np.mgrid[:SIZE, :SIZE] - (SIZE - 1) / 2) > SIZE / 2
OBLONG = HOUNSFIELD[:, 4:].astype("i2")  # a swap of its axes shows


def write(folder, planes, name="s{}.tif"):
    folder.mkdir(parents=True, exist_ok=True)
    for index, plane in enumerate(planes):
        path = folder / name.format(index)
        Image.fromarray(plane).save(path) if name.endswith("png") else tifffile.imwrite(path, plane)
    return folder


def slices(path, **options):
    source = open_source(str(path), **options)
    return [each for part in PARTS for each in source.slices(part)]


def read(path, **options):
    return np.stack([each.load() for each in slices(path, **options)])


def write_dicom(path, plane, height, series="1.2.3", **tags):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.SOPClassUID, file.SeriesInstanceUID = pydicom.uid.CTImageStorage, series
    file.ImagePositionPatient, file.ImageOrientationPatient = [0, 0, height], [1, 0, 0, 0, 1, 0]
    file.RescaleSlope, file.RescaleIntercept = 0.5, -1024
    file.set_pixel_data((2 * (plane + 1024)).astype("u2"), "MONOCHROME2", 16)
    file.update(tags)
    file.save_as(path, enforce_file_format=True)


def as_dicom(folder, volume):
    """Named against their order, without a suffix, and beside a scout view."""
    for index, plane in enumerate(volume):
        write_dicom(folder / f"IM{9 - index}", plane, 2.5 * index)
    write_dicom(folder / "IM0", np.ones((9, 20)), 0, "1.2.4", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])


def as_multiframe(folder, volume):
    rescale = pydicom.Dataset()
    rescale.PixelValueTransformationSequence = [pydicom.Dataset()]
    rescale.PixelValueTransformationSequence[0].update({"RescaleSlope": 0.5, "RescaleIntercept": -1024})
    write_dicom(folder / "a.dcm", volume, 0, RescaleSlope=None, SharedFunctionalGroupsSequence=[rescale])


def as_hdf5(folder, volume):
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("entry/volume", data=volume[None], compression="gzip")
        file["entry/heights"] = np.arange(len(volume))


WRITERS = {
    "dicom": as_dicom,
    "multiframe": as_multiframe,
    "hdf5": as_hdf5,
    "nifti": lambda folder, volume: nibabel.Nifti1Image(volume.T, np.eye(4)).to_filename(folder / "a.nii"),
    "nifti stored by its height": lambda folder, volume: nibabel.Nifti1Image(
        volume.transpose(0, 2, 1), np.eye(4)[[1, 2, 0, 3]]
    ).to_filename(folder / "a.nii.gz"),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_slices_in_the_same_units(tmp_path, name):
    WRITERS[name](tmp_path, OBLONG)
    expected = np.pad((OBLONG + 1000) / 2000, [(0, 0), (2, 2), (0, 0)])
    np.testing.assert_allclose(read(tmp_path, window=(-1000, 1000)), expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "channels"), [("u1", ()), ("u2", ()), ("u1", (3,))])
def test_pngs_read_as_tiffs_do(tmp_path, dtype, channels):
    planes = (TRUTH * np.iinfo(dtype).max).astype(dtype)
    coloured = np.stack([planes] * 3, -1) if channels else planes
    pngs, tiffs = write(tmp_path / "a", coloured, "s{}.png"), write(tmp_path / "b", planes)
    np.testing.assert_allclose(read(pngs), read(tiffs), atol=1e-6)


def test_dicom_series_in_one_folder_stay_whole(tmp_path):
    for index, plane in enumerate(OBLONG):
        write_dicom(tmp_path / f"{index}.dcm", plane, index, f"1.2.{index % 3}")
    assert [each.name for each in open_source(str(tmp_path)).slices("test")] == ["2.dcm", "5.dcm"]


def test_an_hdf5_file_with_two_volumes_needs_a_name(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["image"], file["mask"] = TRUTH, TRUTH > 0.5
    with pytest.raises(InputError, match=r"image, mask.*--data\.dataset"):
        read(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'image'"):
        read(tmp_path, dataset="images")
    np.testing.assert_allclose(read(tmp_path, dataset="image"), TRUTH)


@pytest.mark.parametrize("noise", [0, 15])
@pytest.mark.parametrize(
    ("fill", "offset"), [(-3024, 0), (-2048, 0), (None, 32768), (-3024, 32768), (-32768, 32768)]
)
def test_padded_or_offset_hounsfield_units_give_the_clean_slices(tmp_path, fill, offset, noise):
    clean = HOUNSFIELD + np.random.default_rng(0).normal(0, noise, HOUNSFIELD.shape).round()
    stored = (clean if fill is None else np.where(OUTSIDE, fill, clean)) + offset
    found = read(write(tmp_path / "a", stored.astype("u2" if offset else "i2")))
    expected = read(write(tmp_path / "b", clean.astype("i2")))
    inside = ~OUTSIDE if noise else np.ones_like(OUTSIDE)
    np.testing.assert_allclose(found[:, inside], expected[:, inside], atol=0.01 if noise else 1e-6)
    assert np.abs(found[:, OUTSIDE]).mean() < 0.03


def test_metal_does_not_move_air_from_zero(tmp_path):
    planes = HOUNSFIELD.astype("i2")
    planes[:, 20:24, 20:24] = 9000
    assert read(write(tmp_path, planes)).min() == 0


@pytest.mark.parametrize(("air", "body"), [(0, 32767), (-1000, 0)])
def test_the_flat_air_around_a_drawn_object_is_no_padding(tmp_path, air, body):
    planes = np.where(TRUTH > 0.3, body + 1000 * (TRUTH > 0.6), air).astype("f4")
    np.testing.assert_allclose(read(write(tmp_path, planes)), (planes - air) / (body + 1000 - air), atol=1e-6)


@pytest.mark.parametrize(
    ("folder", "name"), [("masks", "s{}.tif"), ("images", "s{}_seg.tif"), ("annotated", "s{}.tif")]
)
def test_masks_are_refused_by_name_or_content_and_a_pattern_leaves_them_out(tmp_path, folder, name):
    write(tmp_path / "images", TRUTH)
    write(tmp_path / folder, (TRUTH > 0.5).astype("u1"), name)
    with pytest.raises(InputError, match=r"masks or labels.*--data\.files"):
        read(tmp_path)
    np.testing.assert_array_equal(read(tmp_path, files="images/s?.tif"), TRUTH)
    assert len(read(tmp_path, check=False)) == 12


def test_pngs_among_tiffs_are_named_and_a_preview_is_only_mentioned(tmp_path):
    write(tmp_path, TRUTH)
    write(tmp_path, [np.zeros((20, 30), "u1")], "preview.png")
    assert open_source(str(tmp_path)).describe()[-1] == "Left out: 1 .png files"
    write(tmp_path, (255 * TRUTH[:2]).astype("u1"), "t{}.png")
    with pytest.raises(InputError, match=r"3 PNG and 6 TIFF.*--data\.files '\*\.tif'"):
        read(tmp_path)


@pytest.mark.parametrize("beam", ["fan", "parallel"])
@pytest.mark.parametrize("change", [np.array, np.transpose, lambda y: 1000 * np.exp(-y)])
def test_sinograms_are_not_taken_for_slices(tmp_path, beam, change):
    write(tmp_path, [change(Simulation(views=96, beam=beam).scan(x, "a")) for x in TRUTH])
    with pytest.raises(InputError, match="sinograms"):
        read(tmp_path)


def test_cuts_along_a_rod_are_read_with_a_warning(tmp_path, caplog):
    rod = np.pad(np.random.default_rng(0).uniform(0.5, 1, (6, SIZE, 32)), [(0, 0), (0, 0), (8, 8)])
    with caplog.at_level(logging.WARNING):
        np.testing.assert_allclose(read(write(tmp_path, rod)), rod, atol=1e-6)
    assert "may be sinograms" in caplog.text


def test_real_slices_are_no_sinograms_and_real_sinograms_are_noticed(real_data):
    for name in ("bone", "cement", "fibers", "fly"):
        volume = tifffile.imread(real_data / f"volumes/{name}.tif").astype(float)
        assert np.mean([measure(plane).has_views for plane in volume[:: len(volume) // 12]]) < 0.5
    with h5py.File(real_data / "tooth/tooth.h5") as file:
        assert measure(file["exchange/data"][:, 0].astype(float)).has_views


@pytest.mark.parametrize("name", ["s{}.tif", "s{}.png", "dicom", "nifti"])
def test_a_slice_written_like_its_input_reads_as_that_input(tmp_path, name):
    (tmp_path / "in").mkdir()
    WRITERS[name](tmp_path / "in", OBLONG) if name in WRITERS else write(
        tmp_path / "in", (OBLONG + 2000).astype("u2"), name
    )
    inputs = slices(tmp_path / "in")
    for each in inputs:
        each.write_like_input(each.load(), tmp_path / "out")
        assert (tmp_path / "out" / each.name_like_input).is_file()
    for given, written in zip(inputs, slices(tmp_path / "out"), strict=True):
        assert written.name == (f"a.nii/{given.index:05}.tiff" if name == "nifti" else given.name)
        np.testing.assert_allclose(written.stack.plane(0), given.stack.plane(given.index), atol=1e-3)
    if name != "nifti":
        with pytest.raises(InputError, match="would replace its input"):
            inputs[0].write_like_input(inputs[0].load(), tmp_path / "in")


@pytest.mark.parametrize("size", [248, 124])
def test_a_walnut_written_like_its_input_lies_where_that_did(tmp_path, size):
    ramp = np.add.outer(np.arange(501), 2 * np.arange(501)).astype("f4") / 15000
    write(tmp_path / "in/Walnut8/Reconstructions", [ramp], "full_AGD_50_000137.tiff")
    [only] = open_source(str(tmp_path / "in"), image_size=size).slices("test")
    only.write_like_input(only.load(), tmp_path / "out")
    written = tifffile.imread(tmp_path / "out/Walnut8/Reconstructions/full_AGD_50_000137.tiff")
    np.testing.assert_allclose(written[20:-20, 20:-20], ramp[20:-20, 20:-20], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"window": (1, 1)}, "low and a higher"), ({"files": "*.png"}, "no file matches")],
)
def test_impossible_choices_are_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, TRUTH), **options)
