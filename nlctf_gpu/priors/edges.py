"""A weight for TV that adapts to what an image looks like around each pixel."""

from typing import NamedTuple

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array

_TILE_ROWS, _TILE_COLUMNS, _REACH = 32, 64, 4  # as in edge_weights.cu


class AdaptiveTv(NamedTuple):
    """The weight falls from `flat` to `sharp` where the slope passes `edge`, all in units of the noise.

    Edges that are sharper than the pixels make a fit ring. So the weight gains `ringing` times the ripple
    beyond what is usual: `ripple_of_edge` times the slope, and `ripple_of_noise` times the noise.
    """

    flat: float
    sharp: float
    edge: float
    ringing: float = 0.3
    ripple_of_edge: float = 0.12
    ripple_of_noise: float = 0.8


def weights_kernel(axes: int) -> Kernel:
    tile = 4 * 2 * (2 * _TILE_ROWS + 2 * _REACH) * (_TILE_COLUMNS + 2 * _REACH)
    return Kernel("edge_weights", (("AXES", axes),), (tile,), on_chip=1, threads=256)


@timed("tv")
def edge_weights(
    device: Device, guide: Array, noise: Array, tv: AdaptiveTv, slice_ratio: float = 1.0
) -> Array:
    """`guide` is (channel, [slice,] row, column). `noise` and the weights have the shape of one channel.

    `slice_ratio` is the spacing of the pixels over that of the slices.
    """
    slices, rows, columns = (1, *guide.shape[1:])[-3:]
    weights = device.xp.empty(guide.shape[1:], np.float32)
    device.launch(
        weights_kernel(guide.ndim - 1),
        slices * -(-rows // _TILE_ROWS) * -(-columns // _TILE_COLUMNS),
        image=device.asarray(guide),
        noise=noise,
        channels=len(guide),
        slices=slices,
        rows=rows,
        columns=columns,
        slice_ratio=slice_ratio,
        weights=weights,
        **tv._asdict(),
    )
    return weights
