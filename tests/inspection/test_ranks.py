import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nlctf_gpu.inspection.ranks import median


@given(st.tuples(st.integers(1, 6), st.integers(1, 6)), st.sampled_from([None, 0, 1, -2]), st.booleans())
def test_the_median_is_numpys(shape, axis, keepdims):
    values, keepdims = np.random.default_rng(shape).integers(9, size=shape) / 4, keepdims and axis is not None
    np.testing.assert_equal(median(values, axis, keepdims), np.median(values, axis, keepdims=keepdims))
