"""Masks from the residual: a reading is an outlier if an image made of the others cannot explain it."""

from collections.abc import Callable

import numpy as np

from ..datatypes.geometry import Geometry
from ..inspection.noise import MAD_TO_SIGMA, NoiseModel
from ..inspection.screening import element_reaches, view_order
from ..methods.base import Problem
from ..methods.nlctf import Nlctf, NlctfOptions
from ..support.arrays import to_numpy

_CHANCE = 5.0  # standard deviations
_MOST_ROUNDS = 6
_STRENGTH = 4.0  # so that the image cannot draw a streak to suit an outlier
_SPOILED = 0.2  # of the readings of a view or an element; the rest of them are not to be trusted either


def confirmed_outliers(
    pose: Callable[[np.ndarray, np.ndarray | None], Problem],
    measured: np.ndarray,
    filled: np.ndarray,
    valid: np.ndarray | None,
    doubted: np.ndarray,
    noise: NoiseModel,
) -> tuple[np.ndarray, np.ndarray]:
    """The outliers, and the sinogram with their predictions in their place. All arrays are on the host.

    Each round judges every reading afresh, so what was doubted wrongly comes back.
    """
    usable = np.broadcast_to(True if valid is None else valid, measured.shape)
    outliers, scores = doubted & usable, noise.stabilised(measured)
    for _ in range(_MOST_ROUNDS):
        problem = pose(filled, usable & ~outliers)
        predicted = filled - _pilot_residual(problem)
        excess = np.where(
            usable, _excess(scores, noise.stabilised(predicted), outliers, problem.system.geometry), 0
        )
        found = usable & _with_their_kin(excess > 0)
        # The image has been bent by those that are new, and the worst of them make their neighbours look bad.
        new = found & ~outliers
        worst = float(excess.max(where=new, initial=0))
        settled = float((excess[new] ** 2).sum()) < 16 * measured.shape[-2]
        outliers = found & (outliers | _with_their_kin(excess > 0.1 * worst) | settled)
        filled = np.where(outliers, predicted, np.where(usable, measured, filled))
        if settled:
            break
    return outliers, filled


def _with_their_kin(found: np.ndarray) -> np.ndarray:
    """Beside an edge a fault hides in the allowance, so gaps close, and what is mostly bad goes whole."""
    from scipy.ndimage import binary_closing

    found = found | (found.mean(axis=0) > 0.5 - 1e-6) & (len(found) > 2)  # most faults spoil every channel
    by_element = found.mean(axis=-2, keepdims=True)
    beside = np.minimum(np.roll(by_element, 2, axis=-1), np.roll(by_element, -2, axis=-1))
    whole = (found.mean(axis=-1, keepdims=True) > 2 * _SPOILED) | (by_element - 3 * beside > _SPOILED)
    return found | whole | binary_closing(found, np.ones((1,) * (found.ndim - 2) + (5, 5), bool))


def _pilot_residual(problem: Problem) -> np.ndarray:
    problem.strength = _STRENGTH
    method = Nlctf(problem, NlctfOptions(components=problem.statistics.components))
    return to_numpy(problem.sinogram - method.predicted(method.pilot()))


def _excess(scores: np.ndarray, expected: np.ndarray, left_out: np.ndarray, geometry: Geometry) -> np.ndarray:
    """How far each reading lies beyond what noise and the pixels' blur allow, in standard deviations."""
    from scipy.ndimage import maximum_filter1d

    misses = np.abs(scores - expected)
    usual = MAD_TO_SIGMA * np.median(misses.reshape(len(misses), -1)[:, ::7], axis=1)
    bends = np.abs(np.diff(expected, 2, prepend=expected[..., :1], append=expected[..., -1:]))
    allowed = _CHANCE * np.maximum(usual, 1).reshape(-1, *[1] * (misses.ndim - 1))
    # An edge bends the views beside this one too. A streak that an outlier drew does not.
    order = view_order(geometry)
    reach = int(min(np.quantile(element_reaches(geometry, order), 0.9), geometry.detectors)) + 2
    wide, lasting = maximum_filter1d(bends[..., order, :], 2 * reach + 1), np.empty_like(bends)
    lasting[..., order, :] = np.maximum(np.roll(wide, 1, axis=-2), np.roll(wide, -1, axis=-2))
    # A reading that was left out has bent nothing, and needs more to come back.
    return (
        misses
        - allowed
        - np.where(left_out, np.float32(0.75), np.float32(2))
        * np.minimum(maximum_filter1d(bends, 5), lasting)
    )
