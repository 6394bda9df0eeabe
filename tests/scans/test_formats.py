import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

from n2i import InputError
from n2i.scans import find_scans, is_scan, read_scan
from tests.scans.simulation import AIR, DEGREES, FAN, counts, finding, project, write_exchange, write_tiffs

TRUTH = project()
GAIN = np.random.default_rng(0).uniform(0.7, 1.1, (3, 96))
RAW, FLATS, DARKS = (
    counts(TRUTH) * GAIN + 100,
    np.stack([AIR * GAIN + 90, AIR * GAIN + 110]),
    np.full((2, 3, 96), 100),
)
PARAMETERS = {
    "angles": DEGREES,
    "distanceSourceOrigin": 150.0,
    "distanceSourceDetector": 225.0,
    "pixelSize": 0.375,
    "pixelSizePost": 1.5,
}


@pytest.mark.parametrize("theta", [DEGREES, np.radians(DEGREES)])
def test_data_exchange_is_corrected_by_its_flats_and_darks(tmp_path, theta):
    scan = read_scan(write_exchange(tmp_path / "named.anything", RAW.astype(">f4"), theta, FLATS, DARKS))
    np.testing.assert_allclose(scan.sinograms[1], 0.9 * TRUTH, atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles, np.radians(DEGREES))
    assert scan.geometry.center == 47.5


def test_data_exchange_may_be_in_sinogram_order(tmp_path):
    path = write_exchange(tmp_path / "scan.h5", counts(TRUTH).transpose(1, 0, 2))
    with h5py.File(path, "a") as file:
        file["exchange/data"].attrs["axes"] = "y:theta:x"
    np.testing.assert_allclose(read_scan(path).sinograms[0], TRUTH, atol=1e-5)


def test_a_geometry_file_adds_to_what_a_scan_says(tmp_path):
    scan = read_scan(write_exchange(tmp_path / "scan.h5", counts(TRUTH)), geometry={"detector_spacing": 0.25})
    assert (scan.geometry.pixel_size, scan.geometry.views) == (0.25, 60)


def write_nexus(folder, standard):
    keys = np.array([2, 2, 1] + [0] * 30 + [3, 1] + [0] * 30)
    stack, angles = np.zeros((len(keys), 3, 96)), np.zeros(len(keys))
    stack[keys == 0], stack[keys == 1], stack[keys == 2], angles[keys == 0] = RAW, FLATS, DARKS, DEGREES
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = stack
    with h5py.File(folder / "scan.nxs", "w") as file:
        detector = file.create_group(
            "entry1/tomo/instrument/detector" if standard else "entry/instrument/pco"
        )
        detector["data"], detector["image_key"] = h5py.ExternalLink("frames.h5", "data"), keys
        detector["lost"], detector["loop"] = h5py.ExternalLink("lost.h5", "data"), h5py.SoftLink("/")
        detector["x_pixel_size"] = 6.5
        detector["x_pixel_size"].attrs["units"] = "µm"
        file["entry1/tomo/sample/rotation_angle" if standard else "entry/imaging/stage_theta_value"] = angles
        file["entry/imaging/tilt_angle"] = np.full(len(keys), 0.1)
    return folder / "scan.nxs"


@pytest.mark.parametrize("standard", [True, False])
def test_nexus_frames_are_sorted_by_their_keys(tmp_path, standard):
    scan = read_scan(write_nexus(tmp_path, standard))
    np.testing.assert_allclose(scan.sinograms[0], TRUTH, atol=1e-5)
    np.testing.assert_allclose(scan.geometry.angles, np.radians(DEGREES))
    assert scan.geometry.pixel_size == pytest.approx(0.0065)


def test_nexus_without_its_linked_frames_says_so(tmp_path):
    path = write_nexus(tmp_path, standard=True)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(InputError, match="missing file"):
        read_scan(path)


def write_mat(path, sinogram, version, name="CtDataLimited"):
    if version == 5:
        scipy.io.savemat(path, {name: {"type": "2d", "sinogram": sinogram, "parameters": PARAMETERS}})
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file[f"{name}/sinogram"] = sinogram.T
        for key, value in PARAMETERS.items():
            file[f"{name}/parameters/{key}"] = np.atleast_2d(value).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


