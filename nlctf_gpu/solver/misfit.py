"""Whether a result explains its data."""

import warnings
from typing import Any

import numpy as np

from ..errors import InputWarning
from ..methods.base import Method, Problem
from ..methods.loop import Run
from ..methods.rays import RayWeights
from ..support.arrays import Array, to_numpy

_FAR, _UNEXPLAINED = 2.0, 0.035
_UNSETTLED = 3.0  # times the tolerance
_BLOCK = 4  # rays a side


def verdict_on(method: Method[Any], run: Run, iterations: int | None) -> dict[str, Any]:
    """Figures for the record of a finished run, and a warning for each that is bad."""
    if not run.iteration:
        return {}
    with method.device.stage("data"):
        verdict: dict[str, Any] = measure_misfit(method.problem, method.predicted(run.state))
    if iterations is not None:  # the caller may have stopped it long before it could fit
        return verdict
    if verdict["misfit"] > _FAR and verdict["unexplained"] > _UNEXPLAINED:
        message = (
            "the image does not explain the data: what is left is far above the noise, and has a pattern. "
            "The likeliest causes are wrong angles or files out of order, a wrong offset (import with "
            "--find-offset), a tilted axis, or an object that moved. To see it, run "
            "`nlctf show RESULT --residual SCAN`"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if method.tolerance:
        verdict["settled"] = run.history["change"][-1] < method.tolerance
        if run.history["change"][-1] > _UNSETTLED * method.tolerance:
            message = (
                f"the image had not settled after {run.iteration} iterations, the most that this method "
                f"takes by itself: more may improve it (--iterations)"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
    return verdict


def noise_residual(problem: Problem, predicted: Array) -> Array:
    """What is left of each reading, less its element's offset, in units of its noise. Masked rays are 0."""
    weights = problem.ray_weights()
    gains = problem.gain_variances(np.ones(len(weights)))
    residual = problem.sinogram - predicted
    if gains is not None:
        residual -= RayWeights(problem.device, weights, gains).offsets(residual)
    residual *= problem.device.xp.sqrt(weights, out=weights)
    return residual


def measure_misfit(problem: Problem, predicted: Array) -> dict[str, float]:
    """The "misfit" is the RMS of `noise_residual`.

    "unexplained" compares what is left in blocks of rays, beyond their noise, with the blocks themselves. It
    is near zero for noise of any strength, and for edges that are merely sharper than the pixels.
    """
    xp, residual = problem.device.xp, noise_residual(problem, predicted)
    count = residual.size if problem.valid is None else problem.valid.sum()
    squares = residual.ravel() @ residual.ravel() / (count + 1e-9)
    left, whole = _blocks(residual), _blocks(problem.sinogram)
    variances = problem.by_channel(problem.statistics.noise.levels**2)
    scaled = whole * whole / variances * xp.exp(-problem.statistics.noise.exponents(whole, xp))
    (
        squares,
        left,
        whole,
    ) = to_numpy(xp.stack([squares, (left * left).mean(), scaled.mean()])).tolist()
    rays = min(_BLOCK, residual.shape[-1]) * min(_BLOCK, residual.shape[-2])
    return {"misfit": squares**0.5, "unexplained": (max(left - squares / rays, 0) / (whole + 1e-30)) ** 0.5}


def _blocks(rays: Array) -> Array:
    *others, views, detectors = rays.shape
    tall, wide = min(_BLOCK, views), min(_BLOCK, detectors)
    by_view = rays[..., : views // tall * tall, :].reshape(*others, -1, tall, detectors).mean(axis=-2)
    return by_view[..., : detectors // wide * wide].reshape(*others, views // tall, -1, wide).mean(axis=-1)
