"""Standard errors from a half difference. That is one draw of the noise, so each figure pools many places."""

import numpy as np

from ..devices import placed_like
from ..support.arrays import Array, to_numpy

_WINDOW = 4.0  # pixels
_CLASSES, _CLASS_RATIO = 6, 4.0  # of voxels, by the slope of the image
_SHIFT = 0.3  # of a region's radius: it stays within a vial whose inner 70% it covers
_FAINTEST_MIXTURE = 0.01  # of the strongest one's variance


def pooled_spread(images: Array, half_difference: Array) -> np.ndarray:
    """Each voxel's standard error: the RMS of the half difference nearby, where the image is as steep.

    A prior leaves far more noise on an edge than beside it, so a plain window would mix the two. Each
    slice stands alone, so the figure does not depend on how a volume is divided.
    """
    images, half_difference = to_numpy(images), to_numpy(half_difference)
    spread = np.empty(images.shape, np.float32)
    for index in np.ndindex(images.shape[:-2]):
        spread[index] = _pooled_in_plane(images[index], half_difference[index].astype(np.float64) ** 2) ** 0.5
    return spread


def _pooled_in_plane(image: np.ndarray, squares: np.ndarray) -> np.ndarray:
    from scipy.ndimage import correlate1d, gaussian_filter

    slope = np.hypot(*(correlate1d(image, [-1, 0, 1], axis, np.float64) for axis in (0, 1)))
    share = np.maximum(slope / (slope.max() or 1.0), _CLASS_RATIO ** (1 - _CLASSES))
    flatness = -np.log(share) / np.log(_CLASS_RATIO)
    total, weight = np.zeros((2, *image.shape))
    for level in range(_CLASSES):
        member = np.maximum(1 - np.abs(flatness - level), 0)
        if member.any():
            total += member * gaussian_filter(member * squares, _WINDOW)
            weight += member * gaussian_filter(member, _WINDOW)
    return total / weight


def errors_of_means(half_difference: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The standard error of each channel's mean over `mask`, from (channel, [slice,] row, column).

    Voxels share their noise, so their spreads cannot give it. The half difference's own mean over the region
    can, but is a single draw. So the region is also shifted a little in its slices, and each independent
    mixture of the channels counts as a draw of its own.
    """
    means = _shifted_means(half_difference, mask)
    shifts = np.hypot(*np.ix_(*(np.fft.fftfreq(side, 1 / side) for side in mask.shape[-2:])))
    radius = (mask.sum(axis=(-2, -1)).max() / np.pi) ** 0.5
    nearby = np.exp(-0.5 * (shifts.ravel() / (_SHIFT * radius)) ** 2)
    typical = np.sqrt((means**2).mean(axis=1))  # over the whole image
    if not typical.any():
        return typical
    means /= np.where(typical > 0, typical, 1.0)[:, None]
    variances, mixtures = np.linalg.eigh(means @ means.T / means.shape[1])
    kept = variances > _FAINTEST_MIXTURE * variances[-1]
    draws = (mixtures[:, kept] / np.sqrt(variances[kept])).T @ means
    return typical * np.sqrt(np.average((draws**2).mean(axis=0), weights=nearby))


def _shifted_means(planes: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """(channel, shift): the means over the mask at every shift along rows and columns, around the borders."""
    shape = mask.shape[-2:]
    spectrum = sum(
        np.fft.rfft2(planes[:, *index].astype(np.float64)) * np.fft.rfft2(mask[index]).conj()
        for index in np.ndindex(mask.shape[:-2])
        if mask[index].any()
    )
    return np.fft.irfft2(spectrum, shape).reshape(len(planes), -1) / mask.sum()


def check_arrays_from(images: Array, half_difference: Array) -> dict[str, Array]:
    """Both fields of a result or of maps, where the images are."""
    arrays = {"spread": pooled_spread(images, half_difference), "half_difference": half_difference}
    return {name: placed_like(images, array) for name, array in arrays.items()}
