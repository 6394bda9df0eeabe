import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

NOISE = 4e6  # bytes that Python and the allocator take by themselves


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_each_method_takes_the_memory_that_it_declares_and_that_fits_the_budget():
    exact = os.environ | {"MALLOC_MMAP_THRESHOLD_": "262144"}  # so that what is freed no longer counts
    command = [sys.executable, "-m", "tests.passes.peaks"]
    peaks = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2], env=exact))
    assert len(peaks) == 7
    for method, (measured, declared, budget) in peaks.items():
        assert declared / 2 - NOISE < measured < declared + NOISE, method
        assert declared <= budget, method
