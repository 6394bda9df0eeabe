"""What this machine does well."""

from functools import cache

import torch


@cache
def has_fast_bfloat16(device_type: str) -> bool:
    """Elsewhere bfloat16 is emulated, and several times slower than float32."""
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device_type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
