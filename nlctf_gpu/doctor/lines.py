"""The jobs that check the kernels of a step of ADMM, and of its last touch."""

import numpy as np

from ..devices.base import Device
from ..methods.line_search import Line, feed_back
from ..priors.overshoot import level_overshoot
from ..support.arrays import to_numpy
from .answers import Pair
from .samples import Sizes

_SHAPE = (91, 93)  # more than one chunk, and no whole number of packs


def answer(device: Device, sizes: Sizes) -> Pair:
    """Along a line through its minimum, one step finds it, and leaves no residual."""
    random = np.random.default_rng(11)
    best, direction, target = random.normal(size=(3, sizes.channels, *_SHAPE))
    weights, rho = random.uniform(0.5, 2, (2, *_SHAPE))
    image = best + np.arange(1, sizes.channels + 1)[:, None, None] * direction
    descent = weights * (best - image) + rho * (best - target)
    line = Line(
        device, False, *map(device.asarray, (image, descent, direction, weights * direction, target, rho))
    )
    residual = line.advance(line.sums(line.direction))
    return np.stack([to_numpy(line.image), to_numpy(residual)]), np.stack([best, np.zeros_like(best)])


def sample(device: Device, sizes: Sizes) -> np.ndarray:
    values = np.random.default_rng(12).uniform(0.5, 2, (5, sizes.channels, *_SHAPE))
    line = Line(device, True, *map(device.asarray, (*values, values[0, 0])))
    residual = line.advance(sums := line.sums(line.direction))
    return np.stack([to_numpy(array) for array in (line.image, line.descent, line.turned(sums, residual))])


def turn_answer(device: Device, sizes: Sizes) -> Pair:
    """Directions that share no pixel are conjugate, so a turn finds one in their sum."""
    values = np.random.default_rng(13).uniform(0.5, 2, (sizes.channels, *_SHAPE))
    first, second = values * (values > 1), values * (values <= 1)
    line = Line(device, True, *map(device.asarray, (values, values, first, first, values, values[0])))
    return line.turned(line.sums(line.direction), device.asarray(second + 3 * first)), second


def feedback_answer(device: Device, sizes: Sizes) -> Pair:
    noisy, clean, before = np.random.default_rng(14).uniform(0.5, 2, (3, sizes.channels, *_SHAPE))
    given = [device.asarray(array) for array in (noisy, clean, before, noisy[0])]
    *images, sums = feed_back(device, given[0], given[1], given[2], given[3], momentum=0.5)
    moved = ((clean - before) ** 2 * noisy[0]).sum()
    expected = np.stack([noisy - clean, 2.5 * clean - 0.5 * before - noisy])
    return np.stack([to_numpy(image) for image in images]) * to_numpy(sums).sum() / moved, expected


def feedback_sample(device: Device, sizes: Sizes) -> np.ndarray:
    return feedback_answer(device, sizes)[0]


def overshoot_answer(device: Device, sizes: Sizes) -> Pair:
    """A step that overshoots by a tenth on both sides comes back level, across and down."""
    level = np.repeat([1.0, 2.0], [9, 12])
    rung = level + np.isin(np.arange(21), 9) * 0.1 - np.isin(np.arange(21), 8) * 0.1
    planes = np.arange(1, sizes.channels + 1)[:, None, None, None]
    results = [
        to_numpy(
            level_overshoot(device, device.asarray(planes * np.moveaxis(np.tile(rung, (21, 21, 1)), 2, axis)))
        )
        for axis in range(3)
    ]
    return np.stack([np.moveaxis(each, axis + 1, 3) for axis, each in enumerate(results)]), planes * np.tile(
        level, (3, 1, 21, 21, 1)
    )


def overshoot_sample(device: Device, sizes: Sizes) -> np.ndarray:
    random = np.random.default_rng(15)
    blocks = random.random((sizes.channels, 6, 8)).repeat(4, 1).repeat(5, 2)
    return level_overshoot(device, device.asarray(blocks + random.normal(0, 0.02, blocks.shape)))
