"""The four image metrics of the paper's Table II, each with one value an image.

They take arrays whose last two axes are an image, reconstructions or material maps.
"""

from collections.abc import Callable

import numpy as np

from ..datatypes.maps import MaterialMaps
from ..datatypes.result import Reconstruction
from ..errors import InputError
from ..support.arrays import real_array, to_numpy, usable_as_float32
from .phase_congruency import phase_congruency

Images = np.ndarray | Reconstruction | MaterialMaps

_GREY_LEVELS = 255
_SMALLEST_SIDE = 11  # SSIM's window


def rmse(image: Images, reference: Images) -> np.ndarray:
    """The root mean square error, in the images' unit."""
    image, reference = _checked_pair(image, reference)
    return np.sqrt(np.square(np.subtract(image, reference, dtype=np.float64)).mean(axis=(-2, -1)))


def psnr(image: Images, reference: Images) -> np.ndarray:
    """-20 log10(RMSE) in dB: the peak is one unit, as in the paper. Equal images give infinity."""
    return psnr_from_rmse(rmse(image, reference))


def psnr_from_rmse(error: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return -20 * np.log10(error)


def ssim(image: Images, reference: Images) -> np.ndarray:
    """Structural similarity (Wang et al. 2004), with the reference's range scaled to [0, 255]."""
    return _on_grey_levels(_structural_similarity, image, reference)


def fsim(image: Images, reference: Images) -> np.ndarray:
    """Feature similarity (Zhang et al. 2011), with the reference's range scaled to [0, 255]."""
    return _on_grey_levels(_feature_similarity, image, reference)


METRICS = {"RMSE": rmse, "PSNR": psnr, "SSIM": ssim, "FSIM": fsim}


def pixels_of(images: Images) -> np.ndarray:
    if isinstance(images, Reconstruction | MaterialMaps):
        return to_numpy(images.volume if isinstance(images, Reconstruction) else images.maps)
    return to_numpy(real_array(images, "an image"))


def _checked_pair(image: Images, reference: Images) -> tuple[np.ndarray, np.ndarray]:
    image, reference = pixels_of(image), pixels_of(reference)
    if image.shape != reference.shape:
        raise InputError(f"the image has shape {image.shape}, but the reference has {reference.shape}")
    if image.ndim < 2 or not image.size:
        raise InputError(f"images need rows and columns, but the shape is {image.shape}")
    for name, values in (("image", image), ("reference", reference)):
        if not usable_as_float32(values).all():
            raise InputError(f"the {name} contains NaN or infinity")
    return image, reference


def _on_grey_levels(
    measure: Callable[[np.ndarray, np.ndarray], float], image: Images, reference: Images
) -> np.ndarray:
    image, reference = _checked_pair(image, reference)
    if min(image.shape[-2:]) < _SMALLEST_SIDE:
        raise InputError(
            f"SSIM and FSIM need at least {_SMALLEST_SIDE} pixels a side, not {image.shape[-2:]}"
        )
    values = np.empty(image.shape[:-2])
    for index in np.ndindex(values.shape):
        pair = np.array([image[index], reference[index]], np.float64)
        values[index] = measure(*(pair - pair[1].min()) * (_GREY_LEVELS / (np.ptp(pair[1]) or 1)))
    return values[()]


def _structural_similarity(image: np.ndarray, reference: np.ndarray) -> float:
    from skimage.metrics import structural_similarity

    return structural_similarity(
        image, reference, data_range=_GREY_LEVELS, gaussian_weights=True, use_sample_covariance=False
    )


def _feature_similarity(image: np.ndarray, reference: np.ndarray) -> float:
    """Eqs. 4 to 7 of Zhang et al.: similar phase congruency and gradient, where either has a feature."""
    pair = _at_viewing_scale(np.array([image, reference]))
    congruency = phase_congruency(pair)
    similarity = _agreement(congruency, 0.85) * _agreement(np.array([*map(_scharr_gradient, pair)]), 160)
    weights = congruency.max(axis=0)
    return float(np.average(similarity, weights=weights if weights.any() else None))


def _at_viewing_scale(images: np.ndarray) -> np.ndarray:
    """Block means that bring the shorter side to about 256 pixels."""
    factor = max(1, int(min(images.shape[-2:]) / 256 + 0.5))
    rows, columns = (side // factor for side in images.shape[-2:])
    return (
        images[:, : rows * factor, : columns * factor].reshape(-1, rows, factor, columns, factor).mean((2, 4))
    )


def _agreement(pair: np.ndarray, floor: float) -> np.ndarray:
    first, second = pair
    return (2 * first * second + floor) / (first**2 + second**2 + floor)


def _scharr_gradient(image: np.ndarray) -> np.ndarray:
    from scipy.ndimage import convolve

    kernel = np.outer([3, 10, 3], [1, 0, -1]) / 16
    return np.hypot(convolve(image, kernel, mode="constant"), convolve(image, kernel.T, mode="constant"))
