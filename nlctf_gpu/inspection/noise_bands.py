"""How strong the noise is at each scale of the detector, and how it is told from the object.

Differences along the views and the detector leave mostly noise. What they leave of the object only ever adds
to it, so of several estimates the lowest is the nearest.
"""

import math
from functools import reduce
from itertools import pairwise
from operator import add, and_
from typing import NamedTuple

import numpy as np

MAD_TO_SIGMA = 1.4826
_GROUPS = 8  # of rays with similar line integrals
_MOST_RAYS = 25_000  # of a channel: with fewer, too little is found of the noise that a detector hides
_MOST_CHANNELS = 4  # that are searched for the spectrum, which all share
_ORDER = 4  # of the differences
RUNS = (4, 8, 16)  # detector elements; the first is the size of the least detail that a prior keeps
_FEWEST_DETECTORS = 16 * RUNS[0]
_SCATTER = 1.8  # of the logarithm of a spread, times the root of its samples, which share readings
_SLOWEST_NOISE = 0.15  # the logarithm of first differences over higher ones: a screen has some afterglow
_CHANCE = 2.5  # standard deviations


class Rays(NamedTuple):
    """(slice, channel, view, detector), with the views in order. Each is the mean of so many `rows`."""

    readings: np.ndarray
    valid: np.ndarray | None
    rows: int = 1


class Table(NamedTuple):
    """For groups of so many `rays`, their line integral and the standard deviation of their detail."""

    integrals: np.ndarray
    spreads: np.ndarray
    rays: int

    @property
    def margin(self) -> float:
        """How far the logarithm of a spread may be off by chance."""
        return _SCATTER / self.rays**0.5

    def logarithms_at(self, integrals: np.ndarray) -> np.ndarray:
        return np.interp(integrals, self.integrals, np.log(self.spreads))


def finest_band(rays: Rays) -> list[Table]:
    """Each channel's noise from one element to the next."""
    return [_finest(rays, channel) for channel in range(rays.readings.shape[1])]


def _finest(rays: Rays, channel: int) -> Table:
    """By the widest stencil that finds room between the masked rays."""
    # On a narrow detector, a wide stencil would always hold an edge.
    is_wide = rays.readings.shape[-1] >= _FEWEST_DETECTORS
    if is_wide and (table := _quieter_band(rays, channel, 1, _ORDER)[0]).rays:
        return table
    for orders in (2, 2), (_ORDER, 0), (0, _ORDER), (2, 0), (0, 2):
        if (table := _band(rays, channel, 1, *orders)).rays:
            break
    return table


