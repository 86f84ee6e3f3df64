"""From the samples that a fit finds to the means over pixels, which differ at sharp edges.

projection/aperture.py undoes only part of the projector's blur. To match an edge that is sharper than the
rest, the samples on both sides overshoot it: tissue beside bone gets a dark halo.
"""

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array

_NEIGHBOURS_SHARE = 0.1  # in a pixel's mean of a linear interpolation: 1/8 along an axis, less across


def overshoot_kernel(axes: int) -> Kernel:
    return Kernel("level_overshoot", (("AXES", axes),), threads=256)


@timed("tv")
def level_overshoot(device: Device, image: Array, across_slices: bool = True) -> Array:
    """`image` is (plane, [slice,] row, column). An edge that does not overshoot in the first stays."""
    slices, rows, columns = (1, *image.shape[1:])[-3:]
    levelled = device.xp.empty(image.shape, np.float32)
    sizes = {"channels": len(image), "slices": slices, "rows": rows, "columns": columns}
    kernel = overshoot_kernel(image.ndim - 1 if across_slices else 2)
    device.launch(
        kernel, slices * rows, image=device.asarray(image), **sizes, most=_NEIGHBOURS_SHARE, levelled=levelled
    )
    return levelled
