"""Parallel beams by the Fourier slice theorem, at a cost of size² log size for a slice.

A view's spectrum is a line through the image's. Gridding (O'Sullivan, IEEE Trans. Med. Imaging 4, 200, 1985)
moves values between the two, with the response of the direct kernels' interpolation. Each step of `_to_views`
is the transpose of one of `_to_image`.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.fft import fft, ifft, irfft, rfft

from n2i.physics.backends.fourier.gridding import HALO, SPARE, gather, scatter
from n2i.physics.backends.fourier.plan import FourierPlan, plan, sizes
from n2i.physics.backends.numba.packing import aligned_zeros
from n2i.physics.backends.numba.turning import BLOCK, turn_into, turned
from n2i.physics.geometry import Geometry

BEAMS = {"parallel": __name__}
TOLERANCE = 0.1  # the self-check has 13 pixels, most of them near an edge
PACK, FEW = 8, 2  # slices that share the lanes; no more than the second go one by one
CHUNK = 2**17  # values transformed at once, which then stay in the cache
CHUNK_COPIES = 8
LEAST_SIZE, LEAST_VIEWS = 512, 256


def supports(device: torch.device) -> bool:
    return device.type == "cpu"


def pays(geometry: Geometry) -> bool:
    """Whether it is several times as fast as the direct kernels."""
    return geometry.image_size >= LEAST_SIZE and geometry.views >= LEAST_VIEWS


def project(x: Tensor, geometry: Geometry) -> Tensor:
    return _run(x, geometry, joseph=True, to_image=False)


def transpose(y: Tensor, geometry: Geometry) -> Tensor:
    return _run(y, geometry, joseph=True, to_image=True)


def backproject(y: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _run(y, geometry, joseph=False, to_image=True)


def backproject_transpose(x: Tensor, geometry: Geometry, power: int) -> Tensor:
    return _run(x, geometry, joseph=False, to_image=False)


def workspace(operator: str, geometry: Geometry, views: int, batch: int) -> float:
    cells = sum(rows * columns for rows, columns in _shapes(geometry, views))
    return 2 * cells * (PACK if batch > FEW else 1) + CHUNK_COPIES * CHUNK


def _shapes(geometry: Geometry, views: int) -> list[tuple[int, int]]:
    side, period = sizes(geometry)
    return [(side // 2 + 1 + 2 * HALO, side + SPARE), (views, period // 2 + 1)]


def _run(source: Tensor, geometry: Geometry, joseph: bool, to_image: bool) -> Tensor:
    source = source.detach()
    dtype, lanes = source.numpy().dtype, PACK if len(source) > FEW else 1
    shape = geometry.image_shape if to_image else geometry.sinogram_shape
    result = torch.from_numpy(aligned_zeros((len(source), *shape), dtype))  # NumPy asks for huge pages
    grid, spectra = (
        torch.view_as_complex(torch.from_numpy(aligned_zeros((*cells, lanes, 2), dtype)))
        for cells in _shapes(geometry, geometry.views)
    )
    for first in range(0, len(source), lanes):
        given, wanted = source[first : first + lanes], result[first : first + lanes]
        (_to_image if to_image else _to_views)(given, wanted, grid, spectra, plan(geometry, joseph, dtype))
    return result


def _to_image(y: Tensor, x: Tensor, grid: Tensor, spectra: Tensor, plan: FourierPlan) -> None:
    (count, size, _), side, period = x.shape, plan.side, plan.tables.period
    for views in _chunks(len(spectra), count * period):
        turn_into(spectra[views, :, :count], rfft(y[:, views].transpose(0, 1), period))
    scatter(*_arguments(grid, spectra, plan))
    grid[:, :SPARE] += grid[:, side:]
    half, correction = _half_way(grid, count, size), torch.from_numpy(plan.correction)
    for rows in _chunks(len(grid), 2 * count * side):
        _crop(ifft(turned(grid[rows, :side, :count]), norm="forward"), half[rows], correction)
    half[HALO : 2 * HALO + 1] += half[: HALO + 1].flip(0).conj()
    half[-2 * HALO - 1 : -HALO] += half[-HALO - 1 :].flip(0).conj()
    for index in range(count):
        for rows in _chunks(size, side, BLOCK):
            lines = irfft(turned(half[None, HALO:-HALO, index, rows])[0], norm="forward")
            _crop(lines, x[index, rows], correction)


def _to_views(x: Tensor, y: Tensor, grid: Tensor, spectra: Tensor, plan: FourierPlan) -> None:
    (count, size, _), side, period = x.shape, plan.side, plan.tables.period
    half, correction = _half_way(grid, count, size), torch.from_numpy(plan.correction)
    for index in range(count):
        for rows in _chunks(size, side, BLOCK):
            turn_into(
                half[None, HALO:-HALO, index, rows], rfft(_padded(x[None, index, rows], side, correction))
            )
    half[:HALO] = half[HALO + 1 : 2 * HALO + 1].flip(0).conj()
    half[-HALO:] = half[-2 * HALO - 1 : -HALO - 1].flip(0).conj()
    for rows in _chunks(len(grid), 2 * count * side):
        turn_into(grid[rows, :side, :count], fft(_padded(half[rows], side, correction)))
    grid[:, side:] = grid[:, :SPARE]
    gather(*_arguments(grid, spectra.zero_(), plan))
    spectra[:, :: period // 2] *= 2  # `irfft` counts all the others twice
    for views in _chunks(len(spectra), count * period):
        lines = irfft(turned(spectra[views, :, :count]), norm="forward")
        y[:, views] = lines[..., : y.shape[-1]].transpose(0, 1)


def _arguments(grid: Tensor, spectra: Tensor, plan: FourierPlan) -> tuple[object, ...]:
    tables = (torch.view_as_real(table).flatten(2).numpy() for table in (grid, spectra))
    return *tables, plan.tables, (0,) * 2 * grid.shape[2], torch.get_num_threads()


def _half_way(grid: Tensor, count: int, size: int) -> Tensor:
    """[x frequency, slice, image row], in the memory of the grid's own rows."""
    return grid.flatten(1)[:, : count * size].unflatten(1, (count, size))


def _chunks(lines: int, length: int, multiple: int = 1) -> Iterator[slice]:
    step = max(1, CHUNK // (length * multiple)) * multiple
    return (slice(first, first + step) for first in range(0, lines, step))


def _crop(lines: Tensor, out: Tensor, correction: Tensor) -> None:
    """The pixels about the origin, of which those before it lie at the lines' ends."""
    before, after = len(correction) // 2, (len(correction) + 1) // 2
    torch.mul(lines[..., lines.shape[-1] - before :], correction[:before], out=out[..., :before])
    torch.mul(lines[..., :after], correction[before:], out=out[..., before:])


def _padded(pixels: Tensor, side: int, correction: Tensor) -> Tensor:
    """The transpose of `_crop`."""
    before, after = len(correction) // 2, (len(correction) + 1) // 2
    lines = pixels.new_zeros(*pixels.shape[:-1], side)
    torch.mul(pixels[..., :before], correction[:before], out=lines[..., side - before :])
    torch.mul(pixels[..., before:], correction[before:], out=lines[..., :after])
    return lines
