"""Readings that the sinogram alone gives reason to doubt.

It is (channel, [row,] view, detector), on the host.
"""

import numpy as np

from .noise import NoiseModel

_CHANCE = 5.0  # standard deviations
_STARVED_COUNTS = 4.0
_OPAQUE = 4.0  # the line integral of a thing beyond that of its surroundings


def sudden_readings(sinogram: np.ndarray, noise: NoiseModel, reaches: np.ndarray) -> np.ndarray | None:
    """True where a reading is unlike all that are near it in the views before, or in those after.

    Whatever is in the object, however thin, is there in the next view too: `reaches` says for each view how
    many elements it may have moved by then. A fault comes and goes. None means that nothing doubtful is
    strong enough to show in an image.
    """
    channels, views, detectors = len(sinogram), *sinogram.shape[-2:]
    if views < 8 or detectors < 8:
        return None
    reach = int(np.ceil(min(np.quantile(reaches, 0.9), detectors))) + 1
    scores = noise.stabilised(sinogram).reshape(channels, -1, views, detectors)
    jumps = np.stack(
        [abs(np.diff(channel, axis=1)) > _CHANCE + 1 for channel in scores]
    )  # each fits the cache
    jumps[:, :, reaches > reach] = False
    pairs = np.array(np.unravel_index(np.flatnonzero(jumps), jumps.shape))
    doubted, energy = np.zeros(scores.shape, bool), 0.0
    for side, places in ((1, pairs), (-1, pairs + np.array([[0], [0], [1], [0]]))):
        for width in (1, reach):  # the narrow test is cheap, and clears most
            low, high = _envelope(scores, places, side, width)
            excess = np.maximum(scores[*places] - high, low - scores[*places])
            # A wire on the border of two elements shows at half its height.
            keep = excess > _CHANCE + 1.2 * (high - low)
            places, excess = places[:, keep], excess[keep]
        # A thinner one may slip between two rays, and where shadows cross, a gap can open in one view.
        low, high = _envelope(scores, places, 2 * side, 2 * reach)
        surplus = np.maximum(scores[*places] - high, low - scores[*places]) - 0.5 * (high - low)
        keep = surplus > 0.5 * excess
        doubted[*places[:, keep]] = True
        energy += float((surplus[keep] ** 2).sum())
    return _with_their_runs(doubted, scores).reshape(sinogram.shape) if energy > 4 * views else None


def _envelope(
    scores: np.ndarray, places: np.ndarray, later: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most around each place, so many views later."""
    _, rows, views, detectors = scores.shape
    channel, row, view, element = places
    view = np.clip(view + later, 0, views - 1)
    low, high = np.full(len(view), np.inf, np.float32), np.full(len(view), -np.inf, np.float32)
    if not len(view):
        return low, high
    for up in (0,) if rows == 1 or width == 1 else (-1, 0, 1):
        line = ((channel * rows + np.clip(row + up, 0, rows - 1)) * views + view) * detectors
        for shift in range(-width, width + 1):
            values = scores.take(line + np.clip(element + shift, 0, detectors - 1))
            low, high = np.minimum(low, values), np.maximum(high, values)
    return low, high


def _with_their_runs(doubted: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Only the ends of a lasting fault are sudden. It lasts while its element stands out from the next."""
    from scipy.ndimage import label

    channel, row, element = (axis[:, None] for axis in np.nonzero(doubted.any(axis=2)))
    around = np.clip(element + np.arange(-4, 5), 0, scores.shape[-1] - 1)
    windows = scores[channel, row, :, around]  # (column, neighbour, view)
    ranked, seeds = np.sort(windows, axis=1), doubted[channel, row, :, element][:, 0]
    stands_out = abs(windows[:, 4] - ranked[:, 4]) > _CHANCE + np.diff(ranked[:, 3:6], axis=1).min(axis=1)
    runs, _ = label(stands_out | seeds, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    doubted[channel, row, :, element] = np.isin(runs, runs[seeds])[:, None]
    return doubted


def starved_rays(sinogram: np.ndarray, noise: NoiseModel) -> np.ndarray | None:
    """([row,] view, detector): true in the shadows of small things that stop the beam, such as metal."""
    from scipy.ndimage import binary_propagation, minimum_filter1d

    if noise.growth < 0.1:
        return None
    limits = np.log(noise.levels**-2 / _STARVED_COUNTS) / noise.growth
    peaks = sinogram.reshape(len(sinogram), -1).max(axis=1)
    if (peaks > np.maximum(limits, _OPAQUE)).mean() < 0.5:
        return None
    dark = (sinogram > limits.reshape(-1, *[1] * (sinogram.ndim - 1))).mean(axis=0) >= 0.5
    mean, width = sinogram.mean(axis=0), max(sinogram.shape[-1] // 5, 5) | 1
    opening = -minimum_filter1d(-minimum_filter1d(mean, width), width)
    cores = dark & (mean - opening > _OPAQUE)
    if not cores.any():
        return None
    sideways = np.ones((1,) * (mean.ndim - 1) + (3,), bool)
    return binary_propagation(cores, sideways, mean - opening > _OPAQUE / 3)
