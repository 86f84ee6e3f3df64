"""The principal components that a slice is reconstructed in, and its data term in them."""

import numpy as np

from ..support.arrays import Array, to_numpy
from .base import Problem
from .rays import LinearRays, RayWeights, mixed
from .weighted_fit import WeightedFit

_DAMPING = 2.0  # of `WeightedFit`
_FALSE_ALARMS = 0.01  # the chance that noise alone adds a component, which only costs time
_BLOB_WIDTHS = (0.9, 1.3)  # the sigmas of two Gaussians for each octave of sizes
# Half of what the assumed noise gives. In a scan without noise, rounding would otherwise stand out.
_LEAST_SPREAD = 0.04
_FEWEST_BLOCKS = 8  # a side, for a sound estimate of their noise


class ComponentSpace:
    """The rows of `basis` are orthonormal mixtures of the channels, each divided by its noise."""

    def __init__(self, problem: Problem, components: int) -> None:
        device, statistics = problem.device, problem.statistics
        noise = problem.by_channel(problem.image_noise)
        with device.stage("data"):
            sinogram = problem.sinogram / noise
            # One plane of weights serves all components: that of the channels' mean variance.
            variances = 1.0 / (statistics.noise.weights(device, problem.sinogram) * noise**2)
            weights = 1.0 / variances.mean(axis=0, keepdims=True)
            if problem.valid is not None:
                is_shared = bool((problem.valid == problem.valid[:1]).all())
                weights = weights * (problem.valid[:1] if is_shared else problem.valid)
            certainty = WeightedFit.certainty_of(problem.system, weights.mean(axis=0, keepdims=True))
            image = problem.system.fbp(sinogram, "hann")

            self.basis = statistics.basis[: components or statistics.components]
            if not components and len(rest := statistics.basis[len(self.basis) :]):
                if problem.gain_spreads is None:
                    remainder = mixed(device.asarray(rest), image)
                else:  # rings would pass for objects
                    rays = mixed(device.asarray(rest), sinogram)
                    rays -= RayWeights(
                        device,
                        weights.mean(axis=0, keepdims=True),
                        problem.gain_variances(problem.image_noise, rest),
                    ).offsets(rays)
                    remainder = problem.system.fbp(rays, "hann")
                remainder *= certainty**0.5
                self.basis = np.concatenate(
                    [self.basis, local_components(to_numpy(_halved(remainder))) @ rest]
                )
            basis = device.asarray(self.basis)
            self.first_image = mixed(basis, image)
            if len(weights) == 1:
                gains = problem.gain_variances(problem.image_noise, self.basis)
                rays = LinearRays(mixed(basis, sinogram), RayWeights(device, weights, gains))
            else:  # a ray that one channel lacks still counts in the others
                gains = problem.gain_variances(problem.image_noise)
                rays = LinearRays(sinogram, RayWeights(device, weights, gains), basis)
            self.fit = WeightedFit(problem.system, rays, certainty, _DAMPING)
        self._to_channels = device.asarray(self.basis.T * problem.image_noise[:, None])

    def to_channels(self, image: Array) -> Array:
        """In 1/cm."""
        return mixed(self._to_channels, image)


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
