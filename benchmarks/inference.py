"""The time to reconstruct one slice, by each method of the main table."""

from functools import partial

import n2i
from benchmarks.harness import Setup, duration, table
from n2i.training.experiments import find_config, read_config
from n2i.training.loading import build, build_model


def per_slice(setup: Setup) -> str:
    geometry, (_, y) = setup.geometry, setup.noisy_scan()
    A = n2i.RayTransform(geometry)
    calls = {
        "FBP": partial(A.fbp, y),
        "TV": partial(build(read_config(find_config("tv"))["model"]["baseline"]), y, A),
        "shipped weights": partial(n2i.load("walnut").reconstruct, y, geometry),
    }
    for name in ("unet_min", "unet_max", "lpd_min", "lpd_max"):
        config = read_config(find_config(name))["model"]
        model = build_model(config | {"objective": {"class_path": config["objective"]}}, "3:1")
        calls[name] = partial(model.reconstruct, y, geometry)
    rows = [[name, duration(setup.seconds(call, warm=False))] for name, call in calls.items()]
    note = f"On {setup.threads[0]} threads. The paper's networks average 4 splits, ours 8 symmetries."
    return table("One slice", note, ["Method", "Time"], rows)
