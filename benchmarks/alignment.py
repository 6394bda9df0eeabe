"""How well a scan's views come back after they are shaken: python -m benchmarks.alignment SCAN [GEOMETRY]"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize

import n2i
from n2i.scans import Scan

SHAKE = 2.0  # pixels in the root mean square, across the axis and, from 32 rows up, along it
VALUES = 2**22  # a larger scan is binned to about so many


def middle_slice(scan: Scan) -> np.ndarray:
    y = scan.sinograms[len(scan.sinograms) // 2]
    return n2i.RayTransform(scan.geometry).fbp(y, extend=scan.truncated)


def correlation(image: np.ndarray, reference: np.ndarray) -> float:
    """Within the scanned circle, and at the best place, which shaken views leave open."""
    x = np.linspace(-1, 1, len(image))
    inside = np.hypot(x, x[:, None]) < 0.9

    def loss(by: np.ndarray) -> float:
        moved = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), by)).real
        return -np.corrcoef(moved[inside], reference[inside])[0, 1]

    return -optimize.minimize(loss, [0.2, 0.2], method="Powell", options={"xtol": 0.05, "ftol": 0.01}).fun


def main(path: str, geometry: str | None = None) -> None:
    scan = n2i.read_scan(path, geometry=geometry)
    if (factor := round((np.prod(scan.sinograms.shape) / VALUES) ** 0.5)) > 1:
        scan = n2i.read_scan(
            path, **scan.settings | {"binning": factor, "row_binning": factor, "image_size": None}
        )
    views, rays = scan.sinograms[:].swapaxes(0, 1), scan.geometry.to_dict()
    shifts = np.random.default_rng(0).normal(0, SHAKE, (len(views), 2)) * (views.shape[1] >= 32, 1)
    shaken = [ndimage.shift(view, by, mode="nearest") for view, by in zip(views, shifts, strict=True)]
    described = {key: rays[key] for key in rays if key.endswith(("distance", "spacing"))}
    described |= {"beam": scan.volume_geometry.beam, "angles": np.degrees(rays["angles"]).tolist()}
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "shaken.npy"), shaken)
        for align in False, None:
            again = n2i.read_scan(file, geometry=described, values="line_integrals", align=align)
            score = correlation(middle_slice(again), middle_slice(scan))
            print(f"{'Aligned' if again.settings['shifts'] else 'Left as it is'}: correlation {score:.3f}")
    error = np.array(again.settings["shifts"] or 0) - shifts[:, ::-1]
    print("Errors across and along the axis: {:.2f} and {:.2f} pixels".format(*error.std(axis=0)))
    print(*again.warnings, sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
