"""Measuring peak memory, on Linux and in a process of its own."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

RESET = Path("/proc/self/clear_refs")
needs_peaks = pytest.mark.skipif(not os.access(RESET, os.W_OK), reason="the peak cannot be reset here")


def peak_of(call, *arguments):
    """The most bytes that the call adds to the process."""
    RESET.write_text("5")
    before = _bytes("VmRSS")
    call(*arguments)
    return _bytes("VmHWM") - before


def printed_by(module, mapped_from):
    """Its lines of JSON. Blocks of `mapped_from` bytes or more leave its process once they are freed."""
    environment = os.environ | {"MALLOC_MMAP_THRESHOLD_": str(mapped_from)}
    out = subprocess.check_output(
        [sys.executable, "-m", module], cwd=Path(__file__).parents[1], env=environment
    )
    return [json.loads(line) for line in out.splitlines()]


def _bytes(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])
