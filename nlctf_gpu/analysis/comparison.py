"""All four metrics of one file against another, an image at a time."""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ..errors import InputError, InputWarning
from ..files.images import images_of
from ..files.maps import MapsReader
from ..files.results import ResultReader
from .metrics import fsim, psnr_from_rmse, rmse, ssim

Reader = MapsReader | ResultReader


def row_labels(reader: Reader) -> list[str]:
    images = images_of(reader)
    if isinstance(reader, MapsReader):
        return [f"{name}, {unit}" for name, unit in zip(images.names, images.units, strict=True)]
    return images.names


def require_comparable(reader: Reader, reference: Reader) -> None:
    names = f"{reader.path} and the reference {reference.path}"
    if type(reader) is not type(reference):
        raise InputError(f"of {names}, one holds material maps and the other channel images")
    if reader.shape != reference.shape:
        raise InputError(f"{names} differ in shape: {reader.shape} and {reference.shape}")
    first, second = images_of(reader), images_of(reference)
    remedy = "so they do not line up: reconstruct both on one grid"
    if not math.isclose(first.pixel_mm, second.pixel_mm, rel_tol=1e-3):
        raise InputError(f"{names} have pixels of {first.pixel_mm:g} and {second.pixel_mm:g} mm, {remedy}")
    if (apart_mm := math.dist(first.centre_mm, second.centre_mm)) > 0.05 * first.pixel_mm:
        raise InputError(f"{names} have centres that lie {apart_mm:.3g} mm apart, {remedy}")
    if first.slice_positions_mm is not None and second.slice_positions_mm is not None:
        apart_mm = np.abs(first.slice_positions_mm - second.slice_positions_mm).max()
        if apart_mm > 0.05 * first.pixel_mm:
            raise InputError(f"{names} have slices that lie up to {apart_mm:.3g} mm apart, {remedy}")
    labels = row_labels(reader), row_labels(reference)
    if isinstance(reader, MapsReader):
        if labels[0] != labels[1]:
            raise InputError(f"{names} hold different maps: {labels[0]} and {labels[1]}")
    elif first.units != second.units:
        raise InputError(f"{names} are in {first.units[0]} and in {second.units[0]}")
    elif labels[0] != labels[1] and all("keV" in rows[0] for rows in labels):
        warnings.warn(f"{names} have different energy bins", InputWarning, stacklevel=2)


def scores(
    reader: Reader, reference: Reader, slices: Sequence[int], count_image: Callable[[], object]
) -> dict[str, np.ndarray]:
    """Each metric by channel. RMSE and PSNR pool the slices' pixels; SSIM and FSIM are means of slices."""
    judged, truth = reader.values, reference.values
    table = np.empty((len(slices), truth.shape[1], 3))
    for number, channel in np.ndindex(table.shape[:2]):
        pair = judged[slices[number], channel], truth[slices[number], channel]
        table[number, channel] = rmse(*pair) ** 2, ssim(*pair), fsim(*pair)
        count_image()
    squared, structural, feature = table.mean(axis=0).T
    error = np.sqrt(squared)
    return {"RMSE": error, "PSNR": psnr_from_rmse(error), "SSIM": structural, "FSIM": feature}
