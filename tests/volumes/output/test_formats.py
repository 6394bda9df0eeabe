"""Each format, opened by a reader that is not the one that wrote it."""

import json
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from PIL import Image, ImageSequence

from n2i import InputError
from n2i.volumes.output.formats import open_series, open_store

pytest.importorskip("ome_zarr")
VOLUME = np.random.default_rng(0).uniform(-1, 3, (4, 6, 10)).astype(np.float32)
SETTINGS = {"slices": [2, 4, 6, 8], "image_size": 12, "box": "3:9,1:11", "window": [-0.5, 3.0]}
METRES = {"inch": 0.0254, "in": 0.0254, "m": 1, "meter": 1, "mm": 1e-3, "millimeter": 1e-3, "pm": 1e-12}
METRES |= {"angstrom": 1e-10, "Å": 1e-10}
DESCRIPTION, RESOLUTION = 270, 282


def pages(path):
    with Image.open(path) as image:
        return dict(image.tag_v2), np.stack([np.array(page) for page in ImageSequence.Iterator(image)])


def imagej(path):
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    tags, values = pages(files[0])[0], np.concatenate([pages(file)[1] for file in files])
    keys = dict(line.split("=") for line in tags[DESCRIPTION].splitlines())
    lengths = np.array([float(keys["spacing"]), 1 / float(tags[RESOLUTION])]) * METRES[keys["unit"]]
    return values * float(keys.get("c1", 1)) + float(keys.get("c0", 0)), lengths


def ome_tiff(path):
    tags, values = pages(path)
    assert path.read_bytes()[2] == 43  # BigTIFF
    xml = ElementTree.fromstring(tags[DESCRIPTION].encode("latin-1"))
    pixels, line = xml.find(".//{*}Pixels").attrib, json.loads(xml.find(".//{*}Description").text)
    lengths = [float(pixels[f"PhysicalSize{x}"]) * METRES[pixels[f"PhysicalSize{x}Unit"]] for x in "ZX"]
    return values * line.get("scale_factor", 1) + line.get("add_offset", 0), lengths


def hdf5(path):
    with h5py.File(path) as file:
        volume, line = file["volume"], file["volume"].attrs
        z, _, x = (dimension[0] for dimension in list(volume.dims)[-3:])
        assert (z[0], x[0]) == pytest.approx((z[1] - z[0], x[1] - x[0]))  # of slice 2, and column 1
        lengths = np.array([z[1] - z[0], x[1] - x[0]]) * METRES[x.attrs["units"]]
        np.testing.assert_allclose(line["element_size_um"][::2], 1e6 * lengths)
        return volume[:] * line.get("scale_factor", 1) + line.get("add_offset", 0), lengths


def ome_zarr(path):
    import zarr
    from ome_zarr_models.v04.image import Image

    group = zarr.open_group(path, mode="r")
    [scales] = Image.from_zarr(group).attributes.multiscales  # which validates it against the specification
    z, _, x = scales.datasets[0].coordinateTransformations[0].scale[-3:]
    values = group["0"][:] * group.attrs.get("scale_factor", 1) + group.attrs.get("add_offset", 0)
    return values, np.array([z, x]) * METRES[scales.axes[-1].unit]


READERS = {"tiff": imagej, "bigtiff": ome_tiff, "hdf5": hdf5, "zarr": ome_zarr}


def filled(folder, volume, **settings):
    (store := open_store(folder, SETTINGS | settings)).prepare()
    for part in slice(3, None), slice(0, 3):
        assert set(store.grid.slices[part]) <= store.missing()
        store.write(store.grid.slices[part], volume[part])
    store.finish()
    assert not store.missing()
    return store


@pytest.mark.parametrize("format", READERS)
@pytest.mark.parametrize(
    ("dtype", "pixel", "unit"),
    [("float32", 1.2e-10, "m"), ("uint16", 1.2, "Å"), ("uint8", 0.002, "inch")],
)
def test_the_file_alone_gives_attenuation_and_the_voxels_size(tmp_path, format, dtype, pixel, unit):
    voxel = [3 * pixel, pixel, pixel]
    store = filled(tmp_path, VOLUME, output_format=format, dtype=dtype, voxel_size=voxel, unit=unit)
    values, lengths = READERS[format](store.path)
    expected, step = (VOLUME, 0) if dtype == "float32" else (VOLUME.clip(-0.5), 3.5 / np.iinfo(dtype).max)
    for read in values, store.read(SETTINGS["slices"]):
        np.testing.assert_allclose(read, expected, atol=step / 2 + 1e-6, rtol=0)
    np.testing.assert_allclose(lengths, np.array([3, 1]) * pixel * METRES[unit], rtol=1e-6)
    if step:
        assert store.clipped() == pytest.approx({"below": (VOLUME < -0.5).mean(), "above": 0}, rel=0.01)


@pytest.mark.parametrize("format", READERS)
def test_times_are_joined_along_a_fourth_axis(tmp_path, format):
    settings = {"output_format": format, "dtype": "uint16", "voxel_size": [2, 1, 1], "unit": "mm"}
    volumes = np.stack([VOLUME.clip(0), VOLUME.clip(0) / 2])
    times = [filled(tmp_path / str(time), volume, **settings) for time, volume in enumerate(volumes)]
    (series := open_series(tmp_path, SETTINGS | settings, 2)).join(times)
    np.testing.assert_allclose(READERS[format](series.path)[0].reshape(volumes.shape), volumes, atol=1e-4)
    if format == "tiff":
        assert {"slices=4", "frames=2"} <= set(pages(series.path)[0][DESCRIPTION].splitlines())


@pytest.mark.parametrize("format", ["bigtiff", "hdf5", "zarr"])
def test_uneven_slices_are_refused(tmp_path, format):
    with pytest.raises(InputError, match="evenly spaced"):
        filled(tmp_path, VOLUME, output_format=format, dtype="uint8", voxel_size=[1] * 3, slices=[0, 1, 5])
