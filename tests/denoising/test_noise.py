import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from nlctf_gpu.denoising.noise import measure_noise
from tests.denoising.scenes import discs, fbp_noise, fbp_power, radii


@pytest.mark.parametrize("hann", [False, True])
def test_the_spectrum_and_the_channels_covariance_are_found_beside_an_object(hann):
    mixing = np.array([[0.03, 0], [-0.005, 0.01]])
    images = discs(256) + np.tensordot(mixing, fbp_noise((2, 256, 256), hann), 1)
    found = measure_noise(images[None].astype(np.float32)).record()
    assert found["image_noise"] == pytest.approx(np.linalg.norm(mixing, axis=1), rel=0.05)
    assert found["channel_correlations"][0][1] == pytest.approx(-(0.2**0.5), abs=0.03)
    frequencies, power = np.transpose(found["noise_spectrum"])
    grid = np.fft.fftfreq(256)
    true = fbp_power(frequencies, hann) / fbp_power(np.hypot(grid, grid[:, None]), hann).mean()
    assert power == pytest.approx(true, abs=0.15 * true.max())


def test_the_level_is_followed_within_slices_and_across_them():
    level = (1 + 1.5 * np.exp(-((radii(128) / 50) ** 2))) * np.linspace(1, 1.5, 32)[:, None, None]
    noise = measure_noise((level[:, None] * fbp_noise((32, 1, 128, 128))).astype(np.float32))
    found = noise.covariance[0, 0] ** 0.5 * noise.level(np.s_[0:32, 0:128, 0:128])
    assert np.abs(found / level - 1).mean() < 0.08 and np.abs(found / level - 1).max() < 0.3


def test_the_correlation_between_slices_is_found():
    noise = fbp_noise((9, 1, 64, 64))
    assert measure_noise(noise[1:] + noise[:-1]).slice_correlations == pytest.approx([0.5, 0, 0], abs=0.05)


@pytest.mark.parametrize("width", [1, 2])
def test_a_foam_does_not_pass_for_noise(width):
    solid = gaussian_filter(np.random.default_rng(1).normal(size=(192, 192)), width) > 0
    foam, noise = (
        gaussian_filter(solid.astype(np.float32), 0.7),
        0.05 * fbp_noise((1, 1, 192, 192), hann=True),
    )
    assert measure_noise(foam + noise) is None
    in_air = measure_noise(foam * (radii(192) < 80) + noise)
    np.testing.assert_allclose(in_air.covariance[0, 0] ** 0.5 * in_air.levels, 0.05, rtol=0.3)


def test_air_that_is_clipped_at_zero_does_not_lower_the_estimate():
    noise = measure_noise((discs(128, 1) + 0.05 * fbp_noise((1, 1, 128, 128))).clip(0))
    assert noise.record()["image_noise"] == pytest.approx([0.05], rel=0.08)
