import numpy as np
import pytest
import torch

import n2i
from n2i.volumes import fitting
from n2i.volumes.methods import Filtered, Refined
from n2i.volumes.options import Options
from n2i.volumes.slab_loop import SlabLoop
from n2i.volumes.slab_plan import Budget
from tests.cli.tiny import finish
from tests.report.made_up import Page
from tests.volumes.volumes import Heard, error, flags, geometry_of, save, scan_of, written


@pytest.mark.parametrize(
    ("beam", "rows", "views", "asked", "chosen"),
    [
        ("parallel", 8, 130, "auto", "volume"),
        ("parallel", 7, 130, "auto", "slice"),
        ("parallel", 99, 110, "auto", "slice"),
        ("fan", 99, 220, "auto", "slice"),  # over a full turn
        ("fan", 99, 260, "auto", "volume"),
        ("cone", 99, 60, "auto", "volume"),
        ("cone", 99, 60, "slice", "slice"),
    ],
)
def test_the_network_is_chosen_by_rows_and_views(beam, rows, views, asked, chosen):
    geometry = geometry_of(beam, rows, 1000, views)
    assert fitting.choose_network(geometry, rows, Options(network=asked)).network == chosen


def test_weights_of_the_other_network_are_refused():
    with pytest.raises(n2i.InputError, match="weights of the slice network"):
        fitting.choose_network(geometry_of("cone"), 20, Options(weights="walnut", network="volume"))


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_slabs_equal_the_whole_at_once_and_no_fbp_is_made_twice(beam, monkeypatch):
    monkeypatch.setattr(fitting, "SYMMETRIES", [(2**23, 2)])
    y, geometry, _ = scan_of(beam, rows=90, size=24)
    model, loop = n2i.load("general"), SlabLoop(y, geometry, Budget(1e6))
    method = fitting.applied(model, loop)
    whole, made, fbp = model.reconstruct(y, geometry), [], Filtered.__call__
    monkeypatch.setattr(Filtered, "__call__", lambda *given: made.append(fbp(*given)) or made[-1])
    assert len(loop.plan(method, range(90))) == 3
    np.testing.assert_allclose(loop.volume(method, range(90)), whole, atol=2e-5)
    assert sum(map(len, made)) == 90
    np.testing.assert_allclose(loop.volume(method, [47]), whole[47:48], atol=2e-5)


def test_a_smaller_image_is_cheaper_and_a_part_of_the_larger():
    y, geometry, _ = scan_of("parallel", rows=4, size=70)
    loop = SlabLoop(y, geometry, Budget(4e9))
    method = fitting.applied(n2i.load("general"), loop)
    part, whole = (each.volume(method, range(4)) for each in (loop.cropped(method, 10), loop))
    assert part.shape[-1] == 62
    np.testing.assert_allclose(part[:, 26:36, 26:36], whole[:, 30:40, 30:40], atol=2e-5)


def test_a_cone_is_learned_whole_resumed_and_repeated_by_its_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "SYMMETRIES", [])
    y, geometry, truth = scan_of("cone", rows=48, noise=0.15)
    path, reading = save(tmp_path, y, geometry)
    options, calls, refine = reading | {"memory": 0.001, "progress": Heard()}, [], Refined.refine

    def failing(self, fbp, *rest):
        calls.append(len(fbp))
        if len(calls) == 2:
            raise KeyboardInterrupt
        return refine(self, fbp, *rest)

    monkeypatch.setattr(Refined, "refine", failing)
    with pytest.raises(KeyboardInterrupt):
        n2i.reconstruct_scan(path, tmp_path / "out", minutes=0.02, **options)
    assert len(written(tmp_path / "out")) == 32
    result = n2i.reconstruct_scan(path, tmp_path / "out", minutes=0.02, **options)
    assert sum(text.startswith("Training") for text in options["progress"].said) == 1
    assert result.settings["network"] == "volume"
    assert error(written(tmp_path / "out"), truth) < 0.5 * error(n2i.reconstruct(y, geometry, "fbp"), truth)
    assert "By the volume network" in Page(result.report).text
    assert result.settings["planted_features"][0]["kind"] == "speck in air"
    n2i.reconstruct_scan(path, tmp_path / "again", weights=tmp_path / "out", **options)
    again, first = written(tmp_path / "again"), written(tmp_path / "out")
    np.testing.assert_array_equal(again[:32], first[:32])
    np.testing.assert_allclose(again, first, atol=1e-6)  # after the stop, FBP's slabs began elsewhere


def test_two_processes_train_together_and_share_the_slabs(tmp_path, n2i_process):
    y, geometry, _ = scan_of("parallel", rows=48, size=24)
    path, reading = save(tmp_path, y, geometry)
    command = ["reconstruct", path, *flags(reading), "--out=two", "--minutes=0.03", "--memory=0.001"]
    out, _ = finish(n2i_process(*command, "--devices=2"))
    assert out.count("Using the volume network") == 1
    alone = n2i.reconstruct(torch.tensor(y), geometry, weights=tmp_path / "two")
    np.testing.assert_allclose(written(tmp_path / "two"), alone, atol=2e-5)
