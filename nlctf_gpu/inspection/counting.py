"""Whether half a count was added before the logarithm. A fit to the counts must know; files do not say."""

import numpy as np

_COLUMNS = 24
_FEWEST_LEVELS = 3


def added_count(sinogram: np.ndarray) -> float | None:
    """0.5 or 0 for a (channel, view, detector) sinogram of whole counts, and None where it shows neither.

    One element's transmissions are (count + added) / flat, so they lie on a lattice whose offset tells.
    """
    highest = sinogram.max(axis=1).ravel()
    darkest = np.argsort(-highest, kind="stable")[: max(highest.size // 4, 1)]
    picked = np.unravel_index(darkest[:: len(darkest) // _COLUMNS + 1], (len(sinogram), sinogram.shape[2]))
    offsets = np.array([_offset(rays) for rays in sinogram[picked[0], :, picked[1]]])
    for added, distances in ((0.5, abs(offsets - 0.5)), (0.0, np.minimum(offsets, 1 - offsets))):
        if np.mean(distances < 0.1) > 0.6:
            return added
    return None


def _offset(integrals: np.ndarray) -> float:
    levels = np.unique(np.exp(-integrals.astype(np.float64).clip(-50, 50)))[1:41]  # the lowest may be a floor
    if len(levels) < _FEWEST_LEVELS:
        return np.nan
    steps = np.diff(levels) / np.diff(levels).min()
    if np.median(abs(steps - steps.round())) > 0.02:
        return np.nan
    return float(levels[0] * steps.round().sum() / (levels[-1] - levels[0]) % 1)
