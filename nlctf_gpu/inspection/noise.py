"""The noise of a scan: its variance in channel c is level[c]^2 * exp(growth * line integral)."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add, and_

import numpy as np

from ..devices.base import Device
from ..support.arrays import Array

_GROUPS = 8  # of rays with similar line integrals
_LEAST_NOISE = 1e-3  # of the highest line integrals: no projector matches a real object more closely
MAD_TO_SIGMA = 1.4826
_MOST_RAYS = 25_000  # of a channel: with fewer, too little is found of the noise that a detector hides
_RUN = 4  # detector elements
_MOST_HIDDEN = 4.0
_HIDDEN_BY_CROSSTALK = 1.25  # a slight blur of variance v hides 1.25 v more from elements than from runs
HIGHEST_EXPONENT = 12.0  # beyond it the photons have run out, and the variance grows no further


@dataclass(frozen=True)
class NoiseModel:
    """`growth` is 1 for photon counts and 0 for noise that does not depend on the object.

    `crosstalk` is the variance of the blur that the noise shows among the elements, in squared elements.
    """

    levels: np.ndarray
    growth: float
    crosstalk: float = 0.0

    def variances(self, expected: np.ndarray) -> np.ndarray:
        """Of rays with these line integrals, (channel, ...), on the host."""
        levels = self.levels.astype(expected.dtype).reshape(-1, *[1] * (expected.ndim - 1))
        return levels**2 * np.exp(self.growth * np.clip(expected, 0, HIGHEST_EXPONENT))

    def stabilised(self, sinogram: np.ndarray) -> np.ndarray:
        """The readings of a host sinogram on a scale where all noise is 1: for counts, twice their root."""
        rate = np.float32(-max(self.growth, 0.05) / 2)
        scores = np.empty_like(sinogram)
        for readings, out, level in zip(sinogram, scores, self.levels, strict=True):  # each fits the cache
            np.clip(readings, -HIGHEST_EXPONENT, 4 * HIGHEST_EXPONENT, out=out)
            np.exp(np.multiply(out, rate, out=out), out=out)
            out *= np.float32(1 / (rate * level))
        return scores

    def weights(self, device: Device, sinogram: Array) -> Array:
        """One over each ray's variance, judged from its neighbours so that it does not follow the noise."""
        xp = device.xp
        expected = xp.empty_like(sinogram)
        expected[..., 1:-1] = 0.5 * (sinogram[..., :-2] + sinogram[..., 2:])
        expected[..., 0], expected[..., -1] = sinogram[..., 1], sinogram[..., -2]
        expected = xp.clip(expected, 0.0, HIGHEST_EXPONENT)
        expected *= -self.growth
        return xp.exp(expected, out=expected) * device.asarray(self.levels**-2.0).reshape(
            -1, *[1] * (sinogram.ndim - 1)
        )


