import itertools
from collections import Counter

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from n2i.errors import InputError
from n2i.evaluation import features
from n2i.evaluation.planting import plant
from n2i.physics.geometry import ParallelBeam
from n2i.report import feature_charts
from n2i.report.study_page import write_report
from tests.report.made_up import Page

SIZE, NOISE = 128, 0.05
GEOMETRY = ParallelBeam(angles=[0.0], detectors=SIZE, detector_spacing=1, image_size=SIZE, pixel_size=1)
DISC = 0.5 * (np.hypot(*(np.indices((SIZE, SIZE)) - SIZE / 2)) < 42)


def photograph(image, seed):
    """The simplest scanner, whose exact inverse is known."""
    return image + NOISE * np.random.default_rng(seed).normal(size=image.shape)


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    runs, calls = tmp_path_factory.mktemp("runs"), Counter()

    def exact(y, _):
        calls["exact"] += 1
        return y

    methods = {"exact": exact, "blind": lambda *_: DISC, "blur": lambda y, _: ndimage.uniform_filter(y, 3)}
    features.measure(methods, [DISC], photograph, GEOMETRY, runs)
    assert calls["exact"] <= 30
    return runs


def points(runs, method):
    found = [point for point in features.read(runs) if point.method == method]
    assert len(found) == 30
    return found


def test_an_exact_method_returns_everything_and_its_false_signal_is_the_noise(measured):
    exact = points(measured, "exact")
    assert [p.recovered_low for p in exact] == pytest.approx([1] * 30, abs=1e-4)
    noise = [p.false_signal * p.contrast * 0.5 for p in exact if p.diameter == 1]
    assert np.mean(noise) == pytest.approx(NOISE, rel=0.2)


def test_a_method_that_recites_the_object_returns_nothing(measured):
    assert {(p.recovered, p.false_signal) for p in points(measured, "blind")} == {(0, 0)}


def test_a_box_blur_returns_its_share_of_each_size(measured):
    for point in points(measured, "blur"):
        if expected := {1: 1 / 9, 2: 4 / 9, 3: 49 / 81}.get(point.diameter):
            assert point.recovered == pytest.approx(expected, abs=1e-4)


def test_holes_are_in_material_specks_in_air_and_all_apart():
    planted, found = plant(DISC, SIZE / 2, np.random.default_rng(0))
    assert {(f.kind, value) for f in found for value in DISC[f.pixels]} == {("hole", 0.5), ("speck", 0)}
    assert planted.min() == 0
    centres = [np.mean(f.pixels, axis=1) for f in found]
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(centres, 2)) > 13


def test_the_response_is_drawn_and_reported(measured):
    feature_charts.plot(measured, measured / "plot.png")
    pixels = np.array(Image.open(measured / "plot.png").convert("RGB"))
    assert (pixels == (0x00, 0x9E, 0x73)).all(axis=-1).sum() > 500  # the third method's curves
    assert "Chart: Specks of 50% contrast" in Page(write_report(measured)).alts


def test_an_empty_image_is_refused(tmp_path):
    with pytest.raises(InputError, match="no room"):
        features.measure({"exact": lambda y, _: y}, [0 * DISC], photograph, GEOMETRY, tmp_path)
