"""PNG, grey saved as colour, scans in two folders, and how much of a file is read."""

import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from n2i import InputError
from n2i.scans import find_scans, is_scan, read_scan
from n2i.scans.formats.containers.images import open_images
from tests.scans.formats.writers import FRAMES, TRUTH, raw_scan
from tests.scans.simulation import AIR, DEGREES, write_exchange, write_geometry, write_tiffs

BYTES = (FRAMES // 256).astype(np.uint8)


def rgb(frame):
    return np.stack([frame] * 3, axis=-1)


def save_deep_png(path, frame):
    """Pillow writes no 16-bit colour."""
    rows = b"".join(b"\0" + row.tobytes() for row in rgb(frame).astype(">u2"))
    chunks = [
        b"IHDR" + struct.pack(">2I5B", *frame.shape[::-1], 16, 2, 0, 0, 0),
        b"IDAT" + zlib.compress(rows),
        b"IEND",
    ]
    framed = (
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)) for chunk in chunks
    )
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize(
    ("suffix", "frames", "save"),
    [
        ("png", FRAMES, lambda path, frame: Image.fromarray(frame).save(path)),
        ("png", FRAMES, save_deep_png),
        ("PNG", BYTES, lambda path, frame: Image.fromarray(frame).convert("RGBA").save(path)),
        ("png", BYTES, lambda path, frame: Image.fromarray(frame).convert("P").save(path)),
        ("tif", FRAMES, lambda path, frame: tifffile.imwrite(path, rgb(frame), photometric="rgb")),
        (
            "tif",
            FRAMES,
            lambda path, frame: tifffile.imwrite(path, rgb(frame), photometric="rgb", compression="zlib"),
        ),
        (
            "tif",
            FRAMES,
            lambda path, frame: tifffile.imwrite(path, [frame] * 3, photometric="rgb", planarconfig=2),
        ),
        ("tif", BYTES, lambda path, frame: Image.fromarray(rgb(frame)).save(path, compression="tiff_lzw")),
    ],
)
def test_grey_is_read_at_its_full_depth_however_it_was_saved(tmp_path, suffix, frames, save):
    for number, frame in enumerate(frames[:14]):
        save(tmp_path / f"x{number}.{suffix}", frame)
    save(tmp_path / f"flat.{suffix}", frames[20])
    raw = raw_scan(write_geometry(tmp_path).parent)
    np.testing.assert_array_equal(raw.frames.read(rows=slice(1, 3)), frames[:14, 1:])
    np.testing.assert_array_equal(raw.flat, frames[20])


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_real_colour_is_refused(tmp_path, suffix):
    Image.fromarray(BYTES.transpose(0, 2, 1).copy()).save(
        write_geometry(tmp_path).with_name(f"scan.{suffix}")
    )
    with pytest.raises(InputError, match="colour image"):
        read_scan(tmp_path / f"scan.{suffix}")


def test_previews_are_no_scan_and_no_flats(tmp_path):
    path = write_exchange(write_geometry(tmp_path / "a").with_name("scan.h5"), FRAMES)
    Image.new("RGB", (8, 8), "red").save(tmp_path / "a" / "scan_preview.png")
    assert find_scans(tmp_path) == [path]
    folder = write_geometry(write_tiffs(tmp_path / "b", FRAMES)).parent
    for name in ("flat", *range(70)):
        Image.new("RGB", (8, 8), "red").save(folder / f"{name}.png")
    assert (raw_scan(folder).format, raw_scan(folder).flat) == ("TIFF folder", None)


@pytest.mark.parametrize("named", ["", "tiffs"])
@pytest.mark.parametrize("described", ["", "tiffs"])
@pytest.mark.parametrize("flat", ["flat_{}.tif", "OB/{}.tif"])
def test_projections_below_their_flats(tmp_path, named, described, flat):
    write_tiffs(tmp_path / "tiffs", FRAMES // 2)
    write_tiffs(tmp_path / "slices", np.zeros((3, 9, 9)))
    (tmp_path / flat).parent.mkdir(exist_ok=True)
    write_tiffs(tmp_path, np.full((1, 3, 96), AIR), flat)
    write_geometry(tmp_path / described)
    np.testing.assert_allclose(read_scan(tmp_path / named).sinograms[0], TRUTH + np.log(2), atol=1e-3)
    assert is_scan(tmp_path / named)
    assert not is_scan(tmp_path / "slices")


def test_a_neighbouring_scan_lends_no_flats(tmp_path):
    for name in ("flat_fish", "round_fish"):
        write_geometry(write_tiffs(tmp_path / name, FRAMES))
    assert raw_scan(tmp_path / "round_fish").flat is None
    assert find_scans(tmp_path) == [tmp_path / "flat_fish", tmp_path / "round_fish"]


def test_angles_beside_the_images_serve_a_geometry_without_any(tmp_path):
    (write_tiffs(tmp_path, FRAMES) / "rig.yaml").write_text("beam: parallel")
    assert raw_scan(tmp_path).setup.angles is None
    np.savetxt(tmp_path / "angles.txt", DEGREES)
    np.testing.assert_array_equal(raw_scan(tmp_path).setup.angles.listed, DEGREES)


@pytest.mark.skipif(not Path("/proc/self/io").exists(), reason="only Linux counts the bytes that are read")
def test_a_block_of_rows_costs_only_its_own_bytes(tmp_path):
    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    stack = np.arange(8 * 256 * 256, dtype=np.float32).reshape(8, 256, 256)
    frames = open_images(sorted(write_tiffs(tmp_path, stack, rowsperstrip=16).iterdir()))
    before, block = bytes_read(), frames.read(rows=slice(100, 110))
    assert bytes_read() - before < 1.1 * block.nbytes
    np.testing.assert_array_equal(block, stack[:, 100:110])
