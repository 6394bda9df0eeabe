"""The fields of Data Exchange and NXtomo that change the result, and files that point to other files."""

import h5py
import numpy as np
import pytest

from n2i import InputError
from n2i.scans import read_scan
from tests.scans.formats.writers import FRAMES, TRUTH, add, raw_scan, steps, write_nxtomo
from tests.scans.simulation import AIR, DEGREES, FAN, counts, project, write_exchange

PLAN = {
    "process/acquisition/rotation/rotation_start": [0.0],
    "process/acquisition/rotation/rotation_step": [6.0],
}
MM, HALF_TURN = {"units": "mm"}, {"transformation_type": "rotation", "units": "degree"}


@pytest.mark.parametrize("theta", [None, np.zeros(60)])
@pytest.mark.parametrize("items", [PLAN, {"defaults/SampleOmega": DEGREES}])
def test_angles_are_found_where_theta_is_of_no_use(tmp_path, theta, items):
    raw = raw_scan(add(write_exchange(tmp_path / "scan.h5", FRAMES, theta), items))
    np.testing.assert_allclose(raw.setup.angles.listed, DEGREES)


def test_angles_that_are_nowhere_are_not_assumed(tmp_path):
    assert raw_scan(write_exchange(tmp_path / "scan.h5", FRAMES, None)).setup.angles is None


def test_stated_values_stand_for_fields_that_were_not_taken(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", FRAMES + 900, dark=np.zeros((1, 3, 96)))
    values = {"dark_fields/dark_field_value": [900], "flat_fields/flat_field_value": [AIR + 900]}
    add(path, {f"process/acquisition/{name}": value for name, value in values.items()})
    np.testing.assert_allclose(read_scan(path).sinograms[0], TRUTH, atol=1e-3)


@pytest.mark.parametrize("lost", [[7, 8, 30], [20, 59]])
@pytest.mark.parametrize("kind", ["theta", "plan", "nxtomo"])
def test_dropped_frames_take_their_angles_with_them(tmp_path, kind, lost):
    kept, path = np.delete(np.arange(60), lost), tmp_path / "scan.h5"
    flats = np.full((2, 3, 96), AIR)
    if kind == "nxtomo":
        frames, keys = np.concatenate([flats, FRAMES[kept]]), np.repeat([1, 0], [2, 60])
        numbers = np.r_[1, 2, 3 + kept]
        write_nxtomo(path, frames, keys, np.r_[0, 0, DEGREES], instrument__detector__sequence_number=numbers)
    else:
        write_exchange(path, FRAMES[kept], DEGREES if kind == "theta" else None, flats)
        places = np.repeat([b"/exchange/data_white", b"/exchange/data"], [2, len(kept)])
        add(path, {"defaults/HDF5FrameLocation": places, "defaults/NDArrayUniqueId": np.r_[1, 2, 3 + kept]})
        add(path, PLAN | {"process/acquisition/rotation/num_angles": [60]})
    scan = read_scan(path)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), DEGREES[kept])
    assert f"{len(lost)} of 60" in steps(scan)["Dropped frames"]
    with pytest.raises(InputError, match=f"{len(kept)} projections but 60 angles|but 62 image keys"):
        read_scan(path, match_frames=False)


@pytest.mark.parametrize("name", ["exchange/data", "entry/instrument/detector/data"])
def test_a_virtual_stack_names_the_file_that_it_lost(tmp_path, name):
    path = tmp_path / "scan.h5"
    (write_exchange if name.startswith("exchange") else write_nxtomo)(path, FRAMES)
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for part in range(3):
        add(tmp_path / f"part{part}.h5", {"data": FRAMES[20 * part :][:20]})
        layout[20 * part : 20 * part + 20] = h5py.VirtualSource(
            f"/elsewhere/part{part}.h5", "data", (20, 3, 96)
        )
    with h5py.File(path, "a") as file:
        del file[name]
        file.create_virtual_dataset(name, layout, fillvalue=65535)
    np.testing.assert_array_equal(raw_scan(path).frames.read(), FRAMES)
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"missing file, /elsewhere/part1\.h5"):
        read_scan(path)


@pytest.mark.parametrize(
    "name",
    [
        "exchange",
        "exchange/data",
        "exchange/data_white",
        "exchange/theta",
        "entry/instrument/detector/data",
        "entry/instrument/detector/image_key",
        "entry/sample/rotation_angle",
    ],
)
def test_a_link_names_the_file_that_it_lost(tmp_path, name):
    path = (write_exchange if name.startswith("exchange") else write_nxtomo)(tmp_path / "scan.h5", FRAMES)
    with pytest.raises(InputError, match=r"missing file, gone\.h5"):
        read_scan(add(path, {name: h5py.ExternalLink("gone.h5", "data")}))


