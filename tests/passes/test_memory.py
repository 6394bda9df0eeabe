from tests.memory import needs_peaks, printed_by

NOISE = 4e6  # bytes that Python and the allocator take by themselves


@needs_peaks
def test_each_method_takes_the_memory_that_it_declares_and_that_fits_the_budget():
    [peaks] = printed_by("tests.passes.peaks", mapped_from=2**18)
    assert len(peaks) == 7
    for method, (measured, declared, budget) in peaks.items():
        assert declared / 2 - NOISE < measured < declared + NOISE, method
        assert declared <= budget, method
