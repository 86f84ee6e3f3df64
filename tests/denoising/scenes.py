"""Noise of a known spectrum, made by plain FFTs, and a rod's FBP."""

import warnings

import numpy as np
from scipy.ndimage import gaussian_filter

import nlctf_gpu as nl
from tests.discs import disc_sinogram, fan
from tests.ellipsoids import cone, ellipsoid_sinogram

ROD_PER_CM, PORES_MM = 0.4, ((5, 5), (-5, 5))


def fbp_power(frequencies, hann=False):
    return (
        frequencies
        * np.sinc(frequencies) ** 4
        * (np.cos(np.pi * frequencies.clip(max=0.5)) ** 4 if hann else 1)
    )


def fbp_noise(shape, hann=False, seed=0):
    """Of variance 1."""
    frequencies = np.hypot(np.fft.fftfreq(shape[-2])[:, None], np.fft.fftfreq(shape[-1]))
    power = fbp_power(frequencies, hann)
    white = np.random.default_rng(seed).normal(size=shape)
    return np.fft.ifft2(np.fft.fft2(white) * np.sqrt(power / power.mean())).real.astype(np.float32)


def radii(size):
    return np.hypot(*(np.indices((size, size)) - (size - 1) / 2))


def discs(size=64, channels=2):
    """A body with one insert, whose contrast differs from channel to channel."""
    body, insert = radii(size) < 0.4 * size, np.roll(radii(size), size // 6, axis=1) < size / 10
    return np.stack([0.4 * 0.8**c * body + 0.3 * 1.3**c * insert for c in range(channels)]).astype(np.float32)


def rod_fbp(kind, window, is_panel):
    """With noise and without. Its two pores are five voxels wide, and lie in the upper half."""
    geometry = fan(96, np.arange(150) * 2.4) if kind == "fan" else cone(64, 20, 96)
    radius = 2.5 * geometry.field_of_view_mm / geometry.detectors
    if kind == "fan":
        pores = [(x, y, radius, -ROD_PER_CM) for x, y in PORES_MM]
        exact, grid = disc_sinogram(geometry, [(0, 0, 12, ROD_PER_CM), *pores], 1), {}
    else:
        pores = [((x, y, 0), (radius,) * 3, -ROD_PER_CM) for x, y in PORES_MM]
        exact = ellipsoid_sinogram(geometry, [((0, 0, 0), (12, 12, 500), ROD_PER_CM), *pores], 1)
        grid = {"slices": 12}
    noisy = exact + 0.025 * np.exp(exact / 2) * np.random.default_rng(0).normal(size=exact.shape)
    blur = np.array([0.85, 0, 0, 0.85])[-exact.ndim :] * is_panel  # neighbours then correlate by 0.7
    scans = (nl.Scan(gaussian_filter(sinogram, blur), geometry) for sinogram in (noisy, exact))
    with warnings.catch_warnings(
        action="ignore", category=nl.InputWarning
    ):  # the scan's checks are no subject
        return [nl.reconstruct(scan, "fbp", options={"filter": window}, **grid) for scan in scans]
