"""Total variation denoising: by channel, joint, or total nuclear variation."""

import math
from enum import IntEnum

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array

TV_KERNEL = Kernel("tv_step", threads=256)
_MARGIN = 16  # as in tv_step.cu


class Coupling(IntEnum):
    """The norm of a pixel's (channel, 2) Jacobian."""

    SEPARATE = 0  # the sum of its rows' lengths
    JOINT = 1  # Frobenius
    NUCLEAR = 2  # the sum of its singular values


def zero_dual(device: Device, shape: tuple[int, ...]) -> Array:
    """The dual field from which `denoise_tv` starts on images of this shape."""
    channels, rows, columns = shape
    stride = (math.ceil(columns / _MARGIN) + 2) * _MARGIN
    return device.xp.zeros((2, channels, rows + 2, stride), np.float32)


@timed("tv")
def denoise_tv(
    device: Device,
    image: Array,
    weight: float | Array,
    dual: Array,
    *,
    coupling: Coupling,
    steps: int,
    non_negative: bool = False,
) -> Array:
    """Approach the minimiser of |u - image|^2 / 2 + sum(weight * |grad u|).

    `weight` is a number or one plane. `dual` is updated in place, and makes the next call start warm.
    """
    xp = device.xp
    channels, rows, columns = image.shape
    inside = (..., slice(1, rows + 1), slice(_MARGIN, _MARGIN + columns))
    noisy, radii = xp.zeros(dual.shape[1:], np.float32), xp.zeros(dual.shape[2:], np.float32)
    noisy[inside] = image
    radii[inside] = weight
    ahead, next_ahead = dual.copy(), xp.zeros_like(dual)
    for step in range(steps):
        device.launch(
            TV_KERNEL,
            rows,
            noisy=noisy,
            radii=radii,
            channels=channels,
            rows=rows,
            columns=columns,
            stride=dual.shape[-1],
            coupling=int(coupling),
            lowest=0.0 if non_negative else -3e38,
            momentum=step / (step + 3),
            ahead=ahead,
            dual=dual,
            next_ahead=next_ahead,
        )
        ahead, next_ahead = next_ahead, ahead
    across, down = dual[0], dual[1]
    denoised = image + across[inside]
    denoised -= across[:, 1 : rows + 1, _MARGIN - 1 : _MARGIN - 1 + columns]
    denoised += down[inside]
    denoised -= down[:, :rows, _MARGIN : _MARGIN + columns]
    return xp.maximum(denoised, 0.0, out=denoised) if non_negative else denoised
