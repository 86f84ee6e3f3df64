"""Readings that the sinogram alone gives reason to doubt.

It is (channel, [row,] view, detector), on the host.
"""

import numpy as np

from .noise import NoiseModel

_CHANCE = 5.0  # standard deviations
_RUN = 8  # elements
_STARVED_COUNTS = 4.0
_OPAQUE = 4.0  # the line integral of a thing beyond that of its surroundings


def sudden_readings(sinogram: np.ndarray, noise: NoiseModel, reaches: np.ndarray) -> np.ndarray | None:
    """True where readings come or go from one view to the next, alone or many at once.

    Whatever is in the object, however thin, is there in the next view too: `reaches` says for each view how
    many elements it may have moved by then. None means that nothing doubtful would show in an image.
    """
    channels, views, detectors = len(sinogram), *sinogram.shape[-2:]
    if views < 16 or detectors < 16:
        return None
    reach = int(np.ceil(min(np.quantile(reaches, 0.9), detectors))) + 1
    scores = noise.stabilised(sinogram).reshape(channels, -1, views, detectors)
    has_jumped, stretches = np.empty(scores[:, :, 1:].shape, bool), None
    for plane in np.ndindex(scores.shape[:2]):  # each fits the cache
        steps = np.diff(scores[plane], axis=0)
        steps[reaches > reach] = 0.0
        jumps = np.abs(steps)
        np.greater(jumps, _CHANCE + 1, out=has_jumped[plane])
        if (stretch := _stretches(steps, jumps, reach)) is not None:
            stretches = np.zeros(scores.shape, bool) if stretches is None else stretches
            stretches[plane] = stretch
    spikes = _lone_spikes(scores, has_jumped, reach)
    found = [each for each in (spikes, stretches) if each is not None]
    if spikes is not None:  # one spike can vouch for another, until it is gone
        scores = np.where(spikes, (np.roll(scores, 2, axis=-1) + np.roll(scores, -2, axis=-1)) / 2, scores)
        if (hidden := _lone_spikes(scores, has_jumped, reach)) is not None:
            found.append(hidden)
    return np.logical_or.reduce(found).reshape(sinogram.shape) if found else None


