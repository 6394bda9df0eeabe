from itertools import count

import pytest

import n2i
from n2i.passes import Engine, LazyScan
from n2i.passes.planning import PROGRAM_BYTES, Budget
from n2i.scans.working import working_scan
from n2i.volumes import estimate
from n2i.volumes.methods.fbp import fbp
from tests.volumes.volumes import Heard, flags, save, scan_of, written


@pytest.mark.parametrize(("beam", "rows"), [("parallel", 1), ("fan", 9), ("cone", 20)])
def test_disk_and_memory_are_those_of_the_run(beam, rows, tmp_path):
    y, geometry, _ = scan_of(beam)
    path, reading = save(tmp_path, y[10 - rows // 2 :][:rows], geometry)
    scan, budget = n2i.read_scan(path, **reading), Budget(1e9)
    plain, learned = estimate.estimates(scan, range(rows), budget)
    n2i.reconstruct_scan(path, tmp_path / "out", method="fbp", report=False, progress=Heard(), **reading)
    assert plain.disk == learned.disk == written(tmp_path / "out").nbytes
    working, engine = working_scan(scan), Engine(budget)
    engine.volume(fbp, LazyScan.of(working.sinograms, working.volume_geometry.stacked(rows)), range(rows))
    assert plain.memory == PROGRAM_BYTES + engine.executor.declared < learned.memory


def test_time_follows_the_slices_and_the_rows_that_thin_slabs_filter_anew(tmp_path, monkeypatch):
    path, reading = save(tmp_path, *scan_of("cone", 64)[:2])
    monkeypatch.setattr(estimate.time, "perf_counter", count().__next__)  # each sample takes a second
    scan = n2i.read_scan(path, **reading)
    few, every, cramped = (
        estimate.estimates(scan, slices, Budget(memory))[0].seconds
        for slices, memory in [(range(30, 34), 1e9), (range(64), 1e9), (range(64), 1e6)]
    )
    assert few < every < cramped


def test_the_wider_grid_of_a_truncated_scan_is_not_all_made(tmp_path, monkeypatch):
    path, reading = save(tmp_path, *scan_of("parallel", 8)[:2])
    monkeypatch.setattr(
        estimate._Rates, "measured", lambda scan, *_: estimate._Rates(scan.A.geometry, 0, 0, backprojecting=1)
    )
    whole, truncated = (
        estimate.estimates(n2i.read_scan(path, **reading | {"truncated": cut}), range(8), Budget(1e9))[0]
        for cut in (False, True)
    )
    assert truncated.seconds == whole.seconds


def test_inspect_prints_them(tmp_path, n2i_here, capsys):
    path, reading = save(tmp_path, *scan_of("parallel", 4)[:2])
    n2i_here("inspect", path, "--memory=2", *flags(reading))
    assert "--memory 2:\n  --method fbp" in capsys.readouterr().out


def test_an_estimate_is_given_in_units_that_suit_it():
    assert str(estimate.Estimate("", 7300, 3.84e9, 4.3e9)).split() == [
        *("2.0", "h", "3.8", "GB", "of", "memory", "4.3", "GB", "of", "disk")
    ]
    assert "75 s" in str(estimate.Estimate("", 75, 1e9, 1e3))
