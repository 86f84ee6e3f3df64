"""Matching that may mirror and transpose a patch, which gives a curved edge eight times the candidates."""

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array
from .cubes import CubeLayout, candidate_bytes

POSITION_BITS = 28  # as in turns.h
_ORDERS = 5  # of the cosines that describe a patch; finer detail of a guide is mostly noise
_PACK = 16  # the most lanes


def _orders(patch: int) -> int:
    return min(_ORDERS, 2 * patch - 1)


def term_count(patch: int, guides: int) -> int:
    return _orders(patch) * (_orders(patch) + 1) // 2 + guides - 1


def describe_kernel(patch: int, guides: int) -> Kernel:
    constants = (("PATCH", patch), ("ORDERS", _orders(patch)), ("GUIDES", guides))
    return Kernel("describe_patches", constants, threads=256)


def turned_kernel(layout: CubeLayout, guides: int) -> Kernel:
    constants = (
        *describe_kernel(layout.patch, guides).constants,
        ("MEMBERS", layout.members),
        ("WINDOW", layout.window),
    )
    regions = (4 * term_count(layout.patch, guides), candidate_bytes(layout))
    return Kernel("match_turned", constants, regions, on_chip=2, threads=256)


def _cosines(patch: int) -> np.ndarray:
    """The first rows of the orthonormal DCT, and zeros for orders that the patch is too small to hold."""
    order = np.arange(_orders(patch))[:, None]
    waves = np.cos(np.pi * order * (np.arange(patch) + 0.5) / patch)
    return waves * (order < patch) * np.sqrt(np.where(order, 2, 1) / patch)


def describe_patches(device: Device, guide: Array, patch: int) -> Array:
    """(row, term, column). Columns beyond the last patch are padding."""
    channels, rows, columns = guide.shape
    stride = (columns // _PACK + 2 | 1) * _PACK  # odd, to spread the terms over the cache
    padded = device.xp.zeros((channels, rows, stride + patch), np.float32)
    padded[:, :, :columns] = guide
    descriptors = device.xp.empty((rows - patch + 1, term_count(patch, channels), stride), np.float32)
    device.launch(
        describe_kernel(patch, channels),
        len(descriptors),
        image=padded,
        rows=rows,
        stride=stride,
        cosines=device.asarray(_cosines(patch)),
        descriptors=descriptors,
    )
    return descriptors


def nearest_turned(
    device: Device, descriptors: Array, shape: tuple[int, ...], layout: CubeLayout, references: Array
) -> Array:
    """`shape` is that of the guide which the descriptors are of."""
    guides, rows, columns = shape
    matches = device.xp.empty((len(references), layout.members), np.int32)
    device.launch(
        turned_kernel(layout, guides),
        len(references),
        descriptors=descriptors,
        rows=rows,
        columns=columns,
        stride=descriptors.shape[-1],
        references=references,
        matches=matches,
    )
    return matches


@timed("matching")
def match_turned(device: Device, guide: Array, layout: CubeLayout, references: Array) -> Array:
    """(reference, member) matches, nearest first, each with its turn above `POSITION_BITS`.

    Patches are compared by the low cosines of the guide's first channel, and the means of its others.
    """
    descriptors = describe_patches(device, guide, layout.patch)
    return nearest_turned(device, descriptors, guide.shape, layout, references)
