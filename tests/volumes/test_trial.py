import pytest

from n2i.evaluation.held_out import KeptViews
from n2i.passes import Engine, LazyScan
from n2i.volumes.methods.fbp import fbp
from n2i.volumes.trial import Trial
from tests.passes.methods import AMPLE
from tests.volumes.volumes import scan_of


def recoveries(method, y, geometry):
    scan, views = LazyScan.of(y, geometry.stacked(len(y))), KeptViews(y, geometry, range(len(y)))
    return Trial(method, scan, views, Engine(AMPLE)).recoveries()


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_planted_features_come_back_as_far_as_the_method_lets_them(beam):
    y, geometry, _ = scan_of(beam, rows=24, size=96, views=150, noise=0.1)
    plain, nothing, refined = (
        recoveries(method, y, geometry)
        for method in (lambda scan, _: scan.A.fbp(scan.y), lambda scan, _: scan.A.volume(0), fbp)
    )
    assert {row.kind for row in plain} == {"speck in air", "speck in material", "crack"}
    assert {row.result for row in nothing} == {0}
    assert [row.result for row in refined] == pytest.approx([row.result for row in plain], abs=0.003)
    assert all(0 < row.smoothed_fbp < row.result < 1 for row in plain)
    in_air = [row.result for row in plain if row.kind == "speck in air"]
    assert in_air == sorted(in_air)
    assert in_air[-1] > 0.75


def test_a_scan_of_nothing_has_no_room_for_features():
    y, geometry, _ = scan_of("parallel")
    assert not recoveries(fbp, 0 * y, geometry)
