"""What this machine does well, and this process's share of it."""

import os
import warnings
from functools import cache

import torch
from torch.nn import functional

from n2i import cluster


@cache
def has_fast_bfloat16(device_type: str) -> bool:
    """Elsewhere bfloat16 is emulated, and several times slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


def use_threads(asked: int | None, processes: int) -> None:
    """As many as asked for, or as OMP_NUM_THREADS says, or else at most this process's share of cores."""
    if asked or "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(asked or min(torch.get_num_threads(), cluster.cores_each(processes)))
        if processes > 1 or cluster.tasks():  # or Lightning would set a number of its own
            os.environ["OMP_NUM_THREADS"] = str(torch.get_num_threads())


@cache  # so that it warns once
def can_train(device: str) -> bool:
    """Whether each kind of layer gives the CPU's gradient. On Apple's GPU that depends on the macOS."""
    values = torch.rand(2, 2, 6, 6, 6, generator=torch.Generator().manual_seed(0))
    try:
        if not torch.allclose(_gradient(values.to(device)).cpu(), _gradient(values), rtol=1e-2, atol=1e-4):
            raise RuntimeError("its results differ from the CPU's")
    except (RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0]
        warnings.warn(f"The device '{device}' cannot run the networks ({cause}). The CPU does.", stacklevel=2)
        return False
    return True


def _gradient(values: torch.Tensor) -> torch.Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        x = values.clone().requires_grad_()
        y = functional.conv3d(functional.pad(x, [1] * 6, "replicate"), x[..., :3, :3, :3], padding=1)
        y = functional.avg_pool3d(functional.prelu(y, x[0, 0, 0, 0, :2]), 2)
        y = functional.conv2d(y[:, :, 0], x[..., 0, :3, :3], padding=1)
        return torch.autograd.grad(torch.fft.irfft(torch.fft.rfft(y, 8)).square().mean().log(), x)[0]
