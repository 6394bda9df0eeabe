import numpy as np
import pytest

import n2i
from n2i.physics.backends import fourier
from tests.physics.cases import difference
from tests.volumes.volumes import Heard, Stopping, save, scan_of, written


@pytest.fixture
def large(monkeypatch, without_gpus):
    """A scan that gets the Fourier back end unasked, and its direct FBP."""
    monkeypatch.setattr(fourier, "pays", lambda geometry: True)
    y, geometry, _ = scan_of("parallel", rows=40)
    return y, geometry, n2i.RayTransform(geometry).fbp(y)


def test_an_array_gets_the_back_end_that_is_named(large):
    y, geometry, direct = large
    assert difference(n2i.reconstruct(y, geometry, "fbp"), direct) > 0.01
    assert difference(n2i.reconstruct(y, geometry, "fbp", backend="numba"), direct) < 1e-5


def test_a_scan_records_its_back_end_and_resumes_with_it(large, tmp_path):
    path, flags = save(tmp_path, *large[:2])
    flags |= {"method": "fbp", "report": False, "progress": Heard()}
    assert n2i.reconstruct_scan(path, tmp_path / "fast", **flags).settings["backend"] == "fourier"
    with pytest.raises(KeyboardInterrupt):
        stopping = {"backend": "numba", "progress": Stopping("Reconstructing", 0.5)}
        n2i.reconstruct_scan(path, tmp_path / "out", **flags | stopping)
    assert n2i.reconstruct_scan(path, tmp_path / "out", **flags).settings["backend"] == "numba"
    whole = n2i.reconstruct_scan(path, tmp_path / "whole", **flags, backend="numba")
    assert whole.settings["given"]["backend"] == "numba"
    assert np.allclose(written(tmp_path / "out"), written(tmp_path / "whole"), atol=1e-5)
    assert difference(written(tmp_path / "fast"), written(tmp_path / "whole")) > 0.01


def test_one_that_cannot_trace_the_scan_is_refused_before_the_work(large, tmp_path):
    path, flags = save(tmp_path, *large[:2])
    with pytest.raises(n2i.InputError, match="'hierarchical' cannot project a parallel beam"):
        n2i.reconstruct_scan(path, tmp_path / "out", **flags, backend="hierarchical")
    assert not (tmp_path / "out" / "settings.yaml").exists()
