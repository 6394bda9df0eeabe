import pytest
import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

from n2i import InputError, cluster
from n2i.training import hardware
from n2i.training.launching import placed
from tests.jobs import batch_script, enter, srun_task


@pytest.fixture(autouse=True)
def own_rank(monkeypatch):
    monkeypatch.setattr("lightning.pytorch.utilities.rank_zero_only.rank", 0)


def with_gpus(monkeypatch, count):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)


@pytest.mark.parametrize(
    ("per_node", "asked", "size"),
    [((2, 1), {}, 3), ((2, 2), {"devices": 2, "num_nodes": 2}, 4), ((1, 1), {"devices": 3}, 6)],
)
def test_lightning_gives_each_task_a_rank_of_its_own(monkeypatch, per_node, asked, size):
    ranks = []
    for rank in range(sum(per_node)):
        enter(monkeypatch, srun_task(rank, per_node))
        trainer = Trainer(**placed({"accelerator": "cpu", "logger": False} | asked, cluster.tasks()))
        assert trainer.world_size == trainer.strategy.distributed_sampler_kwargs["num_replicas"] == size
        ranks.append(trainer.global_rank)
    assert ranks == list(range(0, size, size // len(ranks)))


@pytest.mark.parametrize(
    ("visible", "asked", "taken"),
    [(4, "auto", [0, 1]), (1, "auto", [0, 0]), (4, [3, 1], [3, 1]), (4, "2,3", [2, 3])],
)
def test_each_task_takes_one_gpu_whether_it_sees_all_or_only_its_own(monkeypatch, visible, asked, taken):
    with_gpus(monkeypatch, visible)
    for rank, gpu in enumerate(taken):
        enter(monkeypatch, srun_task(rank))
        assert placed({"devices": asked}, cluster.tasks())["devices"] == [gpu]


def test_more_tasks_than_gpus_are_refused(monkeypatch):
    with_gpus(monkeypatch, 2)
    enter(monkeypatch, srun_task(0, [8]))
    with pytest.raises(InputError, match="8 tasks but 2 GPUs"):
        placed({}, cluster.tasks())


def test_a_batch_script_starts_its_own_processes_and_can_be_requeued(monkeypatch):
    enter(monkeypatch, batch_script(nodes=2))
    strategy = Trainer(
        **placed({"accelerator": "cpu", "devices": 2, "logger": False}, cluster.tasks())
    ).strategy
    place = strategy.cluster_environment
    assert (strategy.world_size, place.creates_processes_externally) == (2, False)
    assert isinstance(place, SLURMEnvironment) and place.auto_requeue


def test_without_nccl_gpus_talk_over_gloo(monkeypatch):
    backends = {"cuda": "nccl"}
    monkeypatch.setattr(torch.distributed.Backend, "default_device_backend_map", backends)
    for has_nccl, backend in (True, "nccl"), (False, "gloo"):
        monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda has=has_nccl: has)
        placed({}, None)
        assert backends["cuda"] == backend


def test_a_device_that_cannot_train_is_left_with_one_line():
    assert hardware.can_train.__wrapped__("cpu")
    with pytest.warns(UserWarning, match=r"^The device 'meta' cannot run the networks .*The CPU does\.$"):
        assert not hardware.can_train.__wrapped__("meta")
