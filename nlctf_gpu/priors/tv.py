"""Total variation denoising: by channel, joint, or total nuclear variation.

Images are (channel, row, column), or (channel, slice, row, column).
"""

import math
from enum import IntEnum

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array

_MARGIN = 16  # as in dual_field.h


class Coupling(IntEnum):
    """The norm of a pixel's (channel, axis) Jacobian."""

    SEPARATE = 0  # the sum of its rows' lengths
    JOINT = 1  # Frobenius
    NUCLEAR = 2  # the sum of its singular values


def step_kernel(axes: int, coupling: Coupling) -> Kernel:
    return Kernel("tv_step", (("AXES", axes), ("COUPLING", int(coupling))), threads=256)


def image_kernel(axes: int) -> Kernel:
    return Kernel("tv_image", (("AXES", axes),), threads=256)


def zero_dual(device: Device, shape: tuple[int, ...]) -> Array:
    """The dual field from which `denoise_tv` starts on images of this shape."""
    channels, *sides, columns = shape
    stride = (math.ceil(columns / _MARGIN) + 2) * _MARGIN
    return device.xp.zeros((len(shape) - 1, channels, *(side + 2 for side in sides), stride), np.float32)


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
    slice_ratio: float = 1.0,
) -> Array:
    """Approach the minimiser of |u - image|^2 / 2 + sum(weight * |grad u|).

    `weight` is a number, or has the shape of one channel. `dual` is updated in place, and makes the next call
    start warm. `slice_ratio` is the spacing of the pixels over that of the slices.
    """
    xp, axes = device.xp, image.ndim - 1
    slices, rows, columns = (1, *image.shape[1:])[-3:]
    if np.ndim(weight) == 0:
        weight = xp.full(image.shape[1:], weight, np.float32)
    shared = {
        "noisy": device.asarray(image),
        "channels": len(image),
        "slices": slices,
        "rows": rows,
        "columns": columns,
        "stride": dual.shape[-1],
        "slice_ratio": slice_ratio,
        "lowest": 0.0 if non_negative else -3e38,
    }
    kernel, radii = step_kernel(axes, coupling), device.asarray(weight)
    fields = _fields_in_turn(device, dual, steps)
    for step in range(steps):
        device.launch(
            kernel,
            slices * rows,
            radii=radii,
            momentum=max(step - 1, 0) / (step + 2),
            before=fields[step - 1 if step > 1 else step],
            dual=fields[step],
            next=fields[step + 1],
            **shared,
        )
    denoised = xp.empty(image.shape, np.float32)
    device.launch(image_kernel(axes), slices * rows, dual=dual, image=denoised, **shared)
    return denoised


def _fields_in_turn(device: Device, dual: Array, steps: int) -> list[Array]:
    """Where the field is before each step, and after the last: in `dual` at both ends.

    A step writes over neither of the two fields before it, but the second does not read the first.
    """
    spare = device.xp.zeros((2, *dual.shape), np.float32)
    ring = [dual, spare[0], spare[1]]
    fields = [ring[(step - steps) % 3] for step in range(steps + 1)]
    if steps % 3 == 1:
        fields[0][...] = dual
    else:
        fields[0] = dual
    return fields
