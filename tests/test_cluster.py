import os

import pytest

from n2i import InputError, cluster, limits
from n2i.cluster import array_task
from n2i.volumes.options import Options
from n2i.volumes.processes import Processes
from tests.jobs import batch_script, enter, srun_task


def submit_array(monkeypatch, numbers, step=1):
    """Yields once for each task, with its variables set."""
    for number in numbers:
        values = {"ID": number, "COUNT": len(numbers), "MIN": numbers[0], "MAX": numbers[-1], "STEP": step}
        for name, value in values.items():
            monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
        yield


@pytest.mark.parametrize("numbers", [range(3), range(1, 5), range(10, 31, 10), range(7, 8), range(9)])
def test_the_tasks_of_an_array_do_each_item_once(monkeypatch, numbers):
    assert array_task().share("abcdefg") == "abcdefg"
    shares = [array_task().share("abcdefg") for _ in submit_array(monkeypatch, numbers, numbers.step)]
    assert sorted("".join(shares)) == list("abcdefg")
    assert max(map(len, shares)) - min(map(len, shares)) <= 1


def test_every_task_of_an_uneven_array_says_so(monkeypatch):
    for _ in submit_array(monkeypatch, [0, 1, 4]):
        with pytest.raises(InputError, match="--array=0-2"):
            array_task()


@pytest.mark.parametrize(
    "variables",
    [
        batch_script(),
        srun_task(0, [1]),
        srun_task(0) | {"SLURM_STEP_ID": "4294967290"},  # salloc's shell
        srun_task(1) | {"N2I_ALONE": "1"},
    ],
)
def test_a_process_that_srun_did_not_start_with_others_is_alone(monkeypatch, variables):
    enter(monkeypatch, variables)
    processes = Processes(Options(accelerator="cpu"))
    assert (processes.rank, processes.count) == (0, 1)


@pytest.mark.parametrize("nodes", ["r1n08,r2n01,big", "r1n[08-10]", "r[1-2]n[08,11-12],big"])
def test_unevenly_spread_tasks_find_their_place(monkeypatch, nodes):
    for rank, local in (3, (1, 2)), (4, (0, 1)):
        enter(monkeypatch, srun_task(rank, [2, 2, 1], "2(x2),1", nodes))
        assert cluster.tasks().group[:3] == (rank, 5, "r1n08") and cluster.tasks()[1:] == (*local, False)
    port = cluster.tasks().group.port
    monkeypatch.setenv("SLURM_STEP_ID", "1")
    assert cluster.tasks().group.port != port


CGROUPS = {
    "0::/slurm/job_7/step_0": {
        "slurm/job_7/memory.max": "3000000000",
        "slurm/job_7/step_0/memory.max": "max",
        "slurm/cpu.max": "max 100000",
        "slurm/job_7/cpu.max": "550000 100000",
    },
    "4:memory:/slurm/job_7\n3:cpu,cpuacct:/docker/unseen\n0::/": {
        "memory/memory.limit_in_bytes": "9223372036854771712",
        "memory/slurm/job_7/memory.limit_in_bytes": "3000000000",
        "cpu,cpuacct/cpu.cfs_quota_us": "600000",
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
    },
}


@pytest.mark.parametrize("membership", CGROUPS, ids=["version 2", "version 1"])
def test_the_jobs_cores_and_memory_are_the_limits(monkeypatch, tmp_path, membership):
    monkeypatch.setattr(limits, "MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(limits, "CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    assert limits.usable_cores() == 16
    for name, text in (CGROUPS[membership] | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (cluster.cores_each(1), cluster.cores_each(2), cluster.memory_each(2)) == (6, 3, 1.5e9)
    budgets = [Processes(Options(accelerator="cpu", memory=gb)).budget().main for gb in (1, 64)]
    assert budgets == [1e9, 2.7e9]
    enter(monkeypatch, srun_task(1) | {"SLURM_CPUS_ON_NODE": "4"})
    assert (cluster.cores_each(1), cluster.memory_each(1)) == (2, 1.5e9)
