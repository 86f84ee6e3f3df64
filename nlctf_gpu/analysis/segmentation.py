"""A whole phantom from a region inside each of its parts."""

from collections.abc import Sequence

import numpy as np

from ..errors import InputError

_AIR = 0.2  # of the faintest region's attenuation
_BAND = 2.5  # pixels on either side of an edge
_OVERSHOOT = 0.3  # pixels fit a sharp edge best with some ringing
_UNLISTED, _SIGNIFICANT = 0.05, 5.0  # of the faintest region's attenuation, and sigmas


class GrownPhantom:
    """Each region grows to the edges around it. `refine` then places those edges within their pixels.

    `image` is (plane, row, column), with the attenuation first. `contents` is (region, material).
    """

    def __init__(self, image: np.ndarray, masks: Sequence[np.ndarray], contents: np.ndarray) -> None:
        from scipy.ndimage import distance_transform_edt

        labels = _grown(image, masks, contents.max(axis=1) > 0)
        contents = np.vstack([np.zeros(contents.shape[1]), contents])
        self._contents, self._own = contents, contents[labels]
        nearest, other = np.full(labels.shape, _BAND + 1e-6), labels.copy()
        for label in np.unique(labels):
            distances = distance_transform_edt((self._own != contents[label]).any(axis=-1))
            is_nearer = (distances > 0) & (distances < nearest)
            nearest[is_nearer], other[is_nearer] = distances[is_nearer], label
        self._steps = contents[other] - self._own
        self._shares, self._filling = np.zeros(labels.shape), np.zeros(self._own.shape)

    @property
    def maps(self) -> np.ndarray:
        return np.moveaxis(self._own + self._shares[..., None] * self._steps + self._filling, -1, 0)

    def refine(self, residual: np.ndarray, effects: np.ndarray, filler: int | None) -> None:
        """`residual` is an image of what the scan shows beyond `maps`, and `effects` is (plane, material).

        What no region accounts for, such as a vial's wall, is made up with the material `filler`.
        """
        from scipy.ndimage import binary_dilation, gaussian_filter

        residual = np.moveaxis(residual, 0, -1)
        noise = 1.4826 * np.median(np.abs(residual))
        jumps = self._steps @ effects.T
        self._shares += (residual * jumps).sum(axis=-1) / ((jumps**2).sum(axis=-1) + noise**2 + 1e-30)
        self._shares = self._shares.clip(-_OVERSHOOT, 1 + _OVERSHOOT)
        if filler is None:
            return
        effect = effects[:, filler]
        missing = gaussian_filter(residual @ effect / (effect @ effect) * ~self._steps.any(axis=-1), 1.0)
        strengths = np.linalg.norm(self._contents @ effects.T, axis=1) / np.linalg.norm(effect)
        least = max(
            _UNLISTED * strengths[strengths > 0].min(), _SIGNIFICANT * 1.4826 * np.median(np.abs(missing))
        )
        is_unlisted = binary_dilation(np.abs(missing) > least) | (self._filling[..., filler] != 0)
        self._filling[..., filler] += missing * is_unlisted


def _grown(image: np.ndarray, masks: Sequence[np.ndarray], holds_something: np.ndarray) -> np.ndarray:
    """0 for air, and from 1 for the regions."""
    from scipy.ndimage import binary_erosion, gaussian_gradient_magnitude
    from skimage.segmentation import watershed

    marks = np.zeros(image.shape[1:], int)
    for index in np.argsort([-mask.sum() for mask in masks], kind="stable"):  # a vial displaces its holder
        marks[masks[index]] = index + 1
    if hidden := sorted(set(range(1, len(masks) + 1)) - set(np.unique(marks))):
        raise InputError(f"region {hidden[0]} is wholly covered by other regions")
    levels = np.array([np.median(image[:, marks == label], axis=1) for label in range(1, len(masks) + 1)])
    faintest = levels[holds_something, 0].min()
    if faintest < 0.02 * levels[:, 0].max() or levels[:, 0].max() < 0.02 * np.quantile(image[0], 0.999):
        number = np.flatnonzero(holds_something)[levels[holds_something, 0].argmin()] + 1
        raise InputError(
            f"region {number} lies in air: check its place, and the size of the image that it is in"
        )

    seeds = np.zeros_like(marks)
    for label, level in enumerate(levels, 1):
        inside = marks == label
        # A region that was drawn too wide must not claim its neighbours.
        distances = ((image[:, inside].T[:, None] - np.vstack([levels, 0 * level])) ** 2).sum(axis=2)
        inside[inside] = distances[:, label - 1] <= np.maximum(
            distances.min(axis=1), np.median(distances[:, label - 1])
        )
        core = binary_erosion(inside)
        seeds[core if core.any() else inside] = label
    air = len(masks) + 1
    seeds[binary_erosion(image[0] < _AIR * faintest, border_value=1) & (seeds == 0)] = air
    slope = np.sqrt(sum(gaussian_gradient_magnitude(plane, 0.7) ** 2 for plane in image))
    return watershed(slope, seeds) % air


def even_regions(maps: np.ndarray, most: int = 24) -> tuple[list[np.ndarray], np.ndarray]:
    """The inner part of each large area of one content in (material, ...) maps, and those contents."""
    from scipy.ndimage import distance_transform_edt

    scales = np.abs(maps).reshape(len(maps), -1).max(axis=1) + 1e-30
    pixels = maps.reshape(len(maps), -1).T
    kinds, labels, counts = np.unique(
        (pixels / scales).round(4), axis=0, return_inverse=True, return_counts=True
    )
    masks = []
    for kind in np.argsort(-counts, kind="stable")[: most + 1]:
        depths = distance_transform_edt((labels == kind).reshape(maps.shape[1:]).squeeze())
        if kinds[kind].any() and depths.max() >= 2.5:
            masks.append((depths > max(0.3 * depths.max(), 1.5)).reshape(maps.shape[1:]))
    return masks, np.array([maps[:, mask].mean(axis=1) for mask in masks]).reshape(-1, len(maps))
