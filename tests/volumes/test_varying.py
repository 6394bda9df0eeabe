from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import n2i
from tests.volumes.volumes import Heard, flags, save, scan_of, volume_of


@pytest.fixture
def scan(tmp_path):
    y, geometry, _ = scan_of("cone", rows=6, size=24, views=24, noise=0.02)
    return save(tmp_path, y, geometry)


@pytest.mark.filterwarnings("ignore:.*(slices|axis is given)")
@pytest.mark.parametrize(
    ("key", "values", "more"),
    [("center", [10.0, 11.5], {"binning": 2}), ("smooth", [0, 1], {}), ("columns", [None, "1:23"], {})],
)
def test_each_slice_is_what_reconstruct_makes_with_that_value(scan, tmp_path, key, values, more):
    path, reading = scan[0], scan[1] | more
    images = n2i.contact_sheet(path, {key: values}, **reading)
    for number, (value, image) in enumerate(zip(values, images, strict=True)):
        options = reading | {key: value, "method": "fbp", "report": False, "mask": True, "slices": 3}
        expected = volume_of(n2i.reconstruct_scan(path, tmp_path / str(number), **options))[0]
        np.testing.assert_allclose(image, expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*axis is given")
@pytest.mark.parametrize(
    ("beam", "slices", "few"), [("parallel", 3, True), ("cone", None, True), ("cone", 3, False)]
)
def test_of_a_large_scan_only_the_rows_about_the_slice_are_read(tmp_path, monkeypatch, beam, slices, few):
    path, reading = save(tmp_path, *scan_of(beam, rows=13, size=24, views=24, noise=0.02)[:2])
    vary, heard = {"center": [10.0, 11.5]}, Heard()
    expected = n2i.contact_sheet(path, vary, slices=slices, **reading)
    monkeypatch.setattr("n2i.volumes.varying.LARGE", 0)
    images = n2i.contact_sheet(path, vary, slices=slices, progress=heard, **reading)
    np.testing.assert_allclose(images, expected, atol=1e-5)
    assert ("only rows" in heard.said[-1]) == few


def test_the_command_draws_a_sheet_and_says_what_cannot_vary(scan, n2i_here, capsys):
    command = ["inspect", scan[0], *flags(scan[1])]
    n2i_here(*command, "--vary", "zingers=on, off", "--filter=hann")
    assert "zingers = True\nzingers = False\n" in capsys.readouterr().out
    assert Image.open("scan_zingers.png").info["Software"] == "n2i inspect"
    for words, message in [
        ("centre=1,2", "Did you mean 'center'"),
        ("center", "like center=29,30,31"),
        ("center=11,left", "--center is 'left'"),
        ("center=11,90", "off the detector"),
        ("binning=1,2.5", "whole number"),
        ("../format=tiff", "no setting"),
    ]:
        with pytest.raises(n2i.InputError, match=message):
            n2i_here(*command, f"--vary={words}")
    assert len(list(Path().glob("*.png"))) == 1
