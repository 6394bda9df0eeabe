"""Draw the README's picture: `python docs/pictures.py`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import n2i
from n2i.data import materials

SLICES, SIZE, VIEWS, NOISE = 72, 160, 300, 6.0

box = materials.Box((SLICES, SIZE, SIZE), np.random.default_rng(2**32))
x, z = (np.arange(n) - (n - 1) / 2 for n in (SIZE, SLICES))
depth = (
    0.45
    * SIZE
    * (1 - np.hypot(np.hypot(x, x[:, None]) / (0.45 * SIZE), (z[:, None, None] / SLICES * 2.3) ** 3))
)
sponge = materials.cover(box.depth(4, 0.3))
truth = np.float32(
    0.8 * materials.cover(depth) * np.maximum(sponge, materials.cover(5 - depth + 3 * box.noise(12)))
)

lengths = {"source_distance": 5 * SIZE, "detector_distance": 0, "detector_spacing": 1, "pixel_size": 1}
angles = np.arange(VIEWS) * 2 * np.pi / VIEWS
geometry = n2i.ConeBeam(angles=angles, detectors=SIZE, rows=SLICES, image_size=SIZE, **lengths)
y = n2i.RayTransform(geometry)(truth)
y += NOISE * box.rng.standard_normal(y.shape, np.float32)

volumes = {"FDK": n2i.reconstruct(y, geometry, "fbp"), "n2i": n2i.reconstruct(y, geometry, minutes=0.5)}
titled = {
    f"{name}: {-10 * np.log10(np.mean((v - truth)[depth > -4] ** 2)):.1f} dB": v
    for name, v in volumes.items()
}
figure = Figure(figsize=(9, 4.7), layout="constrained")
columns = figure.subplots(2, 3, height_ratios=(SIZE, SLICES)).T
for (top, side), (title, volume) in zip(columns, (titled | {"The phantom": truth}).items(), strict=True):
    top.set_title(title)
    for ax, cut in (top, volume[SLICES // 2]), (side, volume[:, SIZE // 2]):
        ax.imshow(cut, cmap="gray", vmin=0, vmax=1)
        ax.set_axis_off()
figure.savefig(Path(__file__).with_name("before_after.png"), dpi=100)
