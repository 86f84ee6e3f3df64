import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve1d

from nlctf_gpu.inspection.noise import estimate_noise
from tests.discs import disc_sinogram, fan, noisy

CLEAN = disc_sinogram(fan(200, np.arange(360.0)))
RANDOM = np.random.default_rng(0)


def estimate(sinogram, valid=None):
    return estimate_noise(sinogram[None].astype(np.float32), None if valid is None else valid[None], None)


@given(st.floats(300, 3e4), st.integers(0, 100))
def test_it_finds_the_photon_count(photons, seed):
    model = estimate(noisy(CLEAN, photons, seed))
    assert model.growth > 0.85
    assert model.levels == pytest.approx([photons**-0.5] * 3, rel=0.12)


def test_noise_that_does_not_follow_the_object():
    levels = np.array([0.01, 0.03, 0.1])
    model = estimate(CLEAN + RANDOM.normal(size=CLEAN.shape) * levels[:, None, None])
    assert model.growth < 0.2
    assert model.levels == pytest.approx(levels, rel=0.08)


def test_a_detector_that_blurs_does_not_hide_its_noise():
    blurred = convolve1d(RANDOM.normal(0, 0.05, CLEAN.shape), [0.15, 0.7, 0.15], axis=-1)
    assert estimate(CLEAN + blurred).levels == pytest.approx([0.05] * 3, rel=0.2)


def test_the_noise_shows_how_far_a_detector_blurs():
    white = np.random.default_rng(1).normal(0, 0.05, CLEAN.shape)
    assert estimate(CLEAN + white).crosstalk < 0.02
    blurred = convolve1d(white, [0.08, 0.84, 0.08], axis=-1)
    assert estimate(CLEAN + blurred).crosstalk == pytest.approx(2 * 0.08, rel=0.3)


def test_bad_columns_do_not_count():
    sinogram = noisy(CLEAN, 1e3)
    expected, valid = estimate(sinogram).levels, np.ones(CLEAN.shape, bool)
    sinogram[..., 77] = 1e6
    assert estimate(sinogram).levels == pytest.approx(expected, rel=0.05)
    sinogram[:, :150], valid[:, :150] = RANDOM.normal(0, 5, (3, 150, 200)), False
    assert estimate(sinogram, valid).levels == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("sinogram", [CLEAN, 0 * CLEAN, np.ones((1, 1, 2))], ids=["exact", "zero", "tiny"])
def test_no_noise_still_gives_a_usable_level(sinogram):
    levels = estimate(sinogram).levels
    assert ((levels > 0) & (levels < 0.005)).all()
