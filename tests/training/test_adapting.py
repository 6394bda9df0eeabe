import pytest
from lightning.pytorch.callbacks import EarlyStopping

from n2i.data.patches.scan import ScanPatches
from n2i.training.adapting import PATIENCE, adapt
from n2i.training.experiments import find_config, read_config
from n2i.training.loading import read_checkpoint
from tests.volumes.volumes import scan_of

STEPS = 10


@pytest.mark.parametrize(("rise", "best", "last"), [(1.0005, STEPS, STEPS), (1.01, 1, 1 + PATIENCE)])
def test_a_loss_that_is_lowest_by_chance_neither_stops_training_nor_picks_its_weights(
    rise, best, last, monkeypatch, tmp_path
):
    def scripted(model, batch, *_):
        return batch.sinogram.new_tensor(next(losses))

    losses = iter([1.0] + [rise] * STEPS)
    monkeypatch.setattr("n2i.training.losses.slab_error", scripted)
    y, geometry, _ = scan_of("parallel", rows=4, size=16)
    config = read_config(find_config("volume")) | {"seed_everything": 0}
    settings = {
        "default_root_dir": tmp_path,
        "enable_progress_bar": False,
        "accelerator": "cpu",
        "devices": 1,
    }
    settings |= {"max_steps": STEPS, "val_check_interval": 1}
    chosen = adapt(config, ScanPatches(y, geometry, patch=8), 10, settings, "general")
    steps = [read_checkpoint(path)["global_step"] for path in (chosen, chosen.with_name("last.ckpt"))]
    assert steps == [best, last]
    assert EarlyStopping("val_loss").state_key in read_checkpoint(chosen)["callbacks"]  # earlier runs resume
