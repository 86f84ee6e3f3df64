"""Overlapping tiles that fit a given memory, and weights that fade from each into the next."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..errors import DeviceError
from ..support.wording import size_text

# Along (slice, row, column). The outer half of a halo is dropped, and neighbours fade over the rest.
_HALOS = (6, 16, 16)
_MOST_VOXELS = 2**23  # more would save little, and this keeps the tiles the same on most machines
_BYTES_A_VOXEL, _BYTES_A_COMPONENT, _BYTES_A_CHANNEL = 100, 55, 20


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]  # (slice, row, column) of the whole
    counts: tuple[int, ...]

    @property
    def tile_shape(self) -> tuple[int, ...]:
        axes = zip(self.shape, self.counts, _HALOS, strict=True)
        return tuple(-(-(length + 2 * halo * (count - 1)) // count) for length, count, halo in axes)

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """Each tile's box, and its weights. At every voxel, they sum to 1."""
        for spans in product(*map(_spans, self.shape, self.counts, self.tile_shape, _HALOS)):
            box, (through, down, across) = zip(*spans, strict=True)
            yield box, through[:, None, None] * down[:, None] * across


def _spans(length: int, count: int, side: int, halo: int) -> list[tuple[slice, np.ndarray]]:
    rise = np.clip((np.arange(side) + 0.5) / halo - 0.5, 0, 1).astype(np.float32)
    spans, total = [], np.zeros(length, np.float32)
    for start in np.linspace(0, length - side, count).round().astype(int).tolist():
        weights = np.where(start > 0, rise, 1) * np.where(start + side < length, rise[::-1], 1)
        spans.append((slice(start, start + side), weights))
        total[start : start + side] += weights
    return [(span, weights / total[span]) for span, weights in spans]


def plan_tiles(shape: tuple[int, ...], components: int, channels: int, budget_bytes: int) -> Tiling:
    """Cut the axis that is longest in halos, until a tile fits."""
    bytes_a_voxel = _BYTES_A_VOXEL + _BYTES_A_COMPONENT * components + _BYTES_A_CHANNEL * channels
    tiling = Tiling(shape, (1, 1, 1))
    while (voxels := math.prod(tiling.tile_shape)) > min(budget_bytes // bytes_a_voxel, _MOST_VOXELS):
        in_halos = np.divide(tiling.tile_shape, _HALOS)
        if in_halos.max() <= 4:  # a smaller tile would be more halo than core
            raise DeviceError(
                f"the smallest tile needs {size_text(voxels * bytes_a_voxel)}, and {size_text(budget_bytes)} "
                f"may be used: raise memory (--memory), or use fewer channels"
            )
        tiling = Tiling(
            shape, tuple(n + (axis == int(in_halos.argmax())) for axis, n in enumerate(tiling.counts))
        )
    return tiling
