import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from n2i.data.sources import PARTS, levels, open_source, walnuts
from n2i.data.sources.image_stack import ImageStack
from n2i.errors import InputError

SCALE = 0.07584485627272729


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))


def volume(planes=10, shape=(12, 12)):
    """Values in [0, 1], with air at the sides."""
    array = np.random.default_rng(planes).random((planes, *shape), dtype=np.float32)
    array[..., :2] = 0
    array[:, 5, 5] = 1
    return array


def write_walnut(root, walnut, heights, value=0.04):
    folder = root / f"Walnut{walnut}" / "Reconstructions"
    folder.mkdir(parents=True, exist_ok=True)
    image = np.zeros((501, 501), np.float32)
    image[150:351, 101:300] = value
    for height in heights:
        tifffile.imwrite(folder / f"full_AGD_50_{height:06}.tiff", image)
    return image


def names(path, part):
    return [each.name for each in open_source(str(path)).slices(part)]


def everything(path, **options):
    source = open_source(str(path), **options)
    return np.stack([each.load() for part in PARTS for each in source.slices(part)])


def test_the_real_slices_all_stay_and_split_as_published(real_data):
    assert [len(names(real_data / "walnuts", part)) for part in PARTS] == [59, 7, 17]


def test_a_walnut_slice_is_prepared_as_for_the_paper(tmp_path):
    image = write_walnut(tmp_path, 8, [137])
    tifffile.imwrite(tmp_path / "Walnut8/Reconstructions/fdk_pos1_000137.tiff", 2 * image)
    for path in (tmp_path, tmp_path / "Walnut8", tmp_path / "Walnut8/Reconstructions"):
        (only,) = open_source(str(path)).slices("test")
        assert only.name == "Walnut8/137"
        np.testing.assert_allclose(
            pickle.loads(pickle.dumps(only)).load(), image[2:498:2, 2:498:2] / SCALE, 1e-6
        )


@pytest.mark.parametrize("size", [49, 128, 500])
def test_resampling_keeps_a_walnuts_values_and_field_of_view(tmp_path, size):
    image = write_walnut(tmp_path, 1, [0])[2:498, 2:498] / SCALE
    resampled = open_source(str(tmp_path), image_size=size).slices("train")[0].load()
    assert (resampled.shape, resampled.dtype) == ((size, size), np.float32)
    assert (resampled.max(), resampled.mean()) == pytest.approx((image.max(), image.mean()), rel=0.02)


def test_fifty_test_slices_are_spread_evenly_over_those_that_are_not_air(tmp_path):
    write_walnut(tmp_path, 8, [0, 500], value=0.005)
    write_walnut(tmp_path, 8, [1])
    folder = tmp_path / "Walnut8/Reconstructions"
    for height in range(2, 100):
        os.link(folder / "full_AGD_50_000001.tiff", folder / f"full_AGD_50_{height:06}.tiff")
    assert names(tmp_path, "test") == [f"Walnut8/{height}" for height in range(1, 100, 2)]


@settings(derandomize=True, deadline=None)
@given(st.sets(st.integers(1, 42), min_size=1))
def test_any_subset_splits_by_walnut_and_never_trains_on_a_held_out_one(present):
    parts = walnuts.split_walnuts(present)
    assert sorted(walnut for part in PARTS for walnut in parts[part]) == sorted(present)
    assert present & {8, 25, 30, 32} <= set(parts["test"])
    assert present & {24, 36} <= set(parts["validation"])
    assert all(parts.values()) or len(present - {8, 25, 30, 32, 24, 36}) < 3


def test_only_a_part_that_is_asked_for_needs_a_walnut(tmp_path):
    for walnut in (2, 10):
        write_walnut(tmp_path, walnut, [5])
    assert (names(tmp_path, "train"), names(tmp_path, "validation")) == (["Walnut2/5"], ["Walnut10/5"])
    with pytest.raises(InputError, match=r"none is left for 'test'.*--walnuts 8"):
        names(tmp_path, "test")


