"""Single-distance phase retrieval for one material (Paganin et al., J. Microsc. 206, 33, 2002)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from n2i.errors import InputError
from n2i.scans.calibration.placement import Placement
from n2i.scans.frames import BLOCK_VALUES, Array
from n2i.scans.raw import MILLIMETRES, RawScan, Step
from n2i.scans.settings import ScanSettings

WAVELENGTH = 1.239841984e-6  # mm at 1 keV: hc, from CODATA 2018
REACH = 7  # widths of the filter, beyond which it is cut: a thousandth of it lies further out
DARKEST = 1e-12  # transmission


@dataclass(frozen=True)
class Paganin:
    """The stage that divides each view's transmission by 1 + (width · k)², with k in radians per pixel."""

    across: float  # the width, √(δ/β · λz / 4π), in columns
    down: float  # the same in rows; zero if there is only one

    @property
    def margin(self) -> int:
        return _reach(self.down)

    def __call__(self, block: Array, rows: range | None = None) -> Array:
        """Overwrites y [row, view, column]. Past the detector's edges, a view goes on as it ends."""
        pads = (self.margin, _reach(self.across))
        frame = (block.shape[0], block.shape[2])
        shape = tuple(
            fft.next_fast_len(size + 2 * pad, real=True) for size, pad in zip(frame, pads, strict=True)
        )
        padding = [
            (0, 0),
            *((pad, full - size - pad) for pad, full, size in zip(pads, shape, frame, strict=True)),
        ]
        step = max(1, BLOCK_VALUES // math.prod(shape))
        for start in range(0, block.shape[1], step):
            views = block[:, start : start + step].transpose(1, 0, 2)
            spectrum = fft.rfft2(np.pad(np.exp(-views), padding, "edge")) * _response(self, *shape)
            smooth = fft.irfft2(spectrum, shape)[
                :, pads[0] : pads[0] + frame[0], pads[1] : pads[1] + frame[1]
            ]
            views[:] = -np.log(np.maximum(smooth, DARKEST))
        return block


def find_paganin(
    path: Path, placed: Placement, raw: RawScan, given: ScanSettings
) -> tuple[Paganin, dict[str, Any]]:
    """The stage for `given.paganin`, and the settings that it comes from."""
    setup, geometry = raw.setup, placed.geometry
    unit = MILLIMETRES.get(setup.unit or "")
    distance = setup.propagation or setup.detector_distance
    stated = {
        "energy": setup.energy,
        "propagation": unit and distance and unit * distance,
        "pitch": unit and setup.detector_spacing and unit * setup.detector_spacing,
    }
    used = {name: float(getattr(given, name) or value or 0) for name, value in stated.items()}
    if missing := [name for name, value in used.items() if value <= 0]:
        asks = "; ".join(
            f"--{name}, {given.declared()[name].help.partition(': ')[2][:-1]}" for name in missing
        )
        raise InputError(f"{path} does not state all that --paganin needs. Give {asks}.")
    ratio, (energy, distance, pitch) = float(given.paganin or 0), used.values()
    # In a cone, the fringes are those of the distance z/M on pixels of pitch/M (the Fresnel scaling theorem).
    width = math.sqrt(ratio * WAVELENGTH / energy * distance * geometry.magnification / (4 * math.pi)) / pitch
    finding = (
        f"δ/β = {ratio:g} at {energy:g} keV, {distance:g} mm behind the object, on pixels of {pitch:g} mm"
    )
    if width > geometry.detectors / 2:
        raise InputError(f"--paganin: {finding} would blur over the whole detector. Check the units.")
    raw.steps.append(Step("Phase retrieval", f"{finding}: a filter {width:.3g} columns wide.", "given"))
    return Paganin(width, width / placed.aspect if placed.rows > 1 else 0.0), {"paganin": ratio, **used}


def _reach(width: float) -> int:
    return math.ceil(REACH * width) + 4 if width else 0  # a filter under a pixel wide rings for a few


@lru_cache(maxsize=4)
def _response(paganin: Paganin, rows: int, columns: int) -> NDArray[np.float32]:
    """The filter, cut to its margin of rows, so that a row does not depend on the block that it is in."""
    margin = paganin.margin
    down = paganin.down * math.tau * fft.fftfreq(4 * margin + 1)[:, None]
    across = paganin.across * math.tau * fft.rfftfreq(columns)
    lags = np.arange(-margin, margin + 1)
    kernel = fft.ifft(1 / (1 + down**2 + across**2), axis=0).real[lags]
    kernel /= kernel.sum(axis=0) * (1 + across**2)  # what is level down the rows loses nothing to the cut
    return np.asarray(np.cos(math.tau * np.outer(fft.fftfreq(rows), lags)) @ kernel, np.float32)
