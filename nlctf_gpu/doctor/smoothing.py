"""The jobs that check total variation, its adaptive weight and sharpening, on images and volumes."""

import numpy as np

from ..devices.base import Device
from ..priors.edges import AdaptiveTv, edge_weights
from ..priors.tv import Coupling, denoise_tv, zero_dual
from ..projection.aperture import Sharpening, sharpened
from ..support.arrays import to_numpy
from .answers import Pair
from .samples import Sizes, joined, plane

_SLICE_RATIO = 0.5


def tv_answer(device: Device, sizes: Sizes) -> Pair:
    """The plateaus on both sides of an edge each move towards it by the weight over their width."""
    jump = np.arange(1.0, sizes.channels + 1)[:, None, None]
    across = np.tile([-1.0, -1.0, 1.0, 1.0], (2, 1)) * jump / np.linalg.norm(jump)
    down = across.transpose(0, 2, 1)
    cases = (
        (across, Coupling.JOINT, 1.0),
        (down, Coupling.NUCLEAR, 1.0),
        (down[..., None], Coupling.JOINT, _SLICE_RATIO),
    )
    computed, expected = [], []
    for edge, coupling, ratio in cases:
        image, dual = device.asarray(edge), zero_dual(device, edge.shape)
        computed.append(denoise_tv(device, image, 0.8, dual, coupling=coupling, steps=40, slice_ratio=ratio))
        expected.append(edge * (1 - ratio * 0.8 / 2))
    return joined(computed), joined(expected)


def tv_sample(device: Device, sizes: Sizes) -> np.ndarray:
    random, removed = np.random.default_rng(10), []
    for shape in (5, 19), (3, 9, 5):
        image = denoised = device.asarray(random.standard_normal((sizes.channels, *shape)))
        for coupling, steps in (Coupling.NUCLEAR, 3), (Coupling.SEPARATE, 1), (Coupling.JOINT, 1):
            dual = zero_dual(device, image.shape)
            denoised = denoise_tv(
                device, denoised, 0.3, dual, coupling=coupling, steps=steps, slice_ratio=_SLICE_RATIO
            )
        removed.append(image - denoised)
    return joined(removed)


def weights_answer(device: Device, sizes: Sizes) -> Pair:
    """A slope of 3 that alternates by 5 from pixel to pixel, away from the border. The noise is 2."""
    tv, computed = AdaptiveTv(4.0, 1.0, 1.5, ringing=0.5, ripple_of_edge=1 / 3, ripple_of_noise=1.0), []
    y, x = np.indices((13, 13))
    z, down, across = np.indices((7, 13, 13))
    for ramp, zigzag in (3 * y, 5 * (-1) ** x), (3 * across + z, 5 * (-1) ** down):
        image = device.asarray(np.stack([zigzag, ramp]))
        weights = to_numpy(edge_weights(device, image, plane(device, image, 2.0), tv))
        computed.append(weights.flat[weights.size // 2])
    return np.array(computed), np.full(2, 2 * (1 + 3 / 2) + 0.5 * (5 - 1 - 2))


def weights_sample(device: Device, sizes: Sizes) -> np.ndarray:
    """The image has more than one tile."""
    random, tv = np.random.default_rng(11), AdaptiveTv(2.0, 0.15, 3.0, ringing=0.3)
    images = [device.asarray(random.standard_normal((sizes.channels, *s))) for s in ((35, 67), (5, 6, 7))]
    return joined([edge_weights(device, each, plane(device, each, 0.3), tv) for each in images])


def sharpening_answer(device: Device, sizes: Sizes) -> Pair:
    """A cosine that is level at both borders is only scaled, by its second difference."""
    computed, expected = [], []
    for shape in (6, 19), (4, 5, 7):
        wave, gain = np.arange(1.0, sizes.channels + 1), 1.0
        for side, share in zip(shape, (0.3, 0.1, 0.1)[-len(shape) :], strict=True):
            wave = np.multiply.outer(wave, np.cos(3 * np.pi * (np.arange(side) + 0.5) / side))
            gain += share * (2 - 2 * np.cos(3 * np.pi / side))
        computed.append(sharpened(device, device.asarray(wave), Sharpening(0.1, 0.3)))
        expected.append(gain * wave)
    return joined(computed), joined(expected)


def sharpening_sample(device: Device, sizes: Sizes) -> np.ndarray:
    random = np.random.default_rng(16)
    images = [device.asarray(random.standard_normal((sizes.channels, *s))) for s in ((5, 35), (3, 6, 7))]
    return joined([sharpened(device, each, Sharpening(0.2, 0.1)) for each in images])
