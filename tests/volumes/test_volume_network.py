from dataclasses import replace

import numpy as np
import pytest
import torch

import n2i
from n2i.training import Learned
from n2i.volumes.methods import learned
from n2i.volumes.options import Options
from tests.passes.methods import SMALL, run
from tests.report.made_up import Page
from tests.volumes.volumes import Stopping, error, geometry_of, save, scan_of, written


@pytest.mark.parametrize(
    ("beam", "rows", "views", "sparse"),
    [("parallel", 8, 210, False), ("parallel", 1, 190, True), ("fan", 7, 380, True), ("fan", 1, 420, False)],
)
def test_every_scan_gets_the_volume_network_and_few_views_the_projector_too(beam, rows, views, sparse):
    geometry = geometry_of(beam, rows, 1000, views).stacked(rows)
    chosen = [learned.NetworkFitter(Options(network=asked), geometry).network for asked in ("auto", "slice")]
    assert chosen == ["volume", "slice"] and learned.is_sparse(geometry) == sparse


def test_weights_of_the_other_network_are_refused():
    with pytest.raises(n2i.InputError, match="weights of the slice network"):
        learned.NetworkFitter(Options(weights="walnut", network="volume"), geometry_of("cone"))


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_slabs_equal_the_whole_at_once_and_no_fbp_is_made_twice(beam, monkeypatch):
    monkeypatch.setattr(learned, "SYMMETRIES", [(2**23, 2)])
    y, geometry, _ = scan_of(beam, rows=90, size=24)
    model = learned.for_measurements(n2i.load("general"), geometry.stacked(90))
    whole, made, slabs = model.reconstruct(y, geometry), [], []

    def method(scan, engine):
        fbp = scan.fbp().then(lambda slab, _: made.append(len(slab)))
        return model.passes(replace(scan, known_fbp=fbp), engine).then(lambda *_: slabs.append(1))

    np.testing.assert_allclose(run(method, y, geometry, SMALL), whole, atol=2e-5)
    assert (sum(made), len(slabs)) == (90, 3)
    np.testing.assert_allclose(run(model.passes, y, geometry, SMALL, [47]), whole[47:48], atol=2e-5)


def test_a_smaller_image_is_cheaper_and_a_part_of_the_larger():
    y, geometry, _ = scan_of("parallel", rows=4, size=70)
    model, sizes = learned.for_measurements(n2i.load("general"), geometry.stacked(4)), []

    def method(scan, engine):
        fbp = scan.fbp().then(lambda slab, _: sizes.append(slab.shape[-1]))
        return model.passes(replace(scan, known_fbp=fbp), engine)

    part, whole = (run(method, y, geometry, box=box) for box in ((range(30, 40),) * 2, None))
    assert sizes == [60, 70]
    np.testing.assert_allclose(part, whole[:, 30:40, 30:40], atol=2e-5)


@pytest.mark.parametrize("beam", ["fan", "cone"])
def test_a_users_network_of_volumes_runs_in_slabs_in_any_beam(beam):
    class Axial(n2i.networks.VolumeNetwork):
        halo = 1

        def __init__(self):
            super().__init__()
            self.refine = torch.nn.Conv3d(1, 1, (3, 1, 1), padding="same")

        def forward(self, y, A):
            return self.refine(A.fbp(y, tall=True)[None])[0]

    y, geometry, _ = scan_of(beam, rows=30)
    model = Learned(Axial(), n2i.objectives.HeldOutViews(), nonnegative=False).model
    np.testing.assert_allclose(run(model.passes, y, geometry), model.reconstruct(y, geometry), atol=2e-5)


def test_a_cone_is_learned_whole_resumed_and_repeated_by_its_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(learned, "SYMMETRIES", [])
    y, geometry, truth = scan_of("cone", rows=48, noise=0.15)
    path, reading = save(tmp_path, y, geometry)
    options = reading | {"memory": 0.001, "progress": Stopping("Reconstructing", 0.6)}
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", minutes=0.02, **options)
    assert len(written(tmp_path / "out")) == 32
    result = n2i.reconstruct_scan(path, tmp_path / "out", minutes=0.02, **options)
    assert sum(text.startswith("Training on") for text in options["progress"].said) == 1
    assert result.settings["network"] == "volume"
    assert error(written(tmp_path / "out"), truth) < 0.5 * error(n2i.reconstruct(y, geometry, "fbp"), truth)
    assert "By the volume network" in Page(result.report).text
    assert result.settings["planted_features"][0]["kind"] == "speck in air"
    n2i.reconstruct_scan(path, tmp_path / "again", weights=tmp_path / "out", **options)
    again, first = written(tmp_path / "again"), written(tmp_path / "out")
    np.testing.assert_array_equal(again[:32], first[:32])
    rounding = 3e-5 if torch.cuda.is_available() else 1e-6  # TF32's
    np.testing.assert_allclose(again, first, atol=rounding)  # after the stop, FBP's slabs began elsewhere
