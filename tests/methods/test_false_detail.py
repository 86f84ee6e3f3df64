"""Nothing that is not there, and all that is: in cones, with white noise and with a flat panel's."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import nlctf_gpu as nl
from tests.ellipsoids import ellipsoid_sinogram, ellipsoid_volume

GEOMETRY = nl.ConeBeam(100, 200, 0.5, 96, np.arange(0, 360, 4.0), rows=16)
ROD = [((0, 0, 0), (9, 9, 1e4), 0.3)]
PORES = [((x, y, 0.125), (0.625,) * 3, -0.3) for x, y in ((0.1, 0.1), (4, 1), (-3, 3), (-2, -5))]
INSIDE = np.hypot(*(np.indices((96, 96)) - 47.5)) < 29


def reconstructed(parts, panel, slices, seed=1):
    exact = ellipsoid_sinogram(GEOMETRY, parts, 1)
    noise = np.random.default_rng(seed).standard_normal((2, *exact.shape)) * np.exp(exact / 2)
    frames = exact + 0.06 * noise[0]
    if panel:
        frames = gaussian_filter(exact + 0.05 * noise[0], (0.7, 0, 0, 0.7))
        frames += gaussian_filter(0.12 * noise[1], (2.5, 0, 0, 2.5))
    return nl.reconstruct(nl.Scan(frames, GEOMETRY), slices=slices)


@pytest.mark.parametrize("panel", [False, True])
def test_a_uniform_rod_gets_no_pores(panel):
    result = reconstructed(ROD, panel, slices=6)
    errors = result.volume[:, 0, INSIDE] / 0.3 - 1
    assert errors.std() < 0.02 and abs(errors).max() < 0.15
    assert (result.estimates["noise_row_factor"] > 1.3) == panel


@pytest.mark.parametrize("panel", [False, True])
def test_pores_of_five_voxels_keep_their_depth(panel):
    result = reconstructed(ROD + PORES, panel, slices=8)
    cores = ellipsoid_volume(96, result.pixel_mm, result.slice_positions_mm, PORES, scale=0.6) != 0
    assert result.volume[:, 0][cores].mean() < 0.3 * 0.3


@pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
def test_a_panels_noise_behind_a_centred_rod_is_not_taken_for_views_out_of_order():
    fan = nl.FanBeam(100, 200, 0.5, 96, GEOMETRY.angles_deg)
    noise = gaussian_filter(np.random.default_rng(0).normal(0, 0.1, (1, 90, 96)), (0, 0, 1.5))
    result = nl.reconstruct(nl.Scan(ellipsoid_sinogram(GEOMETRY, ROD, 1)[8] + noise, fan), "fbp")
    assert result.volume[0, INSIDE].mean() == pytest.approx(0.3, rel=0.02)


def test_a_surface_that_lies_in_a_slice_stays_smooth():
    """A plate of 1.4 mm, so near the source's plane that each row sees one height."""
    rod = ellipsoid_sinogram(GEOMETRY, [(*ROD[0][:2], 0.1)], 1)
    heights_mm = (np.arange(16)[:, None, None, None] - 7.5) * 0.25
    exact = rod * (1 + 2 * np.clip((0.7 - abs(heights_mm - 0.06)) / 0.25 + 0.5, 0, 1))
    frames = exact + 0.06 * np.exp(exact / 2) * np.random.default_rng(0).standard_normal(exact.shape)
    volume = nl.reconstruct(nl.Scan(frames, GEOMETRY), slices=10).volume[:, 0]
    detail = (volume - gaussian_filter(volume, (0, 4, 4)))[
        :, INSIDE & np.roll(INSIDE, 4) & np.roll(INSIDE, -4)
    ]
    assert volume[5, INSIDE].mean() == pytest.approx(0.3, rel=0.1)
    assert detail.std(axis=1).max() < 0.015 * 0.3
