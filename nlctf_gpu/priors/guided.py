"""The guided filter of He, Sun and Tang (2013), with a Gaussian window within each slice."""

import numpy as np

from ..devices.base import Device
from ..support.arrays import Array


def guided_filter(device: Device, image: Array, guide: Array, width: float, noise: float) -> Array:
    """`image` as a linear function of `guide` around each pixel: smooth, but for the guide's edges.

    `width` is the window's sigma in pixels. Detail of the guide that is below `noise` is not copied.
    """
    from scipy.fft import next_fast_len

    xp, (rows, columns) = device.xp, image.shape[-2:]
    shape = tuple(next_fast_len(side + int(4 * width) + 1, real=True) for side in (rows, columns))
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    window = device.asarray(np.exp(-2 * (np.pi * width * frequency) ** 2))

    def sums(*planes: Array) -> Array:
        return device.irfftn(device.rfftn(xp.stack(planes), shape) * window, shape)[..., :rows, :columns]

    totals = sums(xp.ones_like(guide), guide, image, guide * guide, guide * image)
    mean_guide, mean_image, squares, products = totals[1:] / totals[0]
    variance = xp.maximum(squares - mean_guide * mean_guide, 1e-5 * squares)  # float32 resolves no less
    slope = (products - mean_guide * mean_image) / (variance + noise**2)
    slopes, offsets = sums(slope, mean_image - slope * mean_guide)
    return (slopes * guide + offsets) / totals[0]