@pytest.mark.parametrize(
    ("fields", "root", "axes"),
    [
        ({"x_flipped": True}, {}, [2]),
        ({"x_flipped": False, "y_flipped": True}, {}, [1]),
        ({"transformations/ry": (180, HALF_TURN | {"vector": [0, 1, 0]})}, {}, [2]),
        ({"transformations/rx": (180, HALF_TURN | {"vector": [1, 0, 0]})}, {}, [1]),
        ({"transformations/rz": (180, HALF_TURN | {"vector": [0, 0, 1]})}, {}, [1, 2]),
        ({"transformations/rz": (180, HALF_TURN | {"vector": [0, 0, 1]})}, {"version": 1.3}, [2]),
        ({"transformations/ry": (0, HALF_TURN | {"vector": [0, 1, 0]})}, {}, []),
    ],
)
def test_a_flipped_detector_is_flipped_back_with_its_flats(tmp_path, fields, root, axes):
    frames = np.concatenate([np.arange(1, 289).reshape(1, 3, 96), FRAMES])
    path = write_nxtomo(tmp_path / "scan.nxs", np.flip(frames, axes), np.repeat([1, 0], [1, 60]))
    with h5py.File(
        add(path, {f"entry/instrument/detector/{key}": item for key, item in fields.items()}), "a"
    ) as file:
        file["entry"].attrs.update(root)
        for name in ("data", "image_key"):  # as ESRF's library writes them
            file[f"entry/data/{name}"] = h5py.SoftLink(f"/entry/instrument/detector/{name}")
    raw = raw_scan(path)
    np.testing.assert_array_equal(
        raw.frames.read(slice(5), slice(0, 2), slice(3, 40, 7)), FRAMES[:5, :2, 3:40:7]
    )
    np.testing.assert_array_equal(raw.flat, frames[0])
    assert not raw.warnings


@pytest.mark.parametrize("names", [("entry0000", "entry0001"), ("entry/low", "entry/high")])
def test_each_entry_can_be_named(tmp_path, names):
    path = write_nxtomo(tmp_path / "scan.nxs", entry=names[0])
    write_nxtomo(path, FRAMES[:30], angles=DEGREES[:30] + 1, entry=names[1])
    assert raw_scan(path).frames.shape[0] == 60
    assert names[1] in raw_scan(path).warnings[0]
    second = raw_scan(path, entry=names[1])
    assert (second.frames.shape[0], second.setup.angles.listed[0], second.warnings) == (30, 1, [])
    with pytest.raises(InputError, match="no entry 'third'"):
        raw_scan(path, entry="third")


def test_a_near_source_makes_a_cone_and_a_far_one_does_not(tmp_path):
    fields = {
        "instrument__detector__x_pixel_size": (1500, {"units": "um"}),
        "instrument__detector__distance": (0.075, {"units": "m"}),
        "instrument__beam__incident_energy": (19000, {"units": "eV"}),
    }
    path = write_nxtomo(tmp_path / "scan.nxs", counts(project(beam=FAN)), **fields)
    cone = read_scan(add(path, {"entry/instrument/source/distance": (-150, MM)})).volume_geometry
    assert (cone.beam, cone.source_distance, cone.detector_distance, cone.pixel_size) == ("cone", 150, 75, 1)
    far = raw_scan(add(path, {"entry/instrument/source/distance": (-145_000, MM)}))
    assert (far.setup.beam, far.setup.energy, far.setup.propagation, far.warnings) == ("parallel", 19, 75, [])
    assert "parallel" in raw_scan(add(path, {"entry/instrument/source/distance": -150})).warnings[0]


def test_data_exchange_states_what_phase_retrieval_needs(tmp_path):
    fields = {
        "detection_system/objective/resolution": (0.65, {"units": "um"}),
        "detector_motor_stack/setup/z": (100, MM),
        "monochromator/energy": (25.5, {"units": "keV"}),
    }
    path = write_exchange(tmp_path / "scan.h5", FRAMES)
    add(path, {f"measurement/instrument/{name}": value for name, value in fields.items()})
    setup = raw_scan(path, {"unit": "µm"}).setup
    assert (setup.detector_spacing, setup.propagation, setup.energy) == pytest.approx((0.65, 1e5, 25.5))


@pytest.mark.parametrize(
    ("write", "items", "name"),
    [
        (write_exchange, {"process/acquisition/scan_type": [b"Helical"]}, "helical"),
        (write_nxtomo, {"entry/sample/z_translation": (DEGREES / 100, MM)}, "helical"),
        (write_nxtomo, {"entry/sample/lamino_angle": 61.0}, "laminography"),
        (
            write_nxtomo,
            {"entry/sample/rotation_angle": (DEGREES, {"vector": [0, 0.87, 0.5]})},
            "laminography",
        ),
    ],
)
def test_other_orbits_are_refused_by_name(tmp_path, write, items, name):
    with pytest.raises(InputError, match=name):
        read_scan(add(write(tmp_path / "scan.h5", FRAMES), items))


def test_a_stage_that_moves_for_the_flats_only_is_no_fault(tmp_path):
    frames, keys = np.concatenate([FRAMES[:1], FRAMES]), np.repeat([1, 0], [1, 60])
    path = write_nxtomo(tmp_path / "scan.nxs", frames, keys, sample__y_translation=5.0 * keys)
    assert not raw_scan(path).warnings
    assert (
        "x_translation" in raw_scan(add(path, {"entry/sample/x_translation": np.arange(61) % 2})).warnings[0]
    )
