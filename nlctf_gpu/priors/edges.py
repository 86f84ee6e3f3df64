"""What an image looks like around each pixel, for a TV weight that adapts to it. Each gives one plane."""

import numpy as np

from ..devices.base import Device
from ..support.arrays import Array

_BLUR_REACH = 4  # a binomial blur, with a sigma of 1.4 pixels


def steepness(device: Device, image: Array) -> Array:
    """The local RMS of the gradient, over all channels."""
    return 0.5 * _local_rms(device, image[:, 2:] - image[:, :-2], image[:, :, 2:] - image[:, :, :-2])


def ripple(device: Device, image: Array) -> Array:
    """The local amplitude of a pattern that alternates from pixel to pixel, from fourth differences."""
    down, across = image, image
    for _ in range(4):
        down, across = down[:, 1:] - down[:, :-1], across[:, :, 1:] - across[:, :, :-1]
    return _local_rms(device, down, across) / 16


def _local_rms(device: Device, down: Array, across: Array) -> Array:
    """`down` lacks as many rows at the top as at the bottom, and `across` likewise columns. Both are lost."""
    rows, columns = across.shape[1], down.shape[2]
    energy = device.xp.zeros((rows + 2 * _BLUR_REACH, columns + 2 * _BLUR_REACH), np.float32)
    for part in (down, across):
        top, left = (
            (whole - length) // 2 for whole, length in zip(energy.shape, part.shape[1:], strict=True)
        )
        part *= part
        energy[top : top + part.shape[1], left : left + part.shape[2]] += part.sum(axis=0)
    for _ in range(2 * _BLUR_REACH):
        energy = energy[1:] + energy[:-1]
        energy = energy[:, 1:] + energy[:, :-1]
    return device.xp.sqrt(energy) / 4**_BLUR_REACH
