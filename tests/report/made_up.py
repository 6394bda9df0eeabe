"""Run folders with known scores, on the built-in phantoms."""

import json
from html.parser import HTMLParser

import numpy as np

from n2i.data.phantoms import phantom
from n2i.files import write_csv


def make_run(folder, psnr=(29.0, 30.0, 31.0), images=None, **metrics):
    folder.mkdir(parents=True)
    names = [f"nut/{i}" for i in range(len(psnr))]
    rows = [
        {"slice": name, "psnr": value, "ssim": value / 35} for name, value in zip(names, psnr, strict=True)
    ]
    write_csv(folder / "slices.csv", rows)
    mean = float(np.mean(psnr))
    facts = {"format": 1, "method": folder.name, "psnr": mean, "ssim": mean / 35, "slices": len(psnr)}
    facts |= {"part": "test", "data": "0a1b2c", "views": 512, "steps": 0, "parameters": 0, "threads": 2}
    facts |= {"training_seconds": 0, "seconds_per_slice": 0.05, "uses_ground_truth": None, "setting": None}
    (folder / "metrics.json").write_text(json.dumps(facts | metrics))
    if images is not None:
        noise = np.random.default_rng(0).normal(size=images.shape)
        output = images + 10 ** (-mean / 20) * noise
        np.savez(
            folder / "examples.npz",
            names=names[: len(images)],
            input=images + 0.1 * noise,
            output=output,
            reference=images,
        )
    if metrics.get("steps"):
        write_csv(folder / "logs/metrics.csv", curve(metrics["steps"], floor=10 ** (-mean / 10)))
    return folder


def curve(steps=400, floor=0.001):
    return [
        {"step": step, "train_loss": floor + 0.2 / step, "val_loss": "" if i % 5 else floor + 0.25 / step}
        for i, step in enumerate(range(10, steps + 1, 10))
    ]


def add_sweep(folder, peaks=(0.003, 0.004, 0.006)):
    rows = [
        {"slice": f"nut/{i}", "alpha": alpha, "psnr": 29 + i / 3 - np.log(alpha / peak) ** 2}
        for i, peak in enumerate(peaks)
        for alpha in np.geomspace(0.001, 0.016, 31).tolist()
    ]
    write_csv(folder / "sweep.csv", rows)


def nuts(count=1, size=32):
    return np.stack([phantom(seed, size) for seed in range(count)])


class Page(HTMLParser):
    """What a browser would find in a file."""

    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.addresses, self.alts = "", [], [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for key, value in attrs if key in ("src", "href")]
        self.alts += [value for key, value in attrs if key in ("alt", "aria-label")]

    def handle_data(self, data):
        self.text += data
