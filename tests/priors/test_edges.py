import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve1d
from scipy.stats import binom

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.edges import AdaptiveTv, edge_weights

CPU = CpuDevice(threads=1)
TV = AdaptiveTv(flat=2.0, sharp=0.15, edge=3.0, ringing=0.7, ripple_of_edge=0.1, ripple_of_noise=0.5)


def local_rms(image, stencil, scales):
    energy, reach = np.zeros(image.shape[1:]), len(stencil) // 2
    for axis, scale in enumerate(scales):
        squares = (scale * convolve1d(image, stencil, axis=axis + 1)) ** 2
        np.moveaxis(energy, axis, 0)[reach:-reach] += np.moveaxis(squares.sum(axis=0), axis, 0)[reach:-reach]
    for axis, trials in enumerate((2, 8, 8)[-energy.ndim :]):
        energy = convolve1d(energy, binom.pmf(range(trials + 1), trials, 0.5), axis=axis, mode="constant")
    return np.sqrt(energy)


@given(st.integers(1, 4), st.sampled_from([(), (1,), (2,), (6,)]), st.integers(1, 70), st.integers(1, 140))
def test_the_weights_follow_the_slope_and_the_ripple(channels, slices, rows, columns):
    random, shape = np.random.default_rng(rows), (*slices, rows, columns)
    image, noise = random.normal(0, 1, (channels, *shape)), random.uniform(0.2, 0.6, shape)
    slope = local_rms(image, np.array([1, 0, -1]) / 2, (0, 1, 1)[-len(shape) :])
    ripple = local_rms(image[:1], np.array([1, -4, 6, -4, 1]) / 16, (0, 1, 1)[-len(shape) :])
    expected = noise * (0.15 + 1.85 / (1 + (slope / (3 * noise)) ** 2))
    expected += 0.7 * np.maximum(ripple - 0.1 * slope - 0.5 * noise, 0)
    ours = edge_weights(CPU, CPU.asarray(image), CPU.asarray(noise), TV)
    np.testing.assert_allclose(ours, expected, rtol=1e-4)
