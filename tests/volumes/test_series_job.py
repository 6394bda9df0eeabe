from dataclasses import replace

import numpy as np
import pytest

import n2i
from tests.report.made_up import Page
from tests.volumes.volumes import Heard, save, scan_of, written


@pytest.fixture
def dynamic(tmp_path, monkeypatch):
    """Three times of a body that grows denser. Reading time 2 fails once."""
    y, geometry, _ = scan_of("parallel", rows=3, size=24)
    path, reading = save(tmp_path, y, geometry)
    for time in range(3):
        np.save(tmp_path / f"at_{time}.npy", y * (1 + time))
    failures = [OSError("the disk went away")]

    def read_scan(path, time=None, **keywords):
        if time == 2 and failures:
            raise failures.pop()
        return replace(n2i.read_scan(tmp_path / f"at_{time or 0}.npy", **keywords), path=path, times=3)

    for module in ("scan", "series_job"):
        monkeypatch.setattr(f"n2i.volumes.{module}.read_scan", read_scan)
    return path, reading | {"method": "tv", "progress": Heard()}


def test_each_time_gets_a_folder_and_the_same_alpha_and_a_stop_loses_none(dynamic, tmp_path):
    (path, options), out = dynamic, tmp_path / "out"
    with pytest.raises(OSError, match="went away"):
        n2i.reconstruct_scan(path, out, **options)
    done = (out / "time_000/report.html").stat().st_mtime_ns
    result = n2i.reconstruct_scan(path, out, **options)
    assert (out / "time_000/report.html").stat().st_mtime_ns == done
    masses = np.array([written(out / f"time_00{time}").sum() for time in range(3)])
    assert masses / masses[0] == pytest.approx([1, 2, 3], rel=0.05)
    assert options["progress"].said.count("Choosing TV's α on held-out views.") == 1
    assert "time_002/report.html" in Page(result.report).addresses
    with pytest.raises(n2i.InputError, match="finished"):
        n2i.reconstruct_scan(path, out, **options)
    (notes := out / "time_002/notes.txt").write_text("mine")
    with pytest.raises(n2i.InputError, match=r"notes\.txt: "):
        n2i.reconstruct_scan(path, out, overwrite=True, **options)
    notes.unlink()
    n2i.reconstruct_scan(path, out, time=1, overwrite=True, **options)
    assert {entry.name for entry in out.iterdir()} == {"slices", "report.html", "settings.yaml"}
