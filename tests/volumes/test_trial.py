import pytest
import torch

from n2i.volumes.methods import Filtered, Refined
from n2i.volumes.slab_loop import SlabLoop
from n2i.volumes.slab_plan import Budget
from n2i.volumes.trial import Trial
from tests.volumes.volumes import scan_of


class Reciting(Filtered):
    def __call__(self, y, A):
        return torch.zeros_like(super().__call__(y, A))


class Unchanged(Refined):
    def __init__(self):
        pass

    def refine(self, fbp, slices, mask):
        return fbp[slices]


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_planted_features_come_back_as_far_as_the_method_lets_them(beam):
    y, geometry, _ = scan_of(beam, rows=24, size=96, views=150, noise=0.1)
    loop = SlabLoop(y, geometry, Budget(4e9))
    plain, nothing, refined = (
        Trial(loop, method, range(24)).recoveries()
        for method in (Filtered(geometry), Reciting(geometry), Unchanged())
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
    assert not Trial(SlabLoop(0 * y, geometry, Budget(4e9)), Filtered(geometry), range(20)).recoveries()
