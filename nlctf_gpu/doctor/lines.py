"""The jobs that check the kernels of the line search."""

import numpy as np

from ..devices.base import Device
from ..methods.line_search import Line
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
    residual = line.advance(line.totals(line.direction))
    return np.stack([to_numpy(line.image), to_numpy(residual)]), np.stack([best, np.zeros_like(best)])


def sample(device: Device, sizes: Sizes) -> np.ndarray:
    values = np.random.default_rng(12).uniform(0.5, 2, (5, sizes.channels, *_SHAPE))
    line = Line(device, True, *map(device.asarray, values), rho=device.asarray(values[0, 0]))
    residual = line.advance(line.totals(line.direction))
    return np.stack([to_numpy(array) for array in (line.image, line.descent, residual)])