def test_walnut_files_that_are_not_the_ground_truth_are_refused(tmp_path):
    folder = tmp_path / "Walnut1/Reconstructions"
    folder.mkdir(parents=True)
    tifffile.imwrite(folder / "fdk_pos1_000001.tiff", volume(1)[0])
    with pytest.raises(InputError, match="no ground truth"):
        open_source(str(tmp_path))
    tifffile.imwrite(folder / "full_AGD_50_000001.tiff", volume(1)[0])
    with pytest.raises(InputError, match="501²"):
        open_source(str(tmp_path)).slices("train")[0].load()


def test_pixels_are_surveyed_once_and_the_source_is_left_alone(tmp_path, monkeypatch):
    write_walnut(tmp_path, 1, [1, 2])
    before, read, plane = sorted(tmp_path.rglob("*")), [], ImageStack.plane
    monkeypatch.setattr(levels, "WORTH_CACHING", 0)
    monkeypatch.setattr(ImageStack, "plane", lambda stack, index: read.append(stack) or plane(stack, index))
    open_source(str(tmp_path))
    assert not read
    assert names(tmp_path, "train") == names(tmp_path, "train") == ["Walnut1/1", "Walnut1/2"]
    assert len(read) == 2
    write_walnut(tmp_path, 1, [2], value=0)
    assert names(tmp_path, "train") == ["Walnut1/1"]
    assert len(read) == 3
    levels._cache_path(tmp_path / "Walnut1/Reconstructions").write_text("[damaged")
    assert names(tmp_path, "train") == ["Walnut1/1"]
    assert sorted(tmp_path.rglob("*")) == before


def append_pages(path, array):
    for plane in array:
        tifffile.imwrite(path, plane, append=True)


def write_lzw(path, array):
    first, *rest = map(Image.fromarray, array)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


WRITERS = {
    "plain.npy": np.save,
    "fortran.npy": lambda path, array: np.save(path, np.asfortranarray(array, ">f8")),
    "channel.npy": lambda path, array: np.save(path, array[:, None]),
    "plain.TIF": lambda path, array: tifffile.imwrite(path, array, photometric="minisblack"),
    "imagej.tif": lambda path, array: tifffile.imwrite(
        path, array, imagej=True, truncate=True, byteorder=">"
    ),
    "planar.tif": lambda path, array: tifffile.imwrite(
        path, array, photometric="minisblack", planarconfig="separate", compression="zlib"
    ),
    "deflate.tiff": lambda path, array: tifffile.imwrite(
        path, array, photometric="minisblack", compression="zlib"
    ),
    "colour.tif": lambda path, array: tifffile.imwrite(path, np.stack([array] * 3, -1), photometric="rgb"),
    "pages.tif": append_pages,
    "lzw.tif": write_lzw,
}


@pytest.mark.parametrize("planes", [3, 10])
@pytest.mark.parametrize("name", WRITERS)
def test_a_volume_reads_the_same_however_it_is_stored(tmp_path, name, planes):
    WRITERS[name](tmp_path / name, volume(planes))
    np.testing.assert_allclose(everything(tmp_path / name), volume(planes), atol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "air", "densest"), [("u1", 0, 255), ("u2", 0, 4095), ("i2", -1000, 2000), ("f8", 0, 1e-4)]
)
def test_any_range_comes_to_0_and_1_by_one_rule_for_all_slices(tmp_path, dtype, air, densest):
    array = volume() * np.linspace(0.3, 1, 10)[:, None, None]
    np.save(tmp_path / "scan.npy", (air + (densest - air) * array).astype(dtype))
    np.testing.assert_allclose(everything(tmp_path), array, atol=0.005)


def test_oblong_slices_are_padded_with_air(tmp_path):
    np.save(tmp_path / "scan.npy", volume(shape=(8, 12)))
    assert np.array_equal(everything(tmp_path), np.pad(volume(shape=(8, 12)), [(0, 0), (2, 2), (0, 0)]))
    assert everything(tmp_path, image_size=20).shape == (10, 20, 20)


