import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter

import n2i
from n2i.training.loading import export_weights, locate
from n2i.volumes import learning
from n2i.volumes.methods import learned
from tests.volumes.volumes import Heard, Stopping, error, geometry_of, save, scan_of, written


@pytest.fixture(autouse=True)
def one_pass(monkeypatch):
    monkeypatch.setattr(learned, "SYMMETRIES", [])


def test_a_sparse_cone_gets_the_projector_in_its_loop_resumes_and_is_repeated_by_its_weights(tmp_path):
    y, geometry, truth = scan_of("cone", rows=10, views=11, noise=0.01)
    path, reading = save(tmp_path, y, geometry)
    options = reading | {"minutes": 0.02, "progress": Stopping("Training", 0)}
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", **options)
    result = n2i.reconstruct_scan(path, tmp_path / "out", **options)
    [said] = [text for text in options["progress"].said if "--stages" in text]
    assert result.settings["stages_run"] >= 1 and f"--stages {result.settings['stages_run']}" in said
    volume = written(tmp_path / "out")
    assert error(volume, truth) < 0.7 * error(n2i.reconstruct(y, geometry, weights="general"), truth)
    np.testing.assert_allclose(n2i.reconstruct(y, geometry, weights=tmp_path / "out"), volume, atol=1e-5)


def test_stages_override_the_choice_and_must_suit_the_weights():
    y, geometry, _ = scan_of("parallel", rows=3, size=16)
    one, two = (n2i.reconstruct(y, geometry, weights="sparse", stages=stages) for stages in (1, 2))
    assert error(one, two) > 1e-5
    for options in {"weights": "general", "stages": 1}, {"weights": "sparse", "stages": 0}, {"stages": 21}:
        with pytest.raises(n2i.InputError, match="--stages"):
            n2i.reconstruct(y, geometry, **options)


def test_training_that_harms_is_undone(tmp_path, monkeypatch):
    def harm(task, start, options):
        network = n2i.load(start).network
        with torch.no_grad():
            network.last.weight.mul_(-3)
        export_weights(locate(start), tmp_path / "harmed.ckpt", network)
        return tmp_path / "harmed.ckpt"

    monkeypatch.setattr(learning, "learn", harm)
    (y, geometry, _), heard = scan_of("parallel", rows=8), Heard()
    volume = n2i.reconstruct(y, geometry, progress=heard)
    np.testing.assert_array_equal(volume, n2i.reconstruct(y, geometry, weights="general"))
    assert any("undone" in text for text in heard.said)


def test_a_thin_scan_that_tv_suits_better_than_the_network_gets_the_iterations(monkeypatch):
    monkeypatch.setattr(learning, "learn", lambda *_: None)
    geometry, x = geometry_of("parallel", size=48, views=60), np.arange(48) - 23.5
    truth = (np.hypot(x, x[:, None]) < 18).astype("f4")
    y = n2i.RayTransform(geometry)(truth) + np.random.default_rng(0).normal(0, 4, (60, 48)).astype("f4")
    default, general = (n2i.reconstruct(y, geometry, weights=weights) for weights in (None, "general"))
    assert error(default, truth) < 0.95 * error(general, truth)


def test_a_faint_edge_beside_dense_material_keeps_its_step_in_a_single_slice(monkeypatch):
    monkeypatch.setattr(learning, "learn", lambda *_: None)
    geometry, x = geometry_of("parallel", size=96, views=144), np.arange(96) - 47.5
    radius = np.hypot(x - 6, x[:, None])
    truth = ((radius < 32) + 100.0 * (np.hypot(x, x[:, None] - 10) < 8)).astype("f4")
    y = n2i.RayTransform(geometry)(gaussian_filter(truth, 1))
    y = y + np.random.default_rng(0).normal(0, 25, y.shape).astype("f4")
    default, general, fbp = (
        n2i.reconstruct(y, geometry, **options)
        for options in ({"stages": 0}, {"weights": "general"}, {"method": "fbp"})
    )

    def step(image):
        return image[np.abs(radius - 30) < 0.5].mean() - image[np.abs(radius - 34) < 0.5].mean()

    assert default[truth > 50].mean() == pytest.approx(fbp[truth > 50].mean(), rel=0.02)
    assert step(default) > 0.75 * step(fbp) > step(general)


@pytest.mark.parametrize(("rows", "weights"), [(1, "thin"), (7, "thin"), (8, "general")])
def test_training_starts_from_the_weights_for_so_many_rows(rows, weights, monkeypatch):
    starts = []
    monkeypatch.setattr(learning, "learn", lambda _, start, __: starts.append(start))
    n2i.reconstruct(*scan_of("parallel", rows=rows)[:2], stages=0)
    assert starts == [locate(weights)]


def test_the_thin_weights_keep_a_single_slices_values_and_beat_the_general_ones():
    y, geometry, truth = scan_of("parallel", rows=3, size=64, views=96)
    thin, general = (n2i.reconstruct(y[1], geometry, weights=name) for name in ("thin", "general"))
    assert thin[truth[1] > 0].mean() == pytest.approx(truth[1][truth[1] > 0].mean(), rel=0.03)
    assert error(thin, truth[1]) < 0.95 * error(general, truth[1])


def test_a_scan_of_a_few_views_can_be_trained_on():
    y, geometry, _ = scan_of("parallel", rows=2, size=16, views=8)
    n2i.reconstruct(y, geometry, stages=0, minutes=0.01, progress=(heard := Heard()))
    assert any(text.startswith("step") for text in heard.said)


@pytest.mark.parametrize(
    ("beam", "blur", "softening"),
    [("cone", 0.3, 0), ("cone", 0, 0.08), ("cone", -0.1, 0.08), ("cone", -0.3, 0.15), ("parallel", 0, 0)],
)
def test_only_edges_that_are_too_sharp_for_their_beam_are_softened(
    beam, blur, softening, monkeypatch, tmp_path
):
    monkeypatch.setattr(learning, "learn", lambda *_: None)
    monkeypatch.setattr("n2i.volumes.selection.edge_blur", lambda _: blur)
    path, reading = save(tmp_path, *scan_of(beam, rows=8)[:2])
    n2i.reconstruct_scan(path, tmp_path / "out", report=False, **reading)
    assert n2i.load(tmp_path / "out").network.softening == softening


def test_a_small_scan_ends_its_training_when_it_has_no_more_to_teach(monkeypatch):
    monkeypatch.setattr("n2i.data.patches.scan.VISITS", 48)
    monkeypatch.setattr("n2i.data.patches.scan.LEAST_BATCHES", 1)
    y, geometry, _ = scan_of("parallel", rows=8, size=64)  # a step's eight patches each hold all of it
    n2i.reconstruct(y, geometry, minutes=10, progress=(heard := Heard()))
    assert [text.split()[1] for text in heard.said if text.startswith("step")] == ["6"]