def _lone_spikes(scores: np.ndarray, has_jumped: np.ndarray, reach: int) -> np.ndarray | None:
    """Narrow peaks and dips with nothing of the kind near them in the two views before, or the two after."""
    _, rows, views, detectors = scores.shape
    lines, pairs, elements = np.unravel_index(
        np.flatnonzero(has_jumped), (scores.size // views // detectors, views - 1, detectors)
    )
    doubted, energy = [], 0.0
    for side in (1, -1):
        places = np.array([lines, pairs + (side < 0), elements])
        heights = _peak_heights(scores, *places)
        surplus = abs(heights) - _CHANCE
        if len(scores) > 1:  # nothing in the object shows strongly in one channel and not in the next
            strong = places[:, surplus > 3 * _CHANCE]
            line = np.where(strong[0] < rows, strong[0] + rows, strong[0] - rows)
            own = abs(heights[surplus > 3 * _CHANCE])
            alone = abs(_peak_heights(scores, line, *strong[1:])) < 0.1 * own - 1
            doubted.append(strong[:, alone])
        for later in (side, 2 * side):  # a very thin wire may slip between two rays in one view
            keep = surplus > 0
            places, heights, surplus = places[:, keep], heights[keep], surplus[keep]
            line, view, element = places[:, :, None]
            near = element + np.arange(-abs(later) * reach, abs(later) * reach + 1)
            for up in (0,) if rows == 1 else (-1, 0, 1):
                beside = line - line % rows + np.clip(line % rows + up, 0, rows - 1)
                alike = (
                    _peak_heights(scores, beside, np.clip(view + later, 0, views - 1), near)
                    * np.sign(heights)[:, None]
                )
                # On the border of two elements a wire shows at half its height, and on a slope at less.
                surplus = np.minimum(surplus, abs(heights) - _CHANCE - 3 * alike.max(axis=1, initial=0))
        places, surplus = places[:, surplus > 0], surplus[surplus > 0]
        doubted.append(places)
        # Where shadows cross, a gap closes as quickly. That alone is no reason to look for faults.
        line, view, element = places[:, :, None, None]
        nearby = scores.reshape(-1, views, detectors)[
            line,
            np.clip(view + side * np.array([[1], [2]]), 0, views - 1),
            np.clip(element + np.arange(-1, 2), 0, detectors - 1),
        ]
        energy += float((np.maximum(surplus - np.ptp(nearby, axis=(1, 2)), 0) ** 2).sum())
    line, view, element = np.unique(np.hstack(doubted), axis=1)
    flickers = np.bincount(line * detectors + element).max(initial=0) > max(4, views / 16)
    if energy < 4 * views and not flickers:
        return None
    seeds = np.zeros(scores.shape, bool)
    seeds.reshape(-1, views, detectors)[line, view, element] = True
    return _with_their_runs(seeds, scores)


def _peak_heights(scores: np.ndarray, line: np.ndarray, view: np.ndarray, element: np.ndarray) -> np.ndarray:
    """How far a reading lies above, or below, both that are two elements away. On a slope that is 0."""
    views, detectors = scores.shape[2:]
    first = (line * views + view) * detectors
    left, here, right = (
        scores.take(first + np.clip(element + shift, 0, detectors - 1)) for shift in (-2, 0, 2)
    )
    left, right = np.where(element < 2, right, left), np.where(element >= detectors - 2, left, right)
    return here - np.clip(here, np.minimum(left, right), np.maximum(left, right))


def _run_means(values: np.ndarray) -> np.ndarray:
    runs = values[:, : values.shape[1] // _RUN * _RUN].reshape(-1, _RUN)
    return (runs @ np.full(_RUN, 1 / _RUN, np.float32)).reshape(len(values), -1)


def _stretches(steps: np.ndarray, jumps: np.ndarray, reach: int) -> np.ndarray | None:
    """Where a run of elements jumps far more than it does in the views around, up to its next such jump.

    `jumps` are the sizes of one plane's `steps` from view to view. Moving edges cancel in the runs' means of
    the steps, so smaller faults show there.
    """
    from scipy.ndimage import maximum_filter1d, median_filter

    (pairs, detectors), around = jumps.shape, (9, 1)
    if _run_means(jumps).max() <= _CHANCE:
        return None
    means = _run_means(np.minimum(jumps, 8 * _CHANCE))  # one spike makes no stretch
    usual = median_filter(maximum_filter1d(means, 2 * -(-reach // _RUN) + 1), around, mode="mirror")
    alike = np.abs(median_filter(_run_means(steps), (1, 3), mode="mirror"))
    is_sudden = (means > _CHANCE + 2.5 * usual) | (
        np.minimum(alike, means)
        > _CHANCE + 3 * median_filter(maximum_filter1d(alike, 3), around, mode="mirror")
    )
    if not is_sudden.any():
        return None
    doubted = np.zeros((pairs + 1, detectors), bool)
    for run in np.flatnonzero(is_sudden.any(axis=0)).tolist():
        events = np.flatnonzero(is_sudden[:, run]).tolist()
        elements = slice(max(run - 1, 0) * _RUN, (run + 2) * _RUN)
        for event, following in zip(events, [*events[1:], 2 * pairs], strict=True):
            last = following if following - event < pairs / 3 else event + 1
            doubted[event : last + 1, elements] |= jumps[event, elements] > _CHANCE
    return doubted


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
    """([row,] view, detector): true in the shadows of small things that stop the beam, such as metal.

    The sinogram may be in any unit, such as a thickness: times the noise's `growth`, it is -ln(transmission).
    """
    from scipy.ndimage import binary_dilation, binary_propagation, minimum_filter1d

    if noise.growth <= 0:
        return None
    # A ray of n counts has a noise of 1 / sqrt(n) in the logarithm.
    limits = -np.log(_STARVED_COUNTS * (noise.levels * noise.growth) ** 2) / noise.growth
    peaks, opaque = sinogram.reshape(len(sinogram), -1).max(axis=1), _OPAQUE / noise.growth
    if (peaks > np.maximum(limits, opaque)).mean() < 0.5:
        return None
    dark = (sinogram > limits.reshape(-1, *[1] * (sinogram.ndim - 1))).mean(axis=0) >= 0.5
    mean, width = sinogram.mean(axis=0), max(sinogram.shape[-1] // 5, 5) | 1
    opening = -minimum_filter1d(-minimum_filter1d(mean, width), width)
    cores = dark & (mean - opening > opaque)
    if not cores.any() or not _have_run_out(sinogram, cores, noise):
        return None
    sideways = np.ones((1,) * (mean.ndim - 1) + (3,), bool)
    shadows = binary_propagation(cores, sideways, mean - opening > opaque / 3)
    return binary_dilation(shadows, sideways)  # the next ray may graze it


def _have_run_out(sinogram: np.ndarray, shadows: np.ndarray, noise: NoiseModel) -> bool:
    """Whether the readings in `shadows` stop at a ceiling, that of no counts, or leap about just below it.

    The noise's model is extrapolated there. Behind a part that is merely thick, readings rise smoothly.
    """
    readings = sinogram[:, shadows] * noise.growth
    below = np.quantile(readings, 0.98, axis=1, keepdims=True) - readings
    if np.mean(below < 1e-3) > 0.2:
        return True
    leaps = abs(np.roll(sinogram, 1, axis=-2)[:, shadows] * noise.growth - readings)
    least_leap = np.maximum(np.log(1 + 1 / _STARVED_COUNTS), _CHANCE * noise.levels[:, None] * noise.growth)
    is_gentle = (leaps > 0.01) & (leaps < least_leap)
    return bool(np.median(below) < np.log(2 * _STARVED_COUNTS + 1) and is_gentle.mean() < 0.4)
