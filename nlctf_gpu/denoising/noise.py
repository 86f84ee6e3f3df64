"""The noise of reconstructed images, measured in the blocks that hold nothing else.

Its model is a product: a covariance between channels, a spectrum within slices, one across them, and a level
that varies slowly from place to place. Volumes are (slice, channel, row, column), on the host.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from .blocks import BLOCK, FINE, FREQUENCIES, QuietTest, block_starts, blocks_of
from .spectra import RING_FREQUENCIES, RINGS, without_leakage

_LAGS = 3  # of the correlation between slices
_SAMPLED_SLABS, _SAMPLED_VALUES = 8, 2**22
_FEWEST_QUIET_BLOCKS = 4
_LEVEL_SLICES = 8  # share one map of the level
_LEVEL_WIDTH = 10.0  # pixels. Every ray through a place adds to its noise, so the level has no edges.
_FINEST_BAND = 0.3  # cycles a pixel; a narrower band would read the level too unsteadily
_RANK_TOLERANCE = 1e-6  # of the variance: a channel that repeats others has no noise of its own


@dataclass(frozen=True)
class Noise:
    covariance: np.ndarray  # (channel, channel), where the level is 1
    whitening: np.ndarray  # (mixture, channel): these mixtures have independent noise of variance 1
    by_ring: np.ndarray  # (ring, mixture, mixture): their covariance in each ring of a block's frequencies
    slice_correlations: np.ndarray  # at 1, 2, ... slices
    levels: np.ndarray  # at the nodes of a coarse grid
    nodes: tuple[np.ndarray, ...]  # their slices, rows and columns

    def spectra(self, basis: np.ndarray) -> np.ndarray:
        """(component, ring): the power at `RING_FREQUENCIES` of these combinations of the mixtures."""
        return without_leakage(((basis @ self.by_ring) * basis).sum(axis=2).T)

    def level(self, box: tuple[slice, ...]) -> np.ndarray:
        """For each voxel in these slices, rows and columns."""
        level = self.levels
        for nodes, span in zip(self.nodes, box, strict=True):
            places = np.arange(span.start, span.stop)
            shares = np.array([np.interp(places, nodes, node) for node in np.eye(len(nodes))], np.float32)
            level = np.tensordot(level, shares, (0, 0))
        return level

    def record(self) -> dict[str, Any]:
        deviations = np.sqrt(np.diag(self.covariance))
        products = np.outer(deviations, deviations)
        correlations = np.divide(self.covariance, products, out=np.eye(len(products)), where=products > 0)
        power = self.spectra(np.eye(len(self.whitening))).mean(axis=0)
        return {
            "image_noise": deviations.tolist(),
            "noise_level_range": [float(self.levels.min()), float(self.levels.max())],
            "noise_spectrum": np.c_[RING_FREQUENCIES, power].round(4).tolist(),
            "channel_correlations": correlations.round(3).tolist(),
            "slice_correlations": self.slice_correlations.round(3).tolist(),
        }


def measure_noise(volume: np.ndarray) -> Noise | None:
    """None if no part of the images looks like noise."""
    runs, is_live, is_gaussian = _sampled_runs(volume)
    if len(runs) < _FEWEST_QUIET_BLOCKS:
        return None
    first_live = np.arange(len(runs)), is_live.argmax(axis=1)
    blocks = runs[first_live]
    variances = np.median((blocks[..., FINE] ** 2).mean(axis=2), axis=0)
    scales = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0) ** 0.5
    power = _power(blocks, scales)
    test = QuietTest(power, is_gaussian[first_live], int(np.count_nonzero(scales)))
    is_quiet = test(power, is_gaussian[first_live])
    if is_quiet.sum() < _FEWEST_QUIET_BLOCKS:
        return None
    band = _level_band(power[is_quiet])
    levels, nodes = _level_map(volume, scales, band, test)
    typical = float(np.median(levels))

    even = blocks[is_quiet] * (typical / np.sqrt(power[is_quiet] @ band))[:, None, None]
    by_ring = np.stack([_covariance(even[..., ring == RINGS]) for ring in range(1, RINGS.max() + 1)])
    covariance = np.average(by_ring, axis=0, weights=np.bincount(RINGS)[1:])
    variances, mixtures = np.linalg.eigh(covariance * np.outer(scales, scales))
    kept = variances > _RANK_TOLERANCE * variances[-1]
    whitening = (mixtures[:, kept] / np.sqrt(variances[kept])).T * scales
    correlations = _slice_correlations(runs[is_quiet & is_live.all(axis=1)] * scales[:, None])
    by_ring = whitening @ by_ring @ whitening.T
    return Noise(covariance, whitening, by_ring, correlations, levels / typical, nodes)


def _stride(volume: np.ndarray) -> int:
    """Small images have too few blocks unless they overlap."""
    return BLOCK // 2 if volume[:, 0].size <= 2**20 else BLOCK


def _sampled_runs(volume: np.ndarray) -> list[np.ndarray]:
    """The fields of `Blocks` that run through a few slices, which become their second axis."""
    length = min(_LAGS + 1, len(volume))
    count = min(_SAMPLED_SLABS, -(-len(volume) // length))
    most = max(_SAMPLED_VALUES // (count * length * volume.shape[1] * BLOCK**2), 64)
    samples = []
    for first in ((np.arange(count) + 0.5) / count * (len(volume) - length + 1)).astype(int):
        slab = [blocks_of(image, _stride(volume)) for image in volume[first : first + length]]
        live = np.flatnonzero(np.any([blocks.is_live for blocks in slab], axis=0))
        chosen = np.random.default_rng(0).permutation(live)[:most]
        samples.append([np.stack([each[chosen] for each in field], 1) for field in zip(*slab, strict=True)])
    return [np.concatenate(field) for field in zip(*samples, strict=True)]


def _power(blocks: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """(block, frequency), over all channels."""
    return scales**2 @ blocks**2


def _covariance(coefficients: np.ndarray) -> np.ndarray:
    samples = coefficients.swapaxes(0, 1).reshape(coefficients.shape[1], -1).astype(np.float64)
    return samples @ samples.T / samples.shape[1]


def _level_band(power: np.ndarray) -> np.ndarray:
    """1 at the frequencies that hold the finer half of the noise, where an object adds least."""
    shares = (power / power[:, FINE].sum(axis=1, keepdims=True)).mean(axis=0)
    order = np.argsort(FREQUENCIES)[1:]
    median = FREQUENCIES[order[np.searchsorted(np.cumsum(shares[order]), shares[order].sum() / 2)]]
    return (FINE & (min(median, _FINEST_BAND) <= FREQUENCIES)).astype(np.float32)


def _slice_correlations(runs: np.ndarray) -> np.ndarray:
    if not len(runs):
        return np.zeros(runs.shape[1] - 1)
    fine = runs[..., FINE].swapaxes(0, 1).reshape(runs.shape[1], len(runs), -1)
    fine = fine / np.maximum(np.linalg.norm(fine, axis=2, keepdims=True), 1e-30)
    return np.median((fine[0] * fine[1:]).sum(axis=2), axis=1).astype(np.float64)


def _level_map(
    volume: np.ndarray, scales: np.ndarray, band: np.ndarray, test: QuietTest
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """Each quiet block gives the level at its place, and the nearest ones give it elsewhere."""
    stride = _stride(volume)
    groups = np.array_split(np.arange(len(volume)), -(-len(volume) // _LEVEL_SLICES))
    rows, columns = (block_starts(side, stride) + (BLOCK - 1) / 2 for side in volume.shape[2:])
    sums = np.zeros((2, len(groups), len(rows), len(columns)))
    for number, group in enumerate(groups):
        for index in group:
            blocks = blocks_of(volume[index], stride)
            power = _power(blocks.coefficients, scales)
            variances = power @ band
            is_quiet = blocks.is_live & test(power, blocks.is_gaussian)
            logarithms = np.log(variances, out=np.zeros_like(variances), where=is_quiet) / 2
            sums[:, number] += np.reshape([logarithms, is_quiet], (2, len(rows), len(columns)))
    nodes = np.array([group.mean() for group in groups]), rows, columns
    return np.exp(_pooled(sums, stride)).astype(np.float32), nodes


def _pooled(sums: np.ndarray, stride: int) -> np.ndarray:
    """Local means, from sums and their counts. Where there are few, ever wider windows fill in."""
    pooled = sums.mean(axis=(1, 2, 3), keepdims=True) / 8**3
    for octave in range(3):
        widths = np.array([0, 0.5 / _LEVEL_SLICES, 1 / stride, 1 / stride]) * _LEVEL_WIDTH * 2**octave
        pooled = pooled + gaussian_filter(sums, widths, mode="reflect") / 8**octave
    return pooled[0] / pooled[1]
