import numpy as np
import pytest

from n2i.scans.working import fit_to


@pytest.mark.parametrize("size", [2, 6, 10])
def test_a_slab_keeps_its_centre_and_is_copied_only_to_be_padded(size):
    slab = np.arange(72, dtype="f4").reshape(2, 6, 6)
    fitted, middle = fit_to(slab, size), slice(size // 2 - 1, size // 2 + 1)
    assert fitted.shape == (2, size, size)
    np.testing.assert_array_equal(fitted[:, middle, middle], slab[:, 2:4, 2:4])
    assert np.shares_memory(fitted, slab) == (size <= 6)
