import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.priors.guided import Windows, lost_contrast

CPU = CpuDevice(threads=1)
DISC = (np.hypot(*np.indices((64, 70)) - 32) < 5).astype(np.float32)[None]


def regained(clean, removed):
    """The step that is given back to the disc."""
    lost = lost_contrast(CPU, clean, removed, np.ones(clean.shape[1:], np.float32))
    inside = np.broadcast_to(DISC > 0, lost.shape)
    return lost[inside].mean() - lost[~inside].mean()


@given(st.integers(1, 40), st.integers(1, 40), st.floats(1, 7))
def test_windows_keep_a_constant_and_a_mirror_image(rows, columns, width):
    windows = Windows(CPU, (rows, columns), width)
    image = np.random.default_rng(rows).random((rows, columns), np.float32)
    np.testing.assert_allclose(windows.spread(windows.means(0 * image + 3)), 3, rtol=1e-5)
    blurred, mirrored = (windows.spread(windows.means(each)) for each in (image, image[::-1, ::-1]))
    np.testing.assert_allclose(mirrored[::-1, ::-1], blurred, atol=1e-3)


@pytest.mark.parametrize("slices", [(), (5,)])
def test_a_faint_disc_regains_contrast_and_a_strong_one_is_left_alone(slices):
    disc = np.ones((1, *slices, 1, 1), np.float32) * DISC
    assert 0.5 * 0.3 < regained(5 + 0.6 * disc, 0.3 * disc) < 1.4 * 0.3
    assert abs(regained(5 + 30 * disc, 0.3 * disc)) < 0.003


def test_mottle_stays_faint():
    assert regained(5 + 0.1 * DISC, 0.1 * DISC) < 0.005


def test_noise_does_not_come_back_where_the_image_is_flat():
    noise = np.random.default_rng(0).normal(size=DISC.shape).astype(np.float32)
    lost = lost_contrast(CPU, 5 + 0.6 * DISC, noise + 0.3 * DISC, np.ones(DISC.shape[1:], np.float32))
    assert np.abs(lost[0, :8]).max() < 1e-3 and np.abs(np.diff(lost[0, 30:35, 29:35])).max() < 0.02


@pytest.mark.parametrize("level", [1.0, 1e3, 1e5])
def test_the_gain_is_bounded_even_where_float32_cannot_resolve_its_variance(level):
    assert -0.02 <= regained(level + 0.5 * DISC, 100 * DISC) <= 1.5 * 0.5
