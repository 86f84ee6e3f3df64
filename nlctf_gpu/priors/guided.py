"""Linear fits to a guide in Gaussian windows within each slice, after He, Sun and Tang (2013)."""

import math

import numpy as np

from ..devices.base import Device, timed
from ..support.arrays import Array

_DETAIL_WIDTH = 4.0  # pixels: the prior flattens what is about as wide as a patch
_MOTTLE, _PLAIN_TO_SEE = 0.085, 1.0  # sigmas: the RMS in a window, below and above which detail gains little
_LOSS_OVER_REMOVED = 1.4  # the data pushes back on only part of what the image lacks
_MOST_GAIN = 1.5  # times the detail
_DETAIL_SLICES = 2.0


class Windows:
    """Gaussians with a sigma of `width` pixels, and about that far apart."""

    def __init__(self, device: Device, shape: tuple[int, ...], width: float) -> None:
        down, across = (_gaussians(side, width, math.ceil(width)) for side in shape[-2:])
        self._gathers = device.asarray(_averaging(down)), device.asarray(_averaging(across).T)
        self._spreads = device.asarray(_averaging(down.T)), device.asarray(_averaging(across.T).T)

    def means(self, planes: Array) -> Array:
        """A value for each window."""
        return self._gathers[0] @ (planes @ self._gathers[1])

    def spread(self, values: Array) -> Array:
        """For each pixel, the mean over the windows that cover it."""
        return (self._spreads[0] @ values) @ self._spreads[1]


def _gaussians(length: int, width: float, step: int) -> np.ndarray:
    """(window, sample), placed symmetrically."""
    centres = np.linspace(0, length - 1, math.ceil((length - 1) / step) + 1)
    distances = np.abs(np.arange(length) - centres[:, None]) / width
    return np.exp(-(np.minimum(distances, 5.0) ** 2) / 2) * (distances < 4)


def _averaging(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)


def _variance(device: Device, squares: Array, mean: Array) -> Array:
    return device.xp.maximum(squares - mean * mean, 1e-6 * squares)  # float32 resolves no less


def guided_filter(device: Device, image: Array, guide: Array, width: float, noise: float) -> Array:
    """`image` as a linear function of `guide` around each pixel: smooth, but for the guide's edges.

    `width` is the window's sigma in pixels. Detail of the guide that is below `noise` is not copied.
    """
    windows = Windows(device, image.shape, width)
    mean_guide, mean_image, squares, products = map(
        windows.means, (guide, image, guide * guide, guide * image)
    )
    slope = (products - mean_guide * mean_image) / (_variance(device, squares, mean_guide) + noise**2)
    return windows.spread(slope) * guide + windows.spread(mean_image - slope * mean_guide)


@timed("tv")
def lost_contrast(device: Device, clean: Array, removed: Array, noise: Array) -> Array:
    """The part of what a prior `removed` that follows the faint detail of its `clean` image.

    Added back, that gives the detail its contrast without the noise around it, and leaves mottle faint.
    Both images are (plane, [slice,] row, column), and `noise` has the shape of one plane.
    """
    xp, windows = device.xp, Windows(device, clean.shape, _DETAIL_WIDTH)
    means = windows.means(clean)
    detail = _variance(device, windows.means(clean * clean), means).sum(axis=0)
    shared = (windows.means(clean * removed) - means * windows.means(removed)).sum(axis=0)
    moments = xp.stack([detail, shared]) / windows.means(noise) ** 2
    if clean.ndim > 3:  # or the contrast would flicker from slice to slice
        through = device.asarray(_averaging(_gaussians(clean.shape[1], _DETAIL_SLICES, 1)))
        moments = (through @ moments.reshape(2, len(through), -1)).reshape(moments.shape)
    detail, shared = moments
    detail = xp.clip(detail, 1e-6, 1e6)
    slope = xp.clip(
        _LOSS_OVER_REMOVED * shared / detail / (1.0 + (_MOTTLE**2 / detail) ** 3), 0.0, _MOST_GAIN
    )
    slope /= 1.0 + (detail / _PLAIN_TO_SEE**2) ** 2
    lost = windows.spread(slope) * clean
    lost -= windows.spread(slope * means)
    return lost
