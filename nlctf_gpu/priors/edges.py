"""TV with a weight that adapts to what an image looks like around each pixel."""

from typing import NamedTuple

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array
from .tv import Coupling, denoise_tv

_TILE_ROWS, _TILE_COLUMNS, _REACH = 32, 64, 4  # as in edge_weights.cu
# The steps set how far TV reaches. A slice needs more against the mottle of sparse views. In a volume,
# as many would wear thin walls down to specks.
_SLICE_STEPS, _VOLUME_STEPS = 14, 12
_ACROSS_SLICES = 0.5  # of the weight, which does not let go at an edge in that direction


class AdaptiveTv(NamedTuple):
    """The weight falls from `flat` to `sharp` where the slope passes `edge`, all in units of the noise.

    Edges that are sharper than the pixels make a fit ring. So the weight gains `ringing` times the ripple
    beyond what is usual: `ripple_of_edge` times the slope, and `ripple_of_noise` times the noise.
    """

    flat: float
    sharp: float
    edge: float
    ringing: float = 0.0
    ripple_of_edge: float = 0.12
    ripple_of_noise: float = 0.8

    def times(self, level: float) -> "AdaptiveTv":
        """The same, for `level` times the noise."""
        scaled = {name: level * getattr(self, name) for name in ("flat", "sharp", "edge", "ripple_of_noise")}
        return self._replace(**scaled)


def weights_kernel(axes: int) -> Kernel:
    tile = 4 * 2 * (2 * _TILE_ROWS + 2 * _REACH) * (_TILE_COLUMNS + 2 * _REACH)
    return Kernel("edge_weights", (("AXES", axes),), (tile,), on_chip=1, threads=256)


@timed("tv")
def edge_weights(device: Device, guide: Array, noise: Array, tv: AdaptiveTv) -> Array:
    """`guide` is (channel, [slice,] row, column). `noise` and the weights have the shape of one channel."""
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
        weights=weights,
        **tv._asdict(),
    )
    return weights


def adaptive_tv(
    device: Device, image: Array, guide: Array, noise: Array, tv: AdaptiveTv, dual: Array, slice_ratio: float
) -> Array:
    """Joint TV that lets go where `guide` has edges, and holds on where they ring.

    `slice_ratio` is the spacing of the pixels over that of the slices.
    """
    weights, across = edge_weights(device, guide, noise, tv), _ACROSS_SLICES * slice_ratio
    steps = _VOLUME_STEPS if image.ndim > 3 else _SLICE_STEPS
    return denoise_tv(device, image, weights, dual, coupling=Coupling.JOINT, steps=steps, slice_ratio=across)
