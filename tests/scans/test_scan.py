import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass

import numpy as np
import pytest
import tifffile
import yaml
from PIL import Image
from scipy import ndimage

from n2i import InputError
from n2i.cli import inspect
from n2i.scans import blocks, read_scan, stages
from n2i.scans.formats.containers.hdf5 import Hdf5Frames
from n2i.scans.formats.containers.images import ImageFrames
from n2i.scans.frames import InMemory
from tests.scans.simulation import FAN, counts, project, write_array, write_exchange, write_geometry

TRUTH = project()


@pytest.fixture(scope="module")
def cone(tmp_path_factory):
    return read_scan(write_array(tmp_path_factory.mktemp("cone"), counts(project(beam=FAN), 21), beam=FAN))


def test_sinograms_index_like_an_array(cone):
    expected = project(beam=FAN) * 0.9 ** np.arange(21)[:, None, None]
    sinograms = pickle.loads(pickle.dumps(cone)).sinograms
    assert (len(sinograms), sinograms.shape, sinograms[0].dtype) == (21, expected.shape, np.float32)
    for index in (3, -1, np.int64(2), slice(2, 9, 3), [4, 1], (2, slice(5)), (slice(2), 7)):
        np.testing.assert_allclose(sinograms[index], expected[index], atol=1e-5)
    np.testing.assert_allclose(np.asarray(sinograms), list(sinograms))


def test_settings_give_the_same_scan_again(tmp_path):
    stored = np.random.default_rng(0).poisson(counts(project(np.arange(60) * -6, FAN, center=44.3)))
    first = read_scan(write_array(tmp_path, stored, beam=FAN), binning=2, geometry=tmp_path / "geometry.yaml")
    again = read_scan(first.path, **yaml.safe_load(yaml.safe_dump(first.settings)))
    assert (again.geometry, again.settings) == (first.geometry, first.settings)
    np.testing.assert_array_equal(again.sinograms, first.sinograms)


@pytest.mark.parametrize(
    ("text", "rows"),
    [("14", [14]), ("-1", [20]), ("2:5", [2, 3, 4]), ("9, :2,1", [0, 1, 9]), ("::10", [0, 10, 20])],
)
def test_select(cone, text, rows):
    assert cone.select(text) == rows


@pytest.mark.parametrize("text", ["21", "-22", "5:5", "30:40", "1-4", "1.5", "::0", "", "9" * 5000])
def test_select_refuses_what_names_no_row(cone, text):
    with pytest.raises(InputError, match="--slices"):
        cone.select(text)


def test_a_fan_of_many_rows_points_to_the_cone(cone):
    assert cone.volume_geometry is cone.geometry and "beam: cone" in cone.warnings[0]
    assert cone.default_slices == [7, 8, 9, 10, 11, 12, 13]
    assert cone.select(None) == list(range(21))
    assert cone.cone_warning(cone.default_slices) is None
    assert f"{np.degrees(np.arctan(10 * 1.5 / 225)):.1f}°" in cone.cone_warning([0, 10])


@pytest.mark.parametrize("kind", ["hdf5", "tiff"])
def test_compressed_rows_stream_in_bounded_memory_and_linear_work(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(blocks, "READ_VALUES", 3 * TRUTH.size)
    monkeypatch.setattr(stages, "BLOCK_VALUES", TRUTH.size)
    stored = (TRUTH[:, None] + np.arange(100)[:, None]).astype(np.float32)
    if kind == "hdf5":
        path = write_exchange(tmp_path / "scan.h5", stored, chunks=(1, 100, 96), compression="lzf")
    else:
        tifffile.imwrite(path := write_geometry(tmp_path).with_name("scan.tif"), stored, compression="zlib")
    frames, decoded = Hdf5Frames if kind == "hdf5" else ImageFrames, []
    read = frames.read

    def counted(*arguments):
        decoded.append(len(values := read(*arguments)))
        return values

    monkeypatch.setattr(frames, "read", counted)
    sinograms = read_scan(path, values="line_integrals", center=47.5, stripes=False).sinograms
    tracemalloc.start()
    same = [np.array_equal(sinogram, stored[:, row]) for row, sinogram in enumerate(sinograms)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert same == [True] * 100
    assert sum(decoded) == len(stored)
    assert peak < stored.nbytes / 2


@dataclass(frozen=True)
class MeanOfNeighbours:
    margin: int
    blocks: list

    def __call__(self, block, rows):
        self.blocks.append(rows)
        return ndimage.uniform_filter1d(block, 2 * self.margin + 1, axis=0, mode="nearest")


def test_stages_get_their_margins_and_each_block_once(monkeypatch):
    monkeypatch.setattr(blocks, "READ_VALUES", 5 * 24)
    monkeypatch.setattr(stages, "BLOCK_VALUES", 24)
    stored = np.random.default_rng(0).random((4, 41, 6), np.float32)
    chain = [MeanOfNeighbours(margin, []) for margin in (0, 3, 1)]
    rows = stages.chained(blocks.StoredRows(InMemory(stored)), chain)
    whole = np.concatenate([rows(range(top, min(top + 3, 41))) for top in range(0, 41, 3)])
    assert all(len(stage.blocks) == len(set(stage.blocks)) for stage in chain)
    expected = stored.transpose(1, 0, 2)
    for stage in chain:
        expected = stage(expected, range(41))
    np.testing.assert_allclose(whole, expected, atol=1e-6)
    for some in range(40, 41), range(7, 30), range(1):
        rows(some)[:] = 0  # the caller's own copy
        np.testing.assert_array_equal(rows(some), whole[some])


def test_rows_are_binned_and_renumbered(cone):
    scan = read_scan(cone.path, row_binning=4)
    expected = cone.sinograms[:20].reshape(5, 4, 60, 96).mean(axis=1)
    np.testing.assert_allclose(scan.sinograms, expected, atol=1e-6)
    assert (scan.row_spacing, cone.row_spacing, scan.cone.source_row) == (4, 1, 2.125)
    assert scan.select(None) == list(range(5)) and scan.geometry == cone.geometry


def test_reading_does_not_wait_for_torch():
    code = "import sys, n2i.scans.reading, n2i.cli.inspect; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_inspect_tells_and_draws(tmp_path, capsys):
    path = write_array(tmp_path / "$a_{$", counts(project(center=44)))
    inspect.run([str(path.parent), "--air", "50000", "--no-stripes", "--out", str(tmp_path / "preview.png")])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["Air", "level", "given", "Air", "reads", "50000."] in lines
    assert float(next(line for line in lines if line[:2] == ["Axis", "measured"])[4]) == pytest.approx(
        44, abs=0.1
    )
    assert np.asarray(Image.open(tmp_path / "preview.png").convert("L")).std() > 50