def relative_spectrum(rays: Rays, finest: list[Table]) -> dict[int, float]:
    """For runs of so many elements, the noise of their means over what the finest band would leave there.

    White noise gives 1 throughout. It is empty where the scan is too small to tell, and it lacks the longer
    runs in which no rays are free of the object.
    """
    views, detectors = rays.readings.shape[-2:]
    channels = [channel for channel, table in enumerate(finest) if table.rays]
    channels = channels[:: -(-len(channels) // _MOST_CHANNELS) or 1]
    spectrum, bound = {}, math.inf
    if views < 16 or detectors < _FEWEST_DETECTORS or not channels:
        return {}
    for run in reversed([run for run in RUNS if detectors >= 6 * run]):
        ratios, errors, is_noise = np.hstack([_ratios(rays, each, run, finest[each]) for each in channels])
        if not len(ratios):
            continue
        ratio, error = _lowest_cluster(ratios, errors)
        if run == RUNS[0] or is_noise[ratios < ratio + _CHANCE * errors].mean() > 0.5:
            doubt = min(_CHANCE * error / (abs(ratio) + 1e-9), 1.0)  # white, unless it is plainly not
            spectrum[run] = math.exp(min(ratio * (1 - doubt**4), bound))
        # Noise is no weaker in a coarser band, where even a few views follow the object.
        bound = min(bound, ratio + _CHANCE * error)
    return dict(sorted(spectrum.items())) if RUNS[0] in spectrum else {}


def _ratios(rays: Rays, channel: int, run: int, fine: Table) -> np.ndarray:
    """For each group, the logarithm of its ratio, the error of that, and whether it shows noise alone.

    Noise is new in every view, so a difference of any order keeps as much of it.
    """
    band, other = _quieter_band(rays, channel, run, 2)
    if not (band.rays and other.rays):
        return np.empty((3, 0))
    ratios = np.log(band.spreads * (run * rays.rows) ** 0.5) - fine.logarithms_at(band.integrals)
    error = math.hypot(band.margin, fine.margin)
    is_noise = other.logarithms_at(band.integrals) - np.log(band.spreads) < _SLOWEST_NOISE
    return np.stack([ratios, np.full(len(ratios), error), is_noise])


def _lowest_cluster(values: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """The mean of the lowest values that differ only by chance, and its error."""
    order = np.argsort(values + errors)
    values, weights = values[order], errors[order] ** -2.0
    means, variances = np.cumsum(values * weights) / np.cumsum(weights), 1 / np.cumsum(weights)
    is_apart = values[1:] > means[:-1] + _CHANCE * np.sqrt(variances[:-1] + 1 / weights[1:])
    last = int(np.argmax(np.append(is_apart, True)))
    return float(means[last]), float(variances[last] ** 0.5)


def _quieter_band(rays: Rays, channel: int, run: int, order: int) -> list[Table]:
    """By both orders along the views, the lower first.

    A high order cancels an object that changes slowly. Where views are few it gathers the edges of them all.
    """
    tables = [_band(rays, channel, run, order, view_order) for view_order in (_ORDER, 1)]
    return sorted(tables, key=lambda table: np.log(table.spreads).mean() if table.rays else math.inf)


def _band(rays: Rays, channel: int, run: int, order: int, view_order: int) -> Table:
    """Of the means over runs of elements, by differences of these orders along the detector and the views."""
    slices, _, views, detectors = rays.readings.shape
    step = max(slices * views * (detectors // run) // _MOST_RAYS, 1)
    orders = min(view_order, views - 1), min(order, detectors // run - 1)
    if sum(orders) < 2:
        return _grouped(np.empty(0), np.empty(0))

    def neighbours(array: np.ndarray) -> list[list[np.ndarray]]:
        """For each of the neighbouring views, the members of each run."""
        whole = array[:, channel, :, : detectors // run * run]
        return [[v[:, ::step, first::run] for first in range(run)] for v in _shifted(whole, 1, orders[0])]

    planes = [reduce(add, members) for members in neighbours(rays.readings)]
    detail = _difference(_shifted(_difference(planes), 2, orders[1])) / run
    smooth = reduce(add, _shifted(reduce(add, planes), 2, orders[1])) / (run * len(planes) * (orders[1] + 1))
    usable = detail != 0  # clipped or synthetic air says nothing of the noise
    if rays.valid is not None:
        in_views = reduce(and_, (reduce(and_, members) for members in neighbours(rays.valid)))
        usable &= reduce(and_, _shifted(in_views, 2, orders[1]))
    return _grouped(np.abs(detail[usable]), np.maximum(smooth[usable], 0))


def _shifted(array: np.ndarray, axis: int, order: int) -> list[np.ndarray]:
    length, lead = array.shape[axis] - order, (slice(None),) * axis
    return [array[(*lead, slice(first, first + length))] for first in range(order + 1)]


def _difference(terms: list[np.ndarray]) -> np.ndarray:
    """Scaled so that white noise keeps its variance. That of equal terms is exactly zero."""
    order = len(terms) - 1
    while len(terms) > 1:
        terms = [after - before for before, after in pairwise(terms)]
    return terms[0] * math.comb(2 * order, order) ** -0.5


def _grouped(sizes: np.ndarray, integrals: np.ndarray) -> Table:
    if not sizes.size:
        return Table(np.empty(0), np.empty(0), 0)
    # Sorting 16 bits is by radix. A hot element must not crowd all other rays into the lowest of them.
    top = 2 * float(np.quantile(integrals[:: sizes.size // 512 + 1], 0.95)) + 1e-20
    order = np.argsort((np.minimum(integrals, top) * (65535 / top)).astype(np.uint16), kind="stable")
    count = int(np.clip(sizes.size // 100, 1, _GROUPS))
    groups = order[sizes.size % count :].reshape(count, -1)
    middle = [(groups.shape[1] - 1) // 2, groups.shape[1] // 2]
    spreads = MAD_TO_SIGMA * np.sort(sizes[groups])[:, middle].mean(axis=1, dtype=np.float64)
    return Table(integrals[groups[:, middle]].mean(axis=1, dtype=np.float64), spreads, groups.shape[1])
