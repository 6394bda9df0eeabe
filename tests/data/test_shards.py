import logging
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from n2i import InputError, ParallelBeam, RayTransform
from n2i.data import shards
from n2i.data.batches import TrainingBatches
from n2i.data.module import Sinograms


def data(cache, **changes):
    return Sinograms(
        **{"source": "phantoms", "image_size": 16, "views": 22, "phantoms": 5, "cache": str(cache)} | changes
    )


def sinograms(module, part="train"):
    return {entry.name: entry.shard.read("sinograms", entry.position) for entry in module.entries(part)}


def test_a_slices_noise_depends_only_on_the_seed_and_that_slice(tmp_path, monkeypatch):
    few = sinograms(data(tmp_path))
    monkeypatch.setattr(shards, "SHARD_VALUES", 2000)
    many, reseeded = sinograms(data(tmp_path, phantoms=9)), sinograms(data(tmp_path, seed=1))
    for name, sinogram in few.items():
        np.testing.assert_array_equal(sinogram, many[name])
        assert not np.allclose(sinogram, reseeded[name])


@pytest.mark.parametrize("photons", [None, 2000])
def test_the_noise_has_the_stated_size(tmp_path, photons):
    group = data(tmp_path, views=400, photons=photons).batches("train")[0][0]
    clean = RayTransform(group.geometry)(group.truth)
    sigma = 0.05 * clean.max() if photons is None else (clean.exp() / photons).sqrt()
    assert float(((group.sinogram - clean) / sigma).std()) == pytest.approx(1, rel=0.03)


def test_shards_are_reused_until_the_recipe_or_the_source_changes(tmp_path):
    def built(**changes):
        path = (
            data(tmp_path / "cache", source=str(tmp_path / "slices"), **changes)
            .entries("train")[0]
            .shard.path
        )
        return path, path.stat().st_mtime_ns

    (tmp_path / "slices").mkdir()
    for index in range(10):
        np.save(tmp_path / f"slices/{index}.npy", np.random.default_rng(index).random((16, 16)))
    first = built()
    assert built(batch_size=3, split="1:1") == first
    assert built(noise=0.1)[0] != first[0]
    os.utime(tmp_path / "slices/0.npy", ns=(1, 1))
    assert built()[0] != first[0]


@settings(derandomize=True, max_examples=25, deadline=None)
@given(where=st.floats(0, 0.999), cut=st.booleans())
def test_damage_never_changes_what_is_read(tmp_path_factory, where, cut):
    cache = tmp_path_factory.mktemp("cache")
    expected, path = sinograms(data(cache)), next(cache.glob("*.h5"))
    whole = path.read_bytes()
    at = int(where * len(whole))
    path.write_bytes(whole[:at] + (b"" if cut else bytes(64) + whole[at + 64 :]))
    np.testing.assert_equal(sinograms(data(cache)), expected)


def test_a_damaged_shard_is_named_and_rebuilt_in_a_forked_worker(tmp_path, caplog):
    shard, position = data(tmp_path).entries("train")[0]
    expected = shard.read("sinograms", position)
    shard.path.write_bytes(b"rubbish")
    worker = multiprocessing.get_context("fork").Process(target=shard.ensure)
    worker.start()
    worker.join(300)
    assert worker.exitcode == 0
    np.testing.assert_allclose(
        shards.read_array(shard.path, "sinograms", position, expected.shape), expected, atol=1e-6
    )
    shard.path.write_bytes(b"rubbish")
    with caplog.at_level(logging.WARNING):
        shard.ensure()
    assert str(shard.path) in caplog.text


def test_two_builders_of_one_shard_both_succeed(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: sinograms(data(tmp_path)), range(2))
    np.testing.assert_equal(first, second)
    assert len(list(tmp_path.iterdir())) == 1


def test_the_command_lists_shards_and_clears_only_its_own_unused_ones(n2i_here, capsys):
    old, reused = (data("data/shards", noise=noise).entries("test")[0].shard.path for noise in (0.1, 0.2))
    (notes := old.with_name("mine.h5")).write_text("mine")
    for path in old, reused, notes:
        os.utime(path, (1e9, 1e9))
    data("data/shards", noise=0.2).entries("test")
    n2i_here("shards")
    listing = capsys.readouterr().out
    assert "1 slices from phantom/2: 16², fan beam, 22 views, noise 0.1" in listing and "2 files" in listing
    n2i_here("shards", "--clear", "--unused=30")
    assert set(old.parent.iterdir()) == {reused, notes}
    n2i_here("shards", "--clear")
    assert set(old.parent.iterdir()) == {notes}


def test_a_parallel_beam_sees_the_whole_image_over_half_a_turn(tmp_path):
    [group] = data(tmp_path, beam="parallel", image_size=32, views=64, noise=0).batches("train")[0]
    geometry = group.geometry
    assert isinstance(geometry, ParallelBeam) and geometry.scanned_radius > 2**0.5
    assert np.ptp(geometry.angles) == pytest.approx(np.pi * 63 / 64)
    masses = group.sinogram.sum(-1) * geometry.detector_spacing
    np.testing.assert_allclose(masses, float(group.truth.sum()) * geometry.pixel_size**2, rtol=0.01)


def test_a_newer_shard_is_refused_and_kept(tmp_path):
    path = data(tmp_path).entries("train")[0].shard.path
    with h5py.File(path, "r+") as file:
        file.attrs["format"] = shards.FORMAT + 1
    with pytest.raises(InputError, match="newer than this n2i"):
        data(tmp_path).entries("train")


@pytest.mark.parametrize("size", [1, 3, 7])
def test_training_visits_every_slice_and_split_equally_at_any_batch_size(tmp_path, size):
    module = data(tmp_path, batch_size=size, split="2:2")
    batches = TrainingBatches(**vars(module.batches("train", with_truth=False)))
    groups = [group for number in range(40) for group in batches[number]]
    names, counts = np.unique([name for group in groups for name in group.names], return_counts=True)
    assert (len(names), set(counts)) == (5, {8 * size})
    assert len({tuple(group.split.held) for group in groups}) == 6
    assert all(group.truth is None and group.sinogram.shape == torch.Size([size, 22, 32]) for group in groups)
