"""Withheld views, to settle whether what looks like a blurring detector's noise is the object's detail.

With few views and no air the two cannot be told apart in the sinogram. But only the object's detail helps to
predict a view that the image was not made from.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..datatypes.scan import Scan, full_mask
from ..inspection.noise import NoiseModel
from ..inspection.sampling import has_few_views
from ..inspection.screening import view_order
from ..inspection.statistics import ScanStatistics, host_sinogram
from ..methods.base import Problem
from ..methods.tv import TotalVariation, TvOptions
from ..raw import fill_masked

_DOUBTFUL = 2.0  # times the noise that single elements show
_EVERY = 7  # views, of which one is withheld
_STEPS = 10  # of TV at each strength
_PLAIN_GAIN = 0.98  # of the error, from half the strength. Where noise is most of it, none is as large.

Pose: TypeAlias = Callable[[ScanStatistics, np.ndarray, np.ndarray | None], Problem]


def is_in_doubt(scan: Scan, noise: NoiseModel) -> bool:
    """Whether much of the noise is hidden from single elements, and the object could have passed for it."""
    return noise.hidden > _DOUBTFUL and (has_few_views(scan.geometry) or len(noise.spectrum[0]) == 1)


def validated_noise(pose: Pose, scan: Scan, statistics: ScanStatistics) -> NoiseModel:
    """The noise, halved for as long as TV then predicts the withheld views of this slice plainly better."""
    noise, order, best = (
        statistics.noise,
        view_order(scan.geometry),
        int(np.abs(statistics.basis[0]).argmax()),
    )
    channel = slice(best, best + 1)
    readings = host_sinogram(scan)[channel]
    usable = full_mask(scan)[channel]
    is_given = np.ones((scan.geometry.views, 1), bool)
    is_given[np.arange(len(is_given))[order][_EVERY // 2 :: _EVERY]] = False
    bridged = np.empty_like(readings)  # the first image and the exterior must not know them either
    bridged[:, order] = fill_masked(readings[:, order].swapaxes(1, 2), is_given[order].T).swapaxes(1, 2)
    alone = replace(
        statistics,
        noise=replace(noise, levels=noise.levels[channel]),
        channel_noise=statistics.channel_noise[channel],
    )
    problem = pose(alone, bridged, usable & is_given)
    device = problem.device
    measured = problem.sinogram + device.asarray(readings - bridged)
    weights = problem.inverse_variances() * device.asarray(usable & ~is_given)

    share, least, state = 1.0, np.inf, None
    for strength in 0.5 ** np.arange(int(np.log2(noise.hidden)) + 2):
        method = TotalVariation(replace(problem, strength=float(strength)), TvOptions(non_negative=False))
        state = state or method.start()
        for iteration in range(_STEPS):
            method.step(state, iteration)
        left = measured - method.predicted(state)
        error = float((left * left * weights).sum()) ** 0.5
        if not error < _PLAIN_GAIN * least:
            break
        share, least = float(strength), error
    return noise.validated(max(share, 1 / noise.hidden))
