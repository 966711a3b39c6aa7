"""Products of small matrices, against NumPy's."""

from itertools import product as every

import numpy as np
import pytest
from engine_support import error, noise

from vip_rexpaco._kernels.products import aligned, multiply, product, transposed

WIDTHS = [1, 7, 8, 9, 15, 16, 17, 31, 32, 33, 49]


@pytest.mark.parametrize("width", WIDTHS)
def test_a_product_of_any_shape_is_numpys(width):
    for height, depth in every([1, 5, 6, 7, 13], [1, 4, 30]):
        left, right = noise((height, depth)), noise((depth, width), 1)
        assert error(product(left, right), left.astype(float) @ right) < 1e-5
        assert error(product(left.T.copy().T, right), left.astype(float) @ right) < 1e-5


@pytest.mark.parametrize("width", WIDTHS)
def test_a_product_of_slices_writes_nothing_around_them(width):
    left, right = noise((8, 5, 3))[:, :, 1], noise((5, 60), 1)[:, 2 : 2 + width]
    whole, expected = np.full((2, 20, 70), 9, np.float32)
    expected[1:9, 3 : 3 + width] = left @ right
    multiply(left, right, whole[1:9, 3 : 3 + width])
    np.testing.assert_allclose(whole, expected, atol=1e-5)


@pytest.mark.parametrize("right, out", [((4, 20), (2, 20)), ((3, 20), (1, 20)), ((3, 20), (2, 19))])
def test_shapes_that_do_not_match_are_refused(right, out):
    with pytest.raises(ValueError, match="shapes do not match"):
        multiply(noise((2, 3)), noise(right), noise(out))


@pytest.mark.parametrize("shape", [(1, 1), (64, 3), (131, 17)])
def test_a_transpose_is_a_contiguous_copy(shape):
    found = transposed(noise(shape))
    np.testing.assert_array_equal(found, noise(shape).T)
    assert found.flags.c_contiguous


@pytest.mark.parametrize("skipped", range(16))
def test_an_aligned_array_starts_on_a_cache_line(skipped):
    found = aligned(np.zeros(100, np.float32)[skipped:])
    assert found.ctypes.data % 64 == 0 and len(found) == 84 - skipped
