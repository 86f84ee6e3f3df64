"""Spectra of noise, as their power in rings of frequency. White noise of variance 1 has a power of 1."""

from functools import cache

import numpy as np

from .blocks import BLOCK, COSINES, FREQUENCIES

RINGS = np.rint(FREQUENCIES * 2 * BLOCK).astype(int).clip(max=BLOCK + 2)  # the corners make one ring
RING_FREQUENCIES = (np.bincount(RINGS, FREQUENCIES) / np.bincount(RINGS))[1:]  # all but a block's mean
_POWER_AT_ZERO = 0.25  # of the first ring's. FBP's noise falls to nothing there, and no block can show it.
_DOUBTFUL_RINGS = 2  # even quiet blocks hold an object's shading in these
_UNFOLDING_STEPS = 20


def radii(shape: tuple[int, ...]) -> np.ndarray:
    """The frequencies of a slice's `rfftn`, in cycles a pixel."""
    return np.hypot(np.fft.fftfreq(shape[-2])[:, None], np.fft.rfftfreq(shape[-1]))


def power_at(frequencies: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    nodes = np.r_[0, RING_FREQUENCIES]
    return np.stack([np.interp(frequencies, nodes, np.r_[_POWER_AT_ZERO * s[0], s]) for s in spectra])


def without_leakage(measured: np.ndarray) -> np.ndarray:
    """The spectra that blocks would show as these, by Richardson and Lucy's iteration.

    A block's low cosines pick up the strong noise of higher frequencies through its borders.
    """
    measured, leakage = np.maximum(measured, 1e-9), _leakage()
    measured[:, :_DOUBTFUL_RINGS] = np.minimum(measured[:, :_DOUBTFUL_RINGS], measured[:, [_DOUBTFUL_RINGS]])
    spectra = measured.copy()
    for _ in range(_UNFOLDING_STEPS):
        spectra *= (measured / (spectra @ leakage.T)) @ leakage / leakage.sum(axis=0)
    return spectra


@cache
def _leakage(samples: int = 8 * BLOCK) -> np.ndarray:
    """(ring of a block, ring of the spectrum)."""
    responses, frequencies = np.abs(np.fft.fft(COSINES, samples)) ** 2 / samples, np.fft.fftfreq(samples)
    bumps = power_at(np.hypot(frequencies, frequencies[:, None]), np.eye(len(RING_FREQUENCIES)))
    shown = (responses @ bumps @ responses.T).reshape(len(bumps), -1)
    return np.stack([shown[:, ring == RINGS].mean(axis=1) for ring in range(1, RINGS.max() + 1)])


def assumed_power(spectra: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(component, *frequencies of an `rfftn` at `shape`): the noise that the data term allows for.

    It never falls with frequency. Where a filter or a blur took the noise, it took the object too,
    and to trust what is left would turn mottle into crisp specks.
    """
    return power_at(radii(shape), np.maximum.accumulate(spectra, axis=1))
