"""Square blocks of a slice in the cosine basis, and which of them hold nothing but noise.

Slices are (channel, row, column), on the host.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct
from scipy.special import chdtri

BLOCK = 16
FREQUENCIES = np.hypot(*np.indices((BLOCK, BLOCK))).ravel() / (2 * BLOCK)  # cycles a pixel
FINE = FREQUENCIES >= 0.1
_LOW = ~FINE & (FREQUENCIES > 0)  # an object shows here first
_MIDDLE = FINE & (FREQUENCIES < 0.2)
COSINES = dct(np.eye(BLOCK, dtype=np.float32), axis=0, norm="ortho")
_CONSTANT_SIDE = 8  # even noise that is clipped at its mean leaves few such squares of one value
_MOST_CLIPPED = 0.15  # the share of a block's pixels that may have its least value
# Most blocks of noise pass these. A Gaussian has a kurtosis of 3, and its slopes an unevenness of 4 / pi.
_KURTOSES, _MOST_SKEW, _MOST_UNEVENNESS = (2.3, 4.0), 0.5, 1.42
_FEWEST_VOTES, _LIKE_POWER = 4, 1.5
_STEEPEST_NOISE = 5.0  # low over middle power: about 1 for the smoothest FBP, and 15 for an edge
_MOST_FREEDOM = 20  # real noise varies from block to block, however many channels are averaged


class Blocks(NamedTuple):
    coefficients: np.ndarray  # (block, channel, frequency)
    is_live: np.ndarray  # false where a block is masked or clipped, and so cannot show the noise
    is_gaussian: np.ndarray


def block_starts(length: int, stride: int) -> np.ndarray:
    return np.linspace(0, length - BLOCK, -(-(length - BLOCK) // stride) + 1).round().astype(int)


def blocks_of(image: np.ndarray, stride: int) -> Blocks:
    tops, lefts = (block_starts(side, stride) for side in image.shape[1:])

    def cut(planes: np.ndarray) -> np.ndarray:
        return sliding_window_view(planes, (BLOCK, BLOCK), (-2, -1))[..., tops[:, None], lefts, :, :]

    pixels = cut(image).reshape(len(image), -1, BLOCK, BLOCK)
    pixels = pixels - pixels.min(
        axis=(2, 3), keepdims=True
    )  # or a large offset's rounding would pass for noise
    is_clipped = (np.count_nonzero(pixels, axis=(2, 3)) < (1 - _MOST_CLIPPED) * BLOCK**2).all(axis=0)
    is_live = ~is_clipped & ~cut(constant_areas(image)).any(axis=(2, 3)).ravel()
    coefficients = (COSINES @ pixels @ COSINES.T).reshape(len(image), -1, BLOCK**2)
    return Blocks(coefficients.swapaxes(0, 1), is_live, _is_gaussian(pixels))


def _is_gaussian(pixels: np.ndarray) -> np.ndarray:
    """An object's texture has few values, or a few strong edges. Channels that do not vary have no say."""
    peaks = pixels.max(axis=(2, 3), keepdims=True)
    varies = peaks[..., 0, 0] > 0
    values = pixels / np.where(peaks > 0, peaks, 1)
    values -= values.mean(axis=(2, 3), keepdims=True)
    squares, slopes = (
        values * values,
        np.diff(values, axis=2)[..., 1:] ** 2 + np.diff(values, axis=3)[..., 1:, :] ** 2,
    )

    def mean(terms: np.ndarray) -> np.ndarray:
        return terms.mean(axis=(2, 3))

    def over_channels(moment: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return (moment / np.maximum(scale, 1e-20)).sum(axis=0) / np.maximum(varies.sum(axis=0), 1)

    variances = mean(squares)
    kurtosis = over_channels(mean(squares * squares), variances**2)
    skew = over_channels(np.abs(mean(squares * values)), variances**1.5)
    unevenness = over_channels(mean(slopes), mean(np.sqrt(slopes)) ** 2)
    return (
        (_KURTOSES[0] < kurtosis)
        & (kurtosis < _KURTOSES[1])
        & (skew < _MOST_SKEW)
        & (unevenness < _MOST_UNEVENNESS)
    )


def constant_areas(image: np.ndarray) -> np.ndarray:
    """(row, column): true where no channel varies, as in the zeros around a field of view.

    These are squares of one value, and runs of one value that start at the image's border.
    """
    across = (image[:, :, 1:] == image[:, :, :-1]).all(axis=0)
    down = (image[:, 1:] == image[:, :-1]).all(axis=0)
    squares = across[:-1] & across[1:] & down[:, :-1]  # of two pixels a side, by their first corners
    for _ in range(_CONSTANT_SIDE - 2):
        squares = squares[:-1, :-1] & squares[1:, :-1] & squares[:-1, 1:] & squares[1:, 1:]
    covered = np.pad(squares, (0, _CONSTANT_SIDE - 1))
    if not squares.any():
        return covered
    for lines in (covered, covered.T):
        for _ in range(_CONSTANT_SIDE - 1):
            lines[:, 1:] |= lines[:, :-1].copy()
    for lines, ties in ((covered, across), (covered.T, down.T)):
        for way in (1, -1):
            runs = np.logical_and.accumulate(ties[:, ::way], axis=1)
            runs &= runs[:, 2:3]  # a pair or three may be chance
            lines[:, ::way] |= np.c_[runs[:, :1], runs]
    return covered


class QuietTest:
    """Learns from a sample of live blocks which ones hold noise alone. Their power is (block, frequency).

    Such a block is Gaussian, and no coarser than is usual for the finest ones. A foam has some blocks that
    look so by chance, so most blocks of a like power must be Gaussian too.
    """

    def __init__(self, power: np.ndarray, is_gaussian: np.ndarray, channels: int) -> None:
        coarseness = _coarseness(power)
        self._coarsest = _coarsest_noise(coarseness[is_gaussian & np.isfinite(coarseness)], channels)
        totals, is_fine = power[:, 1:].sum(axis=1), coarseness <= self._coarsest
        self._for, self._against = (np.sort(totals[is_fine & side]) for side in (is_gaussian, ~is_gaussian))

    def __call__(self, power: np.ndarray, is_gaussian: np.ndarray) -> np.ndarray:
        totals = power[:, 1:].sum(axis=1)
        votes = [
            np.searchsorted(side, totals * _LIKE_POWER) - np.searchsorted(side, totals / _LIKE_POWER)
            for side in (self._for, self._against)
        ]
        return is_gaussian & (_coarseness(power) <= self._coarsest) & (votes[0] - votes[1] >= _FEWEST_VOTES)


def _coarseness(power: np.ndarray) -> np.ndarray:
    """The low frequencies' power over the others', or infinity where it falls faster than any noise's."""
    low, middle, rest = (power[:, band].mean(axis=1) for band in (_LOW, _MIDDLE, FINE))
    return np.divide(low, rest, out=np.full_like(low, np.inf), where=low < _STEEPEST_NOISE * middle)


def _coarsest_noise(values: np.ndarray, channels: int) -> float:
    """What noise alone seldom passes."""
    if not len(values):
        return 0.0
    freedom = min(_LOW.sum() * channels, _MOST_FREEDOM)
    margin = chdtri(freedom, 0.02) / chdtri(freedom, 0.5)
    usual = np.quantile(values, 0.1)
    for _ in range(4):
        usual = np.median(values[values <= margin * usual])
    return float(margin * usual)
