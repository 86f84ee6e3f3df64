"""Small filters along one axis of a device array, with zeros beyond its ends unless said otherwise."""

import math

import numpy as np

from ..datatypes.coverage import widening
from ..devices.base import Device
from ..support.arrays import Array


def widening_taps(reach: float) -> np.ndarray:
    """The weights of `widened`, by distance."""
    if not (margin := widening(reach)):
        return np.ones(1)
    # A triangle is exact for a whole reach. Between two, their mixture has the right variance.
    share = (reach**2 - margin**2) / (2 * margin + 1)
    narrow, wide = (np.maximum(whole - np.arange(margin + 1), 0) / whole**2 for whole in (margin, margin + 1))
    return narrow + share * (wide - narrow)


def widened(values: Array, reach: float, axis: int) -> Array:
    """Smoothed so that linear interpolation then acts as a triangle that reaches `reach` samples each way.

    A wide pixel meets many rays, and interpolation alone would sample just two of them.
    """
    if not widening(reach):
        return values
    taps = widening_taps(reach).tolist()
    smooth = values * taps[0]
    for shift, tap in enumerate(taps[1 : values.shape[axis]], start=1):
        early, late = _along(axis, slice(-shift)), _along(axis, slice(shift, None))
        smooth[late] += tap * values[early]
        smooth[early] += tap * values[late]
    return smooth


def framed(device: Device, values: Array, margins: tuple[int, ...]) -> Array:
    """With so many zeros at both ends of each of the last axes."""
    if not any(margins):
        return values
    sides = list(zip(margins, values.shape[-len(margins) :], strict=True))
    shape = (*values.shape[: -len(margins)], *(side + 2 * margin for margin, side in sides))
    result = device.xp.zeros(shape, np.float32)
    result[(..., *(slice(margin, margin + side) for margin, side in sides))] = values
    return result


def sheared(device: Device, lines: Array, starts: np.ndarray, length: int, *, extends: bool = False) -> Array:
    """`lines[:, i]` at `starts[i] + range(length)` along the last axis, by cubic convolution.

    Its transpose is the same with `-starts`. With `extends`, the values at the ends go on.
    """
    margin = math.ceil(np.abs(starts).max()) + max(length - lines.shape[-1], 0) + 2
    result = device.xp.zeros((*lines.shape[:-1], length), np.float32)
    padded = device.xp.zeros((len(lines), *lines.shape[2:-1], lines.shape[-1] + 2 * margin), np.float32)
    for i, start in enumerate(starts.tolist()):
        padded[..., margin:-margin] = lines[:, i]
        if extends:
            padded[..., :margin], padded[..., -margin:] = lines[:, i, ..., :1], lines[:, i, ..., -1:]
        for first in range(math.floor(start) - 1, math.floor(start) + 3):
            result[:, i] += _cubic(abs(first - start)) * padded[..., margin + first : margin + first + length]
    return result


def _cubic(distance: float) -> float:
    """Keys's kernel, which is exact for parabolas."""
    if distance <= 1:
        return 1 + distance**2 * (1.5 * distance - 2.5)
    return -0.5 * (distance - 1) * (distance - 2) ** 2


def _along(axis: int, part: slice) -> tuple[object, ...]:
    """An index of one axis, which counts from the end."""
    return (..., part, *[slice(None)] * (-1 - axis))