def estimate_noise(sinograms: np.ndarray, valid: np.ndarray | None, photons: np.ndarray | None) -> NoiseModel:
    """From (slice, channel, view, detector) with the views in order, or from the counts where known."""
    model = _measured(sinograms, valid) if photons is None else NoiseModel(photons**-0.5, 1.0)
    levels, growth = model.levels, model.growth
    some_views = sinograms[..., :: max(sinograms.shape[2] // 32, 1), :]
    ranked = np.sort(np.abs(some_views).swapaxes(0, 1).reshape(len(levels), -1))
    peaks = ranked[:, round(0.99 * (ranked.shape[1] - 1))].astype(np.float64)
    least = _LEAST_NOISE * np.maximum(peaks, 1e-3 * peaks.max() or 1.0)
    least *= np.exp(-growth * np.minimum(peaks, HIGHEST_EXPONENT) / 2)
    return replace(model, levels=np.maximum(levels, least))


def _measured(sinograms: np.ndarray, valid: np.ndarray | None) -> NoiseModel:
    rays = _sampled_neighbours(sinograms)
    usable = np.ones(rays.shape, bool) if valid is None else _sampled_neighbours(valid)
    tables = list(map(_variance_by_attenuation, rays, usable))
    centred = np.concatenate([table - table.mean(axis=0) if len(table) else table for table in tables])
    # Where the line integrals hardly vary, the slope is unknown and does not matter; lean towards counts.
    growth = float(
        np.clip((centred[:, 0] @ centred[:, 1] + 0.05) / (centred[:, 0] @ centred[:, 0] + 0.05), 0, 1)
    )

    def levels_in(table: np.ndarray) -> np.ndarray:
        return np.exp((table[:, 1] - growth * table[:, 0]) / 2)

    levels = np.array([np.median(levels_in(table)) if len(table) else 0.0 for table in tables])
    # A detector that blurs hides noise from fine differences. Runs of elements show it, but also more of
    # the object, so judge by the rays that show least.
    width = sinograms.shape[-1] // _RUN * _RUN
    if width < 16 * _RUN or sinograms.shape[2] < 16:
        return NoiseModel(levels, growth)
    runs = [slice(first, width, _RUN) for first in range(_RUN)]
    means = reduce(add, (rays[..., run] for run in runs)) / _RUN
    coarse = map(_variance_by_attenuation, means, reduce(and_, (usable[..., run] for run in runs)))
    ratios = [
        levels_in(table) / level for table, level in zip(coarse, levels, strict=True) if level and len(table)
    ]
    hidden = np.quantile(np.concatenate(ratios), 0.25) * _RUN**0.5 if ratios else 1.0
    hidden = float(np.clip(hidden, 1.0, _MOST_HIDDEN))
    return NoiseModel(levels * hidden, growth, crosstalk=(1 - 1 / hidden) / _HIDDEN_BY_CROSSTALK)


def _sampled_neighbours(array: np.ndarray) -> np.ndarray:
    """(channel, before/at/after, slice, view, detector), for enough views of a stack to hold `_MOST_RAYS`."""
    slices, _, views, detectors = array.shape
    step = max(slices * views * detectors // _MOST_RAYS, 1)
    around = _neighbours(array, 2) if views >= 3 else [array]
    return np.stack([part[:, :, ::step].swapaxes(0, 1) for part in around], axis=1)


def _variance_by_attenuation(planes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Rows of (line integral, log variance). Second differences along both axes leave only the noise."""
    detail = smooth = planes
    for axis in (0, 3):
        if detail.shape[axis] >= 3:
            before, centre, after = _neighbours(detail, axis)
            detail = (before + after - 2 * centre) / np.float32(6**0.5)
            usable = reduce(and_, _neighbours(usable, axis))
            smooth = reduce(add, _neighbours(smooth, axis)) / 3
    usable = usable & (detail != 0)  # clipped or synthetic air says nothing of the noise
    detail, smooth = np.abs(detail[usable]), np.clip(smooth[usable], 0, HIGHEST_EXPONENT)
    if not detail.size or max(len(planes), planes.shape[3]) < 3:
        return np.empty((0, 2))
    order = np.argsort(
        (smooth * (65535 / (smooth.max() + 1e-20))).astype(np.uint16), kind="stable"
    )  # by radix
    count = int(np.clip(detail.size // 100, 1, _GROUPS))
    groups = order[detail.size % count :].reshape(count, -1)
    middle = [(groups.shape[1] - 1) // 2, groups.shape[1] // 2]
    spreads = MAD_TO_SIGMA * np.sort(detail[groups])[:, middle].mean(axis=1, dtype=np.float64)
    return np.stack([smooth[groups[:, middle]].mean(axis=1), 2 * np.log(spreads)], axis=1)


def _neighbours(array: np.ndarray, axis: int) -> list[np.ndarray]:
    lead = (slice(None),) * axis
    return [array[(*lead, part)] for part in (slice(None, -2), slice(1, -1), slice(2, None))]
