"""Walnut-like slices that need no download.

Each part is drawn as a *depth*: about the distance to its edge, positive inside. Lengths are in half image
widths. The numbers were set by eye, beside training slices of the CWI walnuts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from n2i.data.truth import IMAGE_SIZE, PARTS, Slice, SliceSource, resample

VERSION = 1  # raise it with any change to the pictures, so that shards are rebuilt
SHELL, KERNEL, MEMBRANE = 0.77, 0.52, 0.5  # typical values in the normalised walnuts
HELD_OUT = 8  # training phantoms to each validation phantom, and to each test phantom

Field = NDArray[np.float32]


def phantom(seed: int, size: int = IMAGE_SIZE) -> NDArray[np.float32]:
    """A slice through a ridged shell, a folded kernel and their septa: `size`², with values in [0, 1].

    A seed gives the same nut at every size.
    """
    return resample(drawn(seed, max(size, IMAGE_SIZE)), size)


def drawn(seed: int, size: int) -> Field:
    """On a grid that must be fine enough for its membranes."""
    nut = _Nut(np.random.default_rng(seed), size)
    cavity, shell = nut.shell()
    kernel = nut.kernel(cavity)
    image = np.zeros_like(cavity)
    for depth, value, mottle in (
        (nut.membranes(cavity, kernel), MEMBRANE, 0.2),
        (nut.pith(cavity), 0.5 * MEMBRANE, 0.25),
        (nut.core(), MEMBRANE, 0.25),
        (kernel, KERNEL, 0.02),
        (shell, SHELL, 0.035),
    ):
        texture = 0.7 * nut.noise(0.12) + 0.7 * nut.noise(0.012)
        cover = np.clip(0.5 + depth / (1.4 * nut.pixel), 0, 1)
        image += cover * (value * nut.between(0.96, 1.04) * (1 + mottle * texture) - image)
    return image.clip(0, 1)


@dataclass(frozen=True)
class PhantomSlice(Slice):
    seed: int
    size: int

    def load(self) -> NDArray[np.float32]:
        return phantom(self.seed, self.size)


class Phantoms(SliceSource):
    """Seeds are dealt to the parts in turn, so a phantom keeps its part however many there are."""

    def __init__(self, count: int, image_size: int | None) -> None:
        self.image_size = image_size or IMAGE_SIZE
        self._count = count

    def _details(self) -> list[str]:
        return [f"Size: {self.image_size}²", "Values: as drawn, from 0 to 1"]

    def _slices(self, part: str) -> list[Slice]:
        count = self._count if part == "train" else max(1, self._count // HELD_OUT)
        seeds = range(PARTS.index(part), count * len(PARTS), len(PARTS))
        return [PhantomSlice(f"phantom/{seed}", f"v{VERSION}", seed, self.image_size) for seed in seeds]


class _Nut:
    """One nut's random shape. `u` runs along its seam and `v` across, both bent a little."""

    def __init__(self, random: np.random.Generator, size: int) -> None:
        self.random = random
        self.pixel = 2 / size
        self.axis = ((np.arange(size) + 0.5) * self.pixel - 1).astype(np.float32)
        self.radius = self.between(0.46, 0.66)
        x = self.axis[None, :] - self.between(-0.07, 0.07) + 0.011 * self.noise(0.25)
        y = self.axis[:, None] - self.between(-0.07, 0.07) + 0.011 * self.noise(0.25)
        turn, stretch = np.float32(self.between(0, 2 * np.pi)), self.between(0.9, 1.03)
        self.u = (x * np.cos(turn) + y * np.sin(turn)) / stretch
        self.v = (y * np.cos(turn) - x * np.sin(turn)) * stretch
        self.distance = np.hypot(self.u, self.v)
        self.joined = self.between(0, 1) < 0.55  # at mid-height a bridge joins the kernel's four lobes

    def between(self, low: float, high: float) -> float:
        return float(self.random.uniform(low, high))

    def noise(self, length: float) -> Field:
        """A smooth random field of unit variance, with features of about this length."""
        knots = np.arange(-1 - length, 1 + 2 * length, length, dtype=np.float32)
        basis = np.exp(-np.minimum(((self.axis[:, None] - knots) / length) ** 2, 30))  # no slow denormals
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        return basis @ self.random.standard_normal((len(knots), len(knots)), dtype=np.float32) @ basis.T

    def shell(self) -> tuple[Field, Field]:
        """The depths of the cavity and of the shell around it."""
        lips = np.exp(-np.minimum((self.v / 0.055) ** 2, 30))
        lips *= np.where(self.u > 0, self.between(0.03, 0.08), self.between(0, 0.07))
        smooth = self.radius - self.distance + 0.008 * self.noise(0.055)
        furrows = 0.016 * np.exp(-np.minimum((self.noise(0.05) / 0.7) ** 2, 30))
        cavity = smooth - self.between(0.042, 0.06) + 0.005 * self.noise(0.04) - 0.3 * lips
        crack = np.abs(self.v) + 0.002 * self.noise(0.05) - 0.001 + np.maximum(0.1 * (0.01 - smooth), 0)
        return cavity, np.minimum.reduce([smooth + lips - furrows, -cavity, crack])

    def kernel(self, cavity: Field) -> Field:
        """Four lobes that nearly mirror each other, cut by clefts from the outside."""
        u, v = (np.abs(w + 0.02 * self.noise(0.085)) / self.radius for w in (self.u, self.v))
        bridge = self.between(0.12, 0.24)
        walls = [u - self.between(0.06, 0.11), v - self.between(0.09, 0.17) * (0.5 + u)]
        if self.joined:
            walls[0] = (
                np.hypot(u, np.minimum(v - bridge - 0.12, 0)) - 0.09 - 0.08 * np.cos(9 * (v - bridge)) ** 2
            )
            walls[1] = np.hypot(v, np.minimum(u - self.between(0.4, 0.7), 0)) - self.between(0.07, 0.11)
        else:
            walls.append(np.hypot(u, v) - self.between(0.2, 0.3))
        for angle in (self.between(0.45, 0.65), self.between(0.95, 1.15))[: 2 if self.joined else 1]:
            cos, sin = (float(f(angle if self.joined else angle + 0.25)) for f in (np.cos, np.sin))
            along = u * cos + v * sin - self.between(0.48, 0.62) + 0.05 * self.noise(0.2)
            walls.append(np.hypot(v * cos - u * sin, np.minimum(along, 0)) - 0.035 - 0.16 * along.clip(0))
        skin = cavity - self.between(0.05, 0.095) + 0.022 * self.noise(0.09)
        depth = np.minimum(skin, self.radius * np.minimum.reduce(walls)) + 0.007 * self.noise(0.045)
        rounding = 0.02  # blurring the outline rounds its corners; the factor turns the blur into a depth
        cover = np.clip(0.5 + depth / self.pixel, 0, 1)
        depth = (ndimage.gaussian_filter(cover, rounding / self.pixel) - 0.5) * 2.5 * rounding
        gap = np.abs(self.v + 0.012 * self.noise(0.1)) - 0.004 * self.noise(0.15) + 0.002
        return np.minimum(depth, gap)  # between the two seed leaves

    def membranes(self, cavity: Field, kernel: Field) -> Field:
        """The two septa, and the papery lining that peels off the shell."""
        septum = 0.003 + 0.012 * np.exp(-cavity.clip(0) / 0.03) - np.abs(self.u + 0.009 * self.noise(0.1))
        fork = 0.003 - np.abs(np.abs(self.v) - 0.012 - 0.05 * self.u**2 + 0.007 * self.noise(0.1))
        peel = 0.016 + 0.016 * self.noise(0.08)
        lining = 0.0008 + 0.0018 * self.noise(0.15) - np.abs(cavity - peel)
        return np.minimum.reduce([np.maximum.reduce([septum, fork, lining]), cavity + 0.01, -kernel - 0.012])

    def pith(self, cavity: Field) -> Field:
        """The soft inner layer of the shell."""
        return np.minimum(0.006 + 0.006 * self.noise(0.1) - cavity, cavity + 0.01)

    def core(self) -> Field:
        """The spongy knots where the septa meet."""
        offset = 0.3 * self.radius if self.joined else 0
        knot = self.between(0.03, 0.045) - np.hypot(
            self.u * (1 if self.joined else 0.5), np.abs(self.v) - offset
        )
        return np.minimum(knot + 0.005 * self.noise(0.03), 0.004 + 0.006 * self.noise(0.014))
