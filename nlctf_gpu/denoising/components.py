"""The mixtures of channels in which the images show something beside their noise."""

from dataclasses import dataclass

import numpy as np

from ..methods.components import local_components
from ..support.arguments import MAX_PLANES
from .blocks import constant_areas
from .noise import Noise

_SEARCHED_VALUES = 2**22  # at once
_PLAIN_TO_SEE = 4.0  # times the variance of the noise


@dataclass(frozen=True)
class Components:
    """Mixtures of the channels less their `mean`, the strongest first, with independent unit noise."""

    mean: np.ndarray  # (channel, 1, 1, 1)
    limits: np.ndarray  # (2, channel, 1, 1, 1): the least and greatest values outside constant areas
    mixing: np.ndarray  # (component, channel)
    unmixing: np.ndarray  # (channel, component)
    noiseless: np.ndarray  # (channel, channel): picks the part of the channels that has no noise
    spectra: np.ndarray  # (component, ring)

    def of(self, channels: np.ndarray) -> np.ndarray:
        """Both are (plane, slice, row, column). A padding such as -32768 would bleed, so it is clipped."""
        return np.tensordot(self.mixing, channels.clip(*self.limits) - self.mean, 1)

    def to_channels(self, components: np.ndarray, given: np.ndarray) -> np.ndarray:
        channels = np.tensordot(self.unmixing, components, 1) + self.mean
        if self.noiseless.any():
            channels += np.tensordot(self.noiseless, given - self.mean, 1)
        return channels


def find_components(volume: np.ndarray, noise: Noise) -> Components:
    """The principal components that are plain to see, and any other mixture that stands out at one place."""
    mean, covariance, limits = _statistics(volume)
    whitening, channels = noise.whitening, len(mean)
    variances, vectors = np.linalg.eigh(whitening @ covariance @ whitening.T)
    strong = int((variances > _PLAIN_TO_SEE * np.mean(noise.levels**2)).sum())
    basis, rest = np.split(vectors.T[::-1], [max(strong, 1)])
    depth = max(_SEARCHED_VALUES // volume[0].size, 1)
    for first in range(0, len(volume), depth):
        if not len(rest) or len(basis) >= MAX_PLANES:
            break
        slab = range(first, min(first + depth, len(volume)))
        if len(found := local_components(_remainder(volume, slab, noise, rest @ whitening, mean))):
            basis = np.concatenate([basis, found @ rest])
            rest = np.linalg.svd(found)[2][len(found) :] @ rest
    basis, colouring = basis[:MAX_PLANES], noise.covariance @ whitening.T
    noiseless = (np.eye(channels) - colouring @ whitening) * (len(whitening) < channels)
    matrices = (
        mean.reshape(-1, 1, 1, 1),
        limits.reshape(2, -1, 1, 1, 1),
        basis @ whitening,
        colouring @ basis.T,
        noiseless,
        noise.spectra(basis),
    )
    return Components(*(matrix.astype(np.float32) for matrix in matrices))


def _statistics(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Outside constant areas: the channels' mean and covariance on pixels twice as wide, and their limits."""
    channels = volume.shape[1]
    total, products, count = np.zeros(channels), np.zeros((channels, channels)), 0
    least, most = np.full(channels, np.inf), np.full(channels, -np.inf)
    for image in volume:
        varies = ~constant_areas(image)
        least = np.minimum(least, image.min(axis=(1, 2), where=varies, initial=np.inf))
        most = np.maximum(most, image.max(axis=(1, 2), where=varies, initial=-np.inf))
        pixels = _binned(image)[:, _binned(varies) == 1].astype(np.float64)
        total += pixels.sum(axis=1)
        products += pixels @ pixels.T
        count += pixels.shape[1]
    return total / count, products / count - np.outer(total, total) / count**2, np.stack([least, most])


def _remainder(
    volume: np.ndarray, slab: range, noise: Noise, mixing: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """(mixture, slice, row, column) on pixels twice as wide, with even noise."""
    planes = []
    for index in slab:
        image = volume[index]
        level = noise.level((slice(index, index + 1), *(slice(0, side) for side in image.shape[1:])))
        even = (image - mean.astype(np.float32)[:, None, None]) * ~constant_areas(image) / level
        planes.append(np.tensordot(mixing.astype(np.float32), _binned(even), 1))
    return np.stack(planes, axis=1)


def _binned(image: np.ndarray) -> np.ndarray:
    rows, columns = (side // 2 * 2 for side in image.shape[-2:])
    pairs = np.add(image[..., 0:rows:2, :columns], image[..., 1:rows:2, :columns], dtype=np.float32)
    return (pairs[..., ::2] + pairs[..., 1::2]) / 4
