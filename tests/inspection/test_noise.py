import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import convolve1d, gaussian_filter

from nlctf_gpu.inspection.noise import estimate_noise
from nlctf_gpu.inspection.noise_bands import Rays
from tests.discs import BODY, crowd, disc_sinogram, fan, noisy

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


@pytest.mark.parametrize("views", [24, 40, 60])
def test_a_busy_object_in_few_views_does_not_pass_for_noise(views):
    clean = crowd(fan(256, np.arange(views) * 360 / views))
    unshared = np.diff(clean, 2, axis=1)[..., 64:192].std() / 6**0.5
    model = estimate(noisy(clean, 0.003**-2))
    assert unshared > 0.02 and 0.0027 < model.levels[0] < 0.006


def test_air_that_was_set_to_zero_does_not_lower_the_level():
    clean = disc_sinogram(fan(256), BODY[:1], 1)
    sinogram = noisy(clean, 1e3)
    assert estimate(np.where(sinogram < 0.03, 0, sinogram)).levels[0] > 0.85 * 1e3**-0.5


@pytest.mark.parametrize("blur", [0.0, 0.7, 1.0])
def test_a_screen_is_taken_at_the_level_of_its_coarse_noise_along_rows_and_columns(blur):
    frames = gaussian_filter(np.random.default_rng(3).normal(0, 0.05, (30, 1, 90, 160)), (blur, 0, 0, blur))
    frames = (frames + disc_sinogram(fan(160, np.arange(0, 360, 4.0)), BODY[:1], 1)).astype(np.float32)
    model = estimate_noise(
        frames[::6], None, None, Rays(frames.reshape(5, 6, 1, 90, 160).mean(axis=1), None, 6)
    )
    one_row = np.linalg.norm(gaussian_filter(np.eye(21)[10], blur))  # what the blur across rows leaves
    assert model.levels[0] == pytest.approx(0.05 * one_row, rel=0.3 * blur + 0.05)
    assert model.levels[0] * model.row_factor == pytest.approx(0.05, rel=0.35 * blur + 0.05)
    assert (model.row_factor > 1.3) == (blur > 0)


@given(st.sampled_from([5.0, 20.0, 200.0]), st.integers(0, 20))
def test_the_unit_of_the_sinogram_does_not_matter(scale, seed):
    sinogram = noisy(CLEAN[:1], 3e3, seed)
    scaled, true = estimate(scale * sinogram), scale * np.exp(CLEAN[:1, 0] / 2) / 3e3**0.5
    np.testing.assert_allclose(scaled.variances(scale * CLEAN[:1, 0]) ** 0.5, true, rtol=0.2)
    assert np.std(
        scaled.stabilised(scale * sinogram) - scaled.stabilised(scale * CLEAN[:1])
    ) == pytest.approx(1, rel=0.1)


def test_rays_that_count_nothing_do_not_flatten_the_growth():
    assert estimate(noisy(disc_sinogram(fan(192), [*BODY, (-3, 2, 1.5, 400)], 1), 300)).growth > 0.9


@pytest.mark.parametrize(
    "valid",
    [
        np.arange(200) % 4 > 0,
        np.arange(200) % 2 > 0,
        (np.arange(360) % 3 == np.arange(3)[:, None])[..., None],
    ],
    ids=["every fourth element", "every other element", "a switching voltage"],
)
def test_a_regular_mask_leaves_the_level(valid):
    model = estimate(noisy(CLEAN, 1e3), np.broadcast_to(valid, CLEAN.shape))
    assert model.levels == pytest.approx([1e3**-0.5] * 3, rel=0.15)
