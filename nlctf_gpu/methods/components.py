"""The principal components that a slice is reconstructed in, and its data term in them."""

from dataclasses import replace

import numpy as np

from ..support.arguments import MAX_PLANES
from ..support.arrays import Array, to_numpy
from .base import Problem
from .local_fit import LocalFit, suits_local_fit
from .rays import LinearRays, RayWeights, mixed
from .weighted_fit import WeightedFit

_DAMPING = 2.0  # of `WeightedFit`
_FALSE_ALARMS = 0.01  # the chance that noise alone adds a component, which only costs time
_BLOB_WIDTHS = (0.9, 1.3)  # the sigmas of two Gaussians for each octave of sizes
# Half of what the assumed noise gives. In a scan without noise, rounding would otherwise stand out.
_LEAST_SPREAD = 0.04
_SEARCHED_GROUPS = 16  # of neighbouring channels
_FEWEST_BLOCKS = 8  # a side, for a sound estimate of their noise


class ComponentSpace:
    """The rows of `basis` are orthonormal mixtures of the channels, each divided by its noise."""

    def __init__(self, problem: Problem, components: int) -> None:
        device, statistics = problem.device, problem.statistics
        noise = problem.by_channel(problem.image_noise)
        with device.stage("data"):
            sinogram = problem.sinogram / noise
            # One plane of weights serves all components: that of the channels' mean variance.
            variances = 1.0 / (problem.inverse_variances() * noise**2)
            weights = 1.0 / variances.mean(axis=0, keepdims=True)
            if problem.valid is not None:
                is_shared = bool((problem.valid == problem.valid[:1]).all())
                weights = weights * (problem.valid[:1] if is_shared else problem.valid)
            certainty = WeightedFit.certainty_of(problem.system, weights.mean(axis=0, keepdims=True))

            self.basis = statistics.basis[: min(components, MAX_PLANES) or statistics.components]
            if not components and len(rest := _searched_mixtures(statistics.basis, len(self.basis))):
                remainder = _coarse_remainder(problem, rest, sinogram, weights, certainty)
                self.basis = np.concatenate([self.basis, local_components(remainder) @ rest])[:MAX_PLANES]
            basis = device.asarray(self.basis)
            mixtures = mixed(basis, sinogram)
            self.first_image = problem.system.fbp(mixtures, "shepp-logan")
            if len(weights) == 1:
                gains = problem.gain_variances(problem.image_noise, self.basis)
                rays = LinearRays(mixtures, RayWeights(device, weights, gains))
            else:  # a ray that one channel lacks still counts in the others
                gains = problem.gain_variances(problem.image_noise)
                rays = LinearRays(sinogram, RayWeights(device, weights, gains), basis)
            fit_type = LocalFit if suits_local_fit(problem) else WeightedFit
            self.fit = fit_type(problem.system, rays, certainty, _DAMPING, problem.aperture_projector)
        self._to_channels = device.asarray(self.basis.T * problem.image_noise[:, None])

    def to_channels(self, image: Array) -> Array:
        """In 1/cm."""
        return mixed(self._to_channels, image)


def _searched_mixtures(basis: np.ndarray, kept: int) -> np.ndarray:
    """Orthonormal mixtures beside the first `kept`: all, or of very many channels those that vary slowly."""
    from scipy.linalg import orth

    channels = len(basis)
    if channels <= MAX_PLANES:
        return basis[kept:]
    groups = (
        np.arange(channels) * _SEARCHED_GROUPS // channels == np.arange(_SEARCHED_GROUPS)[:, None]
    ) * 1.0
    return orth((groups - groups @ basis[:kept].T @ basis[:kept]).T, 1e-6).T


def _coarse_remainder(
    problem: Problem, rest: np.ndarray, sinogram: Array, weights: Array, certainty: Array
) -> np.ndarray:
    """The FBP of those mixtures on pixels twice as wide, with even noise, on the host."""
    device, grid = problem.device, problem.system.grid
    if min(grid.rows, grid.columns) < 2 * _FEWEST_BLOCKS:
        return np.zeros((len(rest), 1, 1))
    rays = mixed(device.asarray(rest), sinogram)
    if (
        gains := problem.gain_variances(problem.image_noise, rest)
    ) is not None:  # rings would pass for objects
        rays -= RayWeights(device, weights.mean(axis=0, keepdims=True), gains).offsets(rays)
    rows, columns = grid.rows // 2, grid.columns // 2
    coarse = problem.system.on_grid(replace(grid, rows=rows, columns=columns, pixel_mm=2 * grid.pixel_mm))
    return to_numpy(coarse.fbp(rays, "hann") * certainty[..., : 2 * rows : 2, : 2 * columns : 2] ** 0.5)


def local_components(remainder: np.ndarray) -> np.ndarray:
    """Orthonormal mixtures of these planes of noise in which something stands out at one place.

    A small object with a K-edge of its own is too weak for the principal components of a whole scan.
    """
    from scipy.ndimage import gaussian_filter
    from scipy.special import chdtri

    planes, axes = len(remainder), tuple(range(1, remainder.ndim))
    columns = [np.empty((planes, 0))]
    while min(remainder.shape[-2:]) >= _FEWEST_BLOCKS:
        for width in _BLOB_WIDTHS:
            blobs = gaussian_filter(remainder, width, axes=axes, mode="constant").reshape(planes, -1)
            spread = 1.4826 * np.median(np.abs(blobs[:, :: blobs.shape[1] // 4096 + 1]))
            columns.append(blobs / max(spread, _LEAST_SPREAD / 1.5 ** len(columns)))
        remainder = _halved(remainder)
    scores = np.concatenate(columns, axis=1, dtype=np.float64)
    found = np.empty((0, planes))
    while scores.size and len(found) < planes:
        squares = (scores**2).sum(axis=0)
        if squares.max() < chdtri(planes - len(found), _FALSE_ALARMS / len(squares)):
            break
        direction = scores[:, squares.argmax()] / squares.max() ** 0.5
        scores -= np.outer(direction, direction @ scores)
        found = np.vstack([found, direction])
    return found


def _halved(planes: Array) -> Array:
    """Means over pairs along each axis of space that has any."""
    for axis, length in enumerate(planes.shape[1:], start=1):
        if length > 1:
            first, second = ((slice(None),) * axis + (slice(start, length // 2 * 2, 2),) for start in (0, 1))
            planes = 0.5 * (planes[first] + planes[second])
    return planes
