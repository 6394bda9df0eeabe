"""The readers on measured files."""

import numpy as np
import olefile
import pytest

from n2i.scans import read_scan
from tests.scans.formats.writers import raw_scan, steps


def test_the_gel_turns_as_its_vectors_say(real_data):
    scan = read_scan(real_data / "more_scans" / "gel" / "data_72.nxs", time=16)
    assert (scan.times, scan.sinograms.shape, scan.settings["direction"]) == (17, (1, 72, 282), "as_listed")
    assert scan.geometry.pixel_size == pytest.approx(0.4 / 3, rel=1e-4)


def test_zeiss_frames_are_olefiles(real_data):
    path = real_data / "more_scans" / "zeiss" / "txrm_test_chip_tomo.txrm"
    raw = raw_scan(path)
    with olefile.OleFileIO(path) as file:
        images = [np.frombuffer(file.openstream(f"ImageData1/Image{n}").read(), "<u2") for n in range(1, 8)]
    np.testing.assert_array_equal(raw.frames.stored.read(), np.reshape(images, (7, 256, 256)))
    assert (raw.setup.beam, raw.setup.energy) == ("parallel", pytest.approx(9.2, abs=0.001))


@pytest.mark.parametrize("named", ["savu", "savu/tiffs"])
def test_savus_flats_lie_above_its_projections(real_data, named):
    assert steps(raw_scan(real_data / "more_scans" / named))["Flats"] == "flat_00001.tiff."


@pytest.mark.parametrize("name", ["tooth/tooth.h5", "diad/k11-18014.nxs"])
def test_sound_fields_keep_their_plain_mean(real_data, name):
    robust, plain = raw_scan(real_data / name), raw_scan(real_data / name, robust_flats=False)
    np.testing.assert_array_equal([robust.flat, robust.dark], [plain.flat, plain.dark])
