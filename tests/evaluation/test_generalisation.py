from pathlib import Path

import numpy as np
import pytest

from n2i.errors import InputError
from n2i.evaluation import generalisation
from n2i.evaluation.stored import read_arrays, read_rows
from n2i.physics.geometry import ParallelBeam
from n2i.report.study_page import write_report
from n2i.scans.raw import Reference
from n2i.scans.scan import Scan
from tests.report.made_up import Page


@pytest.fixture
def scan():
    """Three slices of a disc, of density 1, 2 and 3. The reference is its x coordinate, on a finer grid."""
    angles = np.linspace(0, np.pi, 48, endpoint=False)
    geometry = ParallelBeam(angles=angles, detectors=32, detector_spacing=1, image_size=32, pixel_size=1)
    chords = np.tile(2 * np.sqrt(np.maximum(10**2 - geometry.offsets**2, 0)), (48, 1))
    x = np.tile((np.arange(81) - 40) * 0.5, (81, 1))
    return Scan(
        path=Path("disc.h5"),
        format="made up",
        sinograms=[density * chords for density in (1, 2, 3)],
        geometry=geometry,
        volume_geometry=geometry,
        row_spacing=1,
        steps=[],
        settings={},
        truncated=False,
        reference=Reference(x, 0.5, 1, Path("own.tiff")),
        cone=None,
    )


def uniform(value):
    return lambda _, geometry: np.full(geometry.image_shape, value)


def test_the_middle_slice_is_compared_pair_by_pair(scan, tmp_path):
    generalisation.measure({"unet_min": uniform(1.0), "lpd_max": uniform(1.02)}, scan, tmp_path)
    arrays = read_arrays(tmp_path / generalisation.FILE)
    assert arrays["fbp"][12:20, 12:20].mean() == pytest.approx(2, rel=0.02)
    assert arrays["reference"][5] == pytest.approx(scan.geometry.offsets)

    page = Page(write_report(tmp_path))
    pair, *with_fbp = read_rows(tmp_path / "report/tables/generalisation.csv")
    assert float(pair["data_range"]) == pytest.approx(2, rel=0.1)
    assert float(pair["psnr"]) == pytest.approx(20 * np.log10(float(pair["data_range"]) / 0.02), abs=0.01)
    assert [row["second"] for row in with_fbp] == ["fbp", "fbp"]
    assert "(36.73)" in page.text
    assert {"N2I-LPD max minus FBP", "The data set's own"} <= set(page.alts)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "generalisation").mkdir()
    np.savez(tmp_path / generalisation.FILE, format=2)
    with pytest.raises(InputError, match="newer"):
        write_report(tmp_path)