@pytest.mark.parametrize("version", [5, 7.3])
@pytest.mark.parametrize("rows", [1, 3])
def test_heltomo(tmp_path, version, rows):
    truth = project(beam=FAN)
    sinogram = truth if rows == 1 else truth.T[:, :, None] * [1, 2, 3]
    scan = read_scan(
        write_mat(tmp_path / "scan.mat", sinogram, version, "CtDataLimited" if rows == 1 else "mine")
    )
    np.testing.assert_allclose(scan.sinograms[-1], rows * truth, atol=1e-5)
    assert (scan.geometry.source_distance, scan.geometry.detector_distance) == (150, 75)
    assert (scan.geometry.pixel_size, scan.geometry.image_size) == (1, 96)


def test_a_folder_of_scans_is_told_from_their_reconstructions(tmp_path):
    scans = [write_mat(tmp_path / f"{name}.mat", project(beam=FAN), 5) for name in "ab"]
    scipy.io.savemat(tmp_path / "a_recon_fbp.mat", {"reconFullFbp": np.eye(8)})
    slices = write_tiffs(tmp_path / "Walnut1" / "Reconstructions", np.ones((3, 8, 8), np.float32))
    assert find_scans(tmp_path) == scans
    assert not any(map(is_scan, [tmp_path, slices, slices.parent, tmp_path / "absent"]))
    np.testing.assert_allclose(read_scan(scans[0]).reference.image, np.eye(8))
    assert read_scan(scans[1]).reference is None
    with pytest.raises(InputError, match="holds 2 scans"):
        read_scan(tmp_path)


@pytest.mark.parametrize(("number", "shift"), [(1, 1), (2831, 0), (5870, 1)])
def test_2detect_is_prepared_as_its_authors_do(tmp_path, number, shift):
    beam = {"beam": "fan", "source_distance": 431.02, "detector_distance": 97.98, "detector_spacing": 0.0748}
    discs = [(1, 0, 30, 0.02), (10, 12, 9, 0.03)]
    sinogram = project(np.linspace(0, 360, 37), beam, 1912, 955.5 + 2 * shift, discs)
    folder = tmp_path / f"slice{number:05}" / "mode2"
    folder.mkdir(parents=True)
    lines = {"sinogram": AIR * np.exp(-sinogram), "dark": 0, "flat1": AIR - 500, "flat2": AIR + 500}
    for name, values in lines.items():
        tifffile.imwrite(folder / f"{name}.tif", np.round(values + np.full((1, 1912), 90)).astype(np.uint16))
    scan = read_scan(folder.parent)
    assert scan.files == tuple(sorted(folder.iterdir()))
    expected = project(np.arange(36) * 10, beam | {"detector_spacing": 0.1496}, 956, None, discs)
    assert np.abs(scan.sinograms[0] - expected).mean() < 1e-4
    assert (scan.format, scan.geometry.center, scan.geometry.detector_spacing) == ("2DeteCT", 477.5, 0.1496)
    assert "dropped" in finding(scan, "Detector").finding


def test_an_empty_or_foreign_path_is_named(tmp_path):
    with pytest.raises(InputError, match="it is empty"):
        read_scan(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_scan(tmp_path / "absent.h5")
    (tmp_path / "notes.h5").write_text("not HDF5")
    with pytest.raises(InputError, match="no scan is recognised"):
        read_scan(tmp_path / "notes.h5")


@pytest.mark.parametrize("kind", ["h5", "mat", "tif", "npy"])
def test_a_file_cut_short_is_named(tmp_path, kind):
    path = tmp_path / f"scan.{kind}"
    writers = {
        "h5": write_exchange,
        "mat": lambda path, data: write_mat(path, data[:, 0], 5),
        "tif": lambda path, data: tifffile.imwrite(path, data, compression="zlib"),
        "npy": np.save,
    }
    writers[kind](path, RAW)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"scan.{kind}.*copy is complete"):
        read_scan(path, geometry={"beam": "parallel", "angles": {"first": 0, "last": 354}})


@pytest.mark.parametrize("shape", [(10**9, 4, 64), (60, 4, 10**8), (90_000, 1, 30_000), (60, 30_000, 30_000)])
def test_a_huge_declared_size_is_refused_before_it_is_read(tmp_path, shape):
    path = write_exchange(tmp_path / "scan.h5", None, shape=shape, dtype="f4", chunks=(1, 1, 64))
    with pytest.raises(InputError, match="past the limit"):
        read_scan(path)


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(tmp_path / "scan.npy", np.full((60, 96), {}), allow_pickle=True)
    with pytest.raises(InputError, match="type object"):
        read_scan(tmp_path / "scan.npy", geometry={"beam": "parallel", "angles": DEGREES})
