import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.overshoot import level_overshoot


@given(st.lists(st.integers(1, 23), min_size=2, max_size=3), st.integers(0, 99))
def test_each_plane_keeps_its_sum(shape, seed):
    image = np.random.default_rng(seed).random((2, *shape)).astype(np.float32)
    levelled = level_overshoot(CpuDevice(), image)
    np.testing.assert_allclose(
        levelled.reshape(2, -1).sum(axis=1), image.reshape(2, -1).sum(axis=1), rtol=1e-5
    )


def test_the_slices_of_a_stack_are_levelled_apart():
    step = np.array([0, 0, 0, 0, -0.1, 1.1, 1, 1, 1, 1], np.float32)
    volume = np.tile(step[:, None, None], (1, 1, 8, 8))
    assert level_overshoot(CpuDevice(), volume).min() > -0.01
    np.testing.assert_array_equal(level_overshoot(CpuDevice(), volume, across_slices=False), volume)


def test_sharp_edges_blurred_edges_and_thin_lines_stay():
    image = np.zeros((1, 40, 40), np.float32)
    image[0, 8:20, 8:20], image[0, 28], image[0, :, 33] = 1.0, 2.0, -1.0
    for each in (image, gaussian_filter(image[:, :24, :24], (0, 1, 1))):
        np.testing.assert_allclose(level_overshoot(CpuDevice(), each), each, atol=1e-6)
