"""Regions of an image: those of known content, and the table of what they read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..datatypes.maps import MaterialMaps, checked_names
from ..datatypes.result import Reconstruction
from ..errors import InputError
from ..files import PathLike
from ..materials.attenuation import first_spellings
from ..materials.uncertainty import error_of_mean
from ..solver.spread import errors_of_means
from ..support.arguments import non_negative_number
from ..support.arrays import real_array, to_numpy
from ..support.wording import channel_labels

Regions: TypeAlias = Sequence[tuple[np.ndarray, Mapping[str, float]]]

_HEADINGS = ("region", "material", "unit", "pixels", "mean", "spread", "standard error")


@dataclass(frozen=True, eq=False, repr=False)
class RegionTable:
    """`means`, `spreads` (the standard deviation of the pixels) and `errors` are (region, material).

    `errors` is the standard error of each mean: the noise of the scan, without any error of the model. It
    comes from the halves of `check=True`, or else from the `noise` of maps. Without either it is None.
    """

    regions: tuple[str, ...]
    materials: tuple[str, ...]
    units: tuple[str, ...]
    pixels: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    errors: np.ndarray | None

    def rows(self, digits: int = 4) -> list[list[str]]:
        """The headings, and a row for each region and material."""
        rows = [list(_HEADINGS)]
        for region, material in np.ndindex(self.means.shape):
            columns = (self.means, self.spreads, self.errors)
            numbers = (
                "" if values is None else f"{values[region, material]:.{digits}g}" for values in columns
            )
            names = (self.regions[region], self.materials[material], self.units[material])
            rows.append([*names, str(self.pixels[region]), *numbers])
        return rows

    def __repr__(self) -> str:
        from ..files.tables import aligned

        return aligned(self.rows(), text_columns=3)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        from ..files.tables import write_csv

        write_csv(self.rows(digits=7), 3, path, overwrite=overwrite)


def region_table(
    images: MaterialMaps | Reconstruction, regions: Sequence[Any] | Mapping[str, Any]
) -> RegionTable:
    """What each region reads. `regions` is a list of masks, or a dict of them by name.

    A mask has the shape of one image, or of a whole stack; that of one image counts in every slice.
    """
    if isinstance(images, MaterialMaps):
        values, noise, names, units = images.maps, images.noise, images.materials, images.units
    elif isinstance(images, Reconstruction):
        values, noise, channels = images.volume, None, images.volume.shape[-3]
        names, units = tuple(channel_labels(images.bins_kev, channels)), (images.units,) * channels
    else:
        raise InputError(f"region_table takes MaterialMaps or a Reconstruction, not {type(images).__name__}")
    if not isinstance(regions, Sequence | Mapping) or not regions:
        raise InputError("regions must be a list of masks, or a dict of them by name")
    named = regions if isinstance(regions, Mapping) else dict(enumerate(regions, 1))
    planes = np.moveaxis(to_numpy(values), -3, 0)
    masks = [checked_mask(_without_content(mask), planes.shape[1:], name) for name, mask in named.items()]
    errors = None
    if images.half_difference is not None:
        differences = np.moveaxis(to_numpy(images.half_difference), -3, 0)
        errors = np.array([errors_of_means(differences, mask) for mask in masks])
    elif noise is not None:
        sigmas = np.moveaxis(to_numpy(noise), -3, 0)
        errors = np.array(
            [np.sqrt((sigmas[:, mask] ** 2).mean(axis=1)) * error_of_mean(mask) for mask in masks]
        )
    return RegionTable(
        tuple(map(str, named)),
        names,
        units,
        np.array([mask.sum() for mask in masks]),
        np.array([planes[:, mask].mean(axis=1, dtype=np.float64) for mask in masks]),
        np.array([planes[:, mask].std(axis=1, dtype=np.float64) for mask in masks]),
        errors,
    )


def _without_content(region: Any) -> Any:
    return region[0] if _has_content(region) else region


def _has_content(region: object) -> bool:
    return isinstance(region, Sequence) and len(region) == 2 and isinstance(region[1], Mapping)


def checked_mask(mask: object, shape: tuple[int, ...] | None, name: object) -> np.ndarray:
    """As booleans of `shape`, which is that of one image or of a stack of them."""
    inside = to_numpy(real_array(mask, f"the mask of region {name}")).astype(bool)
    if shape is not None and inside.shape not in (shape, shape[-2:]):
        raise InputError(f"the mask of region {name} has shape {inside.shape}, but an image has {shape}")
    if not inside.any():
        raise InputError(f"region {name} holds no pixel of the image")
    return inside if shape is None else np.broadcast_to(inside, shape)


def known_regions(
    regions: Regions, shape: tuple[int, ...] | None = None
) -> tuple[list[np.ndarray], tuple[str, ...], np.ndarray]:
    """The masks, the materials, and their (region, material) amounts, which must tell them apart."""
    if not isinstance(regions, Sequence) or not regions or not all(map(_has_content, regions)):
        raise InputError("regions must be a list of (mask, {material: amount}) pairs")
    first = first_spellings(checked_names(dict.fromkeys(name for _, content in regions for name in content)))
    for content in filter(None, (content for _, content in regions)):
        checked_names([first[name] for name in content])
    regions = [(mask, {first[name]: amount for name, amount in content.items()}) for mask, content in regions]
    names = tuple(dict.fromkeys(first.values()))
    amounts = np.array(
        [[non_negative_number(held.get(n, 0), f"the amount of {n!r}") for n in names] for _, held in regions]
    )
    if np.linalg.matrix_rank(amounts) < len(names):
        raise InputError(
            f"the {len(regions)} regions cannot tell {list(names)} apart: give at least one region for "
            f"each material, each with another mixture"
        )
    return [checked_mask(mask, shape, number) for number, (mask, _) in enumerate(regions, 1)], names, amounts