def test_loose_slices_split_into_blocks_in_natural_order_without_air(tmp_path):
    for index, plane in enumerate([*volume(20), 0.02 * volume(1)[0]]):
        np.save(tmp_path / f"s{index}.npy", plane)
    (tmp_path / "._s0.npy").write_text("what macOS leaves beside a file")
    for part, block in zip(PARTS, [range(16), range(16, 18), range(18, 20)], strict=True):
        assert names(tmp_path, part) == [f"s{index}.npy" for index in block]


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (["a.npy", "b.npy", "c.npy"], ["a.npy", "b.npy", "c.npy"]),
        (["a.npy", "b.npy"], ["a.npy", "a.npy", "b.npy"]),
        (["test/a.npy", "train/a.npy", "val/a.npy"], ["train", "val", "test"]),
    ],
)
def test_volumes_stay_whole_where_there_are_enough(tmp_path, files, expected):
    for file in files:
        (tmp_path / file).parent.mkdir(exist_ok=True)
        np.save(tmp_path / file, volume())
    parts = [names(tmp_path, part) for part in PARTS]
    assert [{name.split("/")[0] for name in part} for part in parts] == [{each} for each in expected]
    assert len(set().union(*parts)) == sum(map(len, parts)) == 10 * len(files)


def test_subfolders_stay_whole_and_a_loop_of_links_adds_nothing(tmp_path):
    for folder in "abc":
        (tmp_path / folder).mkdir()
        for index, plane in enumerate(volume(2)):
            np.save(tmp_path / folder / f"{index}.npy", plane)
    (tmp_path / "a/up").symlink_to(tmp_path)
    assert [names(tmp_path, part) for part in PARTS] == [[f"{f}/0.npy", f"{f}/1.npy"] for f in "abc"]


def test_a_name_stays_and_the_stamp_follows_the_pixels(tmp_path):
    (tmp_path / "here").mkdir()
    np.save(tmp_path / "here/a.npy", volume())
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    here, there = (open_source(str(tmp_path / name)).slices("train")[0] for name in ("here", "there"))
    assert (here.name, here.stamp) == (there.name, there.stamp)
    np.save(tmp_path / "there/b.npy", 5 * volume())  # moves the scale that all slices share
    np.save(tmp_path / "here/a.npy", volume(11))
    for name in ("here", "there"):
        changed = open_source(str(tmp_path / name)).slices("train")[0]
        assert changed.name == here.name
        assert changed.stamp != here.stamp


def declare(path, shape):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: np.save(path, np.where(volume() == 1, np.nan, 0)), "NaN"),
        (lambda path: np.save(path, volume(shape=(12, 13))), "12 × 13.*12 × 12"),
        (lambda path: np.save(path, np.full((12, 12), None), allow_pickle=True), "pickled"),
        (lambda path: np.save(path, np.arange(9)), "neither an image"),
        (lambda path: path.write_bytes(pickle.dumps(volume())), "not a readable"),
        (lambda path: path.with_suffix(".tif").touch(), "not a readable"),
        (lambda path: declare(path, (10**6, 10**6)), "past the limit"),
        (lambda path: declare(path, (10**12, 12, 12)), "past the limit"),
        (lambda path: declare(path, (5000, 4096, 4096)), "shorter than its header"),
    ],
)
def test_a_bad_file_is_named(tmp_path, write, message):
    np.save(tmp_path / "a.npy", volume())
    write(tmp_path / "bad.npy")
    with pytest.raises(InputError, match=rf"bad\.\w+: .*{message}"):
        everything(tmp_path)


@pytest.mark.parametrize(
    ("array", "message"),
    [(volume(1), "left for 'validation'"), (volume(2), "left for 'test'"), (0 * volume(), "blank")],
)
def test_too_few_slices_are_an_error(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        everything(tmp_path)


def test_without_the_default_walnuts_the_error_offers_both_ways_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for cause in ("no such folder", "no TIFF"):
        with pytest.raises(InputError, match=f"{cause}.*n2i download walnuts.*--data.source phantoms"):
            open_source("data/walnuts")
        (tmp_path / "data/walnuts").mkdir(parents=True, exist_ok=True)


@pytest.mark.parametrize("options", [{"image_size": 0}, {"image_size": 10**6}, {"phantoms": 0}])
def test_impossible_counts_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        open_source("phantoms", **options)


def test_sources_need_no_torch():
    script = "import sys, n2i.data.sources; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
