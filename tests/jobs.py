"""The variables of SLURM's jobs, as SLURM 22.05 sets them."""

import os


def batch_script(tasks=8, nodes=1):
    job = {
        "JOB_ID": os.getpid(),
        "JOB_NAME": "job.sh",
        "NTASKS": tasks,
        "NNODES": nodes,
        "NODELIST": "localhost",
    }
    return _prefixed(job | {"PROCID": 0, "LOCALID": 0, "NODEID": 0, "TASKS_PER_NODE": tasks})


def srun_task(rank, per_node=(2,), counts=None, nodes="localhost"):
    node, local = [(node, local) for node, count in enumerate(per_node) for local in range(count)][rank]
    step = {"STEP_ID": 0, "STEP_NUM_TASKS": sum(per_node), "STEP_NODELIST": nodes}
    step["STEP_TASKS_PER_NODE"] = counts or ",".join(map(str, per_node))
    own = {"PROCID": rank, "LOCALID": local, "NODEID": node}
    return batch_script(sum(per_node), len(per_node)) | _prefixed(step | own)


def enter(monkeypatch, variables):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)


def _prefixed(values):
    return {f"SLURM_{name}": str(value) for name, value in values.items()}
