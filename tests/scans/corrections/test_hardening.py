import numpy as np
import pytest

from n2i import InputError, RayTransform
from n2i.scans import read_scan
from tests.scans.corrections.scanner import (
    DEGREES,
    TRUTH,
    corrections,
    exposed,
    measured,
    rms,
    rows_of,
    scan_of,
)
from tests.scans.simulation import finding, project

KEV = np.arange(20.0, 80)
SHARES = (80 - KEV) / (80 - KEV).sum()  # Kramers' spectrum, as an integrating detector weights it
MU = 0.012 + 0.02 * (30 / KEV) ** 3  # per column: Compton scattering and the photoelectric effect


def hardened(discs):
    return -np.log(np.exp(-project(DEGREES, discs=discs)[..., None] * MU) @ SHARES)


def cupping(scan):
    """By how much the middle of a disc is darker than its outer part."""
    image = RayTransform(scan.geometry).fbp(scan.sinograms[0])
    disc = image > np.percentile(image, 90) / 2
    rows, columns = np.indices(image.shape)
    radius = np.hypot(rows - rows[disc].mean(), columns - columns[disc].mean()) / np.sqrt(disc.sum() / np.pi)
    return 1 - image[radius < 0.3].mean() / image[(radius > 0.8) & (radius < 0.9)].mean()


def test_a_given_polynomial_is_applied(tmp_path):
    y = measured(frames := exposed(rows_of(TRUTH)))
    scan = scan_of(tmp_path, frames, beam_hardening="1, 0.2, -0.01")
    np.testing.assert_allclose(scan.sinograms[:], y + 0.2 * y**2 - 0.01 * y**3, atol=1e-5)
    assert "y + 0.2 y² − 0.01 y³" in finding(scan, "Beam hardening").finding


@pytest.mark.parametrize("beam", [1e6, 3000])
def test_auto_makes_a_spectrums_line_integrals_proportional_to_length(tmp_path, beam):
    discs = [(2, -1, 40, 1), (14, 6, 9, -1), (-15, -12, 6, -1)]
    lengths, y = project(DEGREES, discs=discs), hardened(discs)
    scan = scan_of(tmp_path, exposed(rows_of(y), beam), beam=beam, beam_hardening="auto")
    assert not corrections(scan) and not scan.warnings
    corrected = np.polynomial.polynomial.polyval(y, [0, *scan.settings["beam_hardening"]])
    before, after = (rms(one / one.mean() - lengths / lengths.mean()) for one in (y, corrected))
    assert after < 0.15 * before
    assert corrected.mean() / lengths.mean() == pytest.approx(MU @ SHARES, rel=0.1)


def test_auto_flattens_the_solid_disc(real_data):
    path = real_data / "htc2022" / "htc2022_solid_disc_full.mat"
    before, after = (cupping(read_scan(path, beam_hardening=mode)) for mode in (None, "auto"))
    assert before > 0.05 and abs(after) < 0.01


def test_auto_warns_of_several_materials_and_refuses_thin_walls(tmp_path):
    mixed = hardened([(0, 0, 40, 1), (18, 5, 14, 0.45), (-15, -8, 12, 0.45)])
    assert "one material" in scan_of(tmp_path, exposed(rows_of(mixed)), beam_hardening="auto").warnings[0]
    with pytest.raises(InputError, match="no solid piece"):
        scan_of(tmp_path, exposed(rows_of(hardened([(0, 0, 30, 3), (0, 0, 28, -3)]))), beam_hardening="auto")
