"""Damaged files give a scan whose numbers are finite, or an InputError. N2I_FUZZ sets the number of tries."""

import os
from contextlib import suppress

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from n2i import InputError
from n2i.scans.formats.common.arranged import oriented
from n2i.scans.formats.descriptions import read_description
from n2i.scans.frames import InMemory
from n2i.scans.raw import Orientation
from tests.scans.formats import writers
from tests.scans.simulation import DEGREES, write_exchange
from tests.scans.test_formats import PARAMETERS
from tests.scans.test_text import PIECES, write_damaged

TRIES = int(os.environ.get("N2I_FUZZ", "30"))
seeded = settings(derandomize=True, max_examples=TRIES, deadline=None, database=None)
SMALL = writers.FRAMES[:4, :, :8]
PLACES = st.integers(0, 2**16)


def assert_finite(setup):
    numbers = [value for value in vars(setup).values() if isinstance(value, float)]
    assert np.isfinite(numbers).all()


@pytest.mark.parametrize("vendor", ["NIKON", "SKYSCAN", "WAYGATE", "NORTH_STAR"])
@seeded
@given(
    edits=st.lists(
        st.tuples(PLACES, st.integers(0, 6), PIECES | st.sampled_from(["1e308", "e-320", *"<>/\\"])),
        max_size=4,
    )
)
def test_damaged_text(tmp_path_factory, vendor, edits):
    text = getattr(writers, vendor) + "ObjectRoll=0.1\nObjectOffsetX=2\nDetectorOffsetY=1\n" * (
        vendor == "NIKON"
    )
    path = write_damaged(tmp_path_factory, text, edits)
    with suppress(InputError):
        setup = read_description(path)
        assert_finite(setup)
        assert setup.angles is None or np.isfinite(setup.angles.listed).all()


BINARY = {
    "txrm": lambda path: writers.write_txrm(
        path, np.tile(SMALL, (1, 10, 10)), **{"Alignment__X-Shifts": [0.5] * 4}
    ),
    "mrc": lambda path: writers.write_mrc(
        path, SMALL, "Tilt axis angle = 85", np.arange(4, dtype="i2"), b"SERI", (2, 1)
    ),
    "mat": lambda path: scipy.io.savemat(
        path, {"CtData": {"sinogram": SMALL[:, 0], "parameters": PARAMETERS}}
    ),
    "png": lambda path: Image.fromarray(SMALL[:, 0]).save(path),
}


@pytest.fixture(scope="module", params=BINARY)
def sample(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / f"scan.{request.param}"
    BINARY[request.param](path)
    return path, path.read_bytes()


def assert_reads_or_refuses(path):
    with suppress(InputError):
        raw = writers.raw_scan(path, {"beam": "parallel"})
        assert_finite(raw.setup)
        assert raw.frames.read(slice(2), slice(1)).shape == (2, 1, raw.frames.shape[2])


@seeded
@given(
    edits=st.lists(st.tuples(PLACES, st.binary(min_size=1, max_size=4)), max_size=3),
    cut=st.sampled_from([0, 0, 0, 1, 99]),
)
def test_damaged_bytes(sample, edits, cut):
    path, whole = sample
    data, used = bytearray(whole), np.flatnonzero(np.frombuffer(whole, np.uint8) % 255)  # not padding
    used = used[(used < 4096) | (used > len(whole) - 5 * 4096)]  # and not the images of a large file
    for place, piece in edits:
        data[used[place % len(used)] : used[place % len(used)] + len(piece)] = piece
    path.write_bytes(data[: len(data) - cut])
    assert_reads_or_refuses(path)


ODD_VALUES = [
    0,
    -1,
    2.5,
    1e308,
    1e-320,
    np.nan,
    np.inf,
    True,
    "text",
    b"\xff",
    [],
    [1, 2],
    [0.0] * 3,
    [[1, 2]] * 2,
]
ODD_VALUES += [
    np.arange(4),
    [9, 3, 2**62, 0],
    [np.nan] * 4,
    np.ones((4, 3, 8)),
    np.ones((2, 2, 2, 2)),
    np.ones(4, "i1,f4"),
    [b"a"] * 4,
]
FIELDS = {
    "exchange": "exchange/theta exchange/theta_white exchange/data_white exchange/data_dark defaults "
    "defaults/omega defaults/HDF5FrameLocation defaults/NDArrayUniqueId process/acquisition/scan_type "
    "process/acquisition/rotation/rotation_step process/acquisition/rotation/num_angles "
    "process/acquisition/dark_fields/dark_field_value measurement/instrument/monochromator/energy",
    "entry": "instrument/detector/data instrument/detector/image_key instrument/detector/image_key_control "
    "instrument/detector/sequence_number instrument/detector/x_flipped instrument/source/distance "
    "instrument/detector/transformations/rx instrument/detector/x_pixel_size instrument/detector/distance "
    "instrument/dark_field/data sample/rotation_angle sample/z_translation sample/x_pixel_size",
    "entry1/tomo_entry": "data/data config/angles config/source/position config/detector/position "
    "config/detector/direction_x config/rotation_axis/direction",
}
ATTRIBUTES = ["units", "vector", "axes", "pixel_size_h", "scale", "dim0", "initial_angle", "panel_origin"]


@pytest.mark.parametrize("root", FIELDS)
@seeded
@given(
    edits=st.lists(
        st.tuples(PLACES, st.sampled_from([None] * 8 + ATTRIBUTES), st.sampled_from(ODD_VALUES)), max_size=4
    )
)
def test_odd_hdf5_fields(tmp_path_factory, root, edits):
    path = tmp_path_factory.getbasetemp() / "fuzzed.h5"
    path.unlink(missing_ok=True)
    if root == "exchange":
        write_exchange(path, SMALL, DEGREES[:4], SMALL)
    elif root == "entry":
        writers.write_nxtomo(path, SMALL, [1, 0, 0, 0], DEGREES[:4])
    else:
        writers.write_cil(path, SMALL[:, 0])
    names = [name if root == "exchange" else f"{root}/{name}" for name in FIELDS[root].split()]
    with h5py.File(path, "a") as file:
        for place, attribute, value in edits:
            name = names[place % len(names)]
            with suppress(
                OSError, TypeError, ValueError, KeyError, RuntimeError
            ):  # below a data set, for one
                if attribute is None:
                    file.pop(name, None)
                    file[name] = value
                    file[name].attrs["transformation_type"] = "rotation"
                else:
                    file[name].attrs[attribute] = value
    assert_reads_or_refuses(path)


BOUNDS = st.builds(slice, st.integers(0, 2), st.integers(3, 9), st.integers(1, 3))


@seeded
@given(st.booleans(), st.booleans(), st.integers(-3, 3), BOUNDS, BOUNDS)
def test_any_part_of_oriented_frames_is_that_part_of_the_whole(rows, columns, quarters, down, across):
    stack = np.arange(70).reshape(2, 5, 7)
    expected = np.rot90(np.flip(stack, [1] * rows + [2] * columns), -quarters, (1, 2))
    frames = oriented(InMemory(stack), Orientation(rows, columns).turned(quarters))
    np.testing.assert_array_equal(frames.read(rows=down, columns=across), expected[:, down, across])
