import numpy as np
import torch
from scipy.ndimage import distance_transform_edt

import n2i
from n2i.data.patches.scan import ScanPatches
from n2i.objectives import HeldOutPatches
from n2i.objectives.faults import explainable, trusted_circle
from n2i.objectives.slabs import volume_error
from n2i.objectives.targets import PatchRequest
from tests.physics.cases import noise
from tests.volumes.volumes import geometry_of, scan_of


def test_rings_drift_and_made_up_rays_hardly_count_but_a_wrong_value_does():
    y, geometry, truth = scan_of("parallel", rows=4, size=64, noise=0)
    y, f, A, columns = torch.tensor(y), torch.tensor(truth), n2i.RayTransform(geometry), range(6, 58)
    made_up = noise(*y.shape).float()
    made_up[..., 6:58] = 0
    for fault in noise(4, 1, 64).float(), 5 * noise(1, 48, 1).float(), made_up:
        assert volume_error(f, y + fault, A, columns) < 0.02 * volume_error(f, y + noise(*y.shape).float(), A)
    assert explainable(0.1 * y, columns).norm() > 0.95 * (0.1 * y).norm()


def test_patches_keep_clear_of_the_rim_only_where_views_were_continued():
    geometry = geometry_of("parallel", size=100)
    assert trusted_circle(geometry)[50].sum() == 100
    assert trusted_circle(geometry, range(25, 75))[50].sum() == 46


def test_the_target_of_few_held_out_views_has_little_skin():
    """Made from the views seen, it would be about 5% too bright inside the edge, and as dark outside.

    What is left comes of the views that validate, which f₀ lacks.
    """
    size, model = 160, n2i.load("general")
    x, z = np.ogrid[:size, :size]
    inside = (np.abs(x - 70) ** 3 + np.abs(z - 85) ** 3 < 50**3) & (np.hypot(x - 60, z - 100) > 15)
    geometry = geometry_of("parallel", size=size, views=60)
    y = n2i.RayTransform(geometry)(torch.tensor(inside).float().expand(4, -1, -1))
    [block, *_] = ScanPatches(y.numpy(), geometry).training_blocks(0)[1]
    request = PatchRequest([block] * 12, list(range(12)), (4, size, size), 0, 1)
    [batch] = HeldOutPatches().make_callback().on_train_batch(model, request, 0, False)
    upright = (min(t, t.flip(0, 1), key=lambda t: np.std(t.numpy() - inside)) for t in batch.target[:, 1])
    target = sum(upright) / 12
    depth = (distance_transform_edt(inside) - distance_transform_edt(~inside)).round()
    assert max(abs(target.numpy()[depth == d].mean() - (d > 0)) for d in (-4, -3, 3, 4)) < 0.03
