"""Reconstructed images in files, in one form for all formats."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...datatypes.result import UNITS, Reconstruction
from ...datatypes.scan import checked_bins
from ...errors import InputError, InputWarning
from ...support.arguments import one_of, positive_number
from ...support.arrays import all_usable_as_float32

_SAME_LENGTH = 1e-3  # of a pixel
Plane = tuple[int, int, np.ndarray]  # its slice, its channel and its pixels


@dataclass(frozen=True)
class ImageStack:
    """What a file does not say is None. `planes` reads the images, in the order that suits the format."""

    name: str
    files: Sequence[Path]
    shape: tuple[int, ...]  # (slice, channel, row, column)
    planes: Callable[[], Iterator[Plane]]
    pixel_mm: float | None = None
    slice_positions_mm: np.ndarray | None = None
    units: str | None = None
    record: dict[str, Any] = field(default_factory=dict)  # other fields of a `Reconstruction`

    def spaced(self, pixel_mm: float | None, slice_mm: float | None) -> "ImageStack":
        return respaced(self, pixel_mm, slice_mm)

    def with_bins(self, edges_kev: np.ndarray | None) -> "ImageStack":
        bins = checked_bins(edges_kev, self.shape[1])
        return self if bins is None else replace(self, record=self.record | {"bins_kev": bins})

    def in_units(self, units: str | None, scale: np.ndarray | None, water: np.ndarray | None) -> "ImageStack":
        """`units` names those of the values. `scale` turns grey levels into 1/cm, and `water` HU."""
        if sum(option is not None for option in (units, scale, water)) > 1:
            raise InputError("--units, --scale and --water each say what the values mean: give one")
        if units is not None:
            return replace(self, units=one_of("HU" if units.lower() == "hu" else units, UNITS, "unit"))
        flag, factors = ("--scale", scale) if water is None else ("--water", water)
        if factors is None:
            return self
        if factors.size not in (1, self.shape[1]) or not (factors > 0).all():
            raise InputError(f"{flag} takes one positive number, or one for each of {self.shape[1]} channels")
        if water is not None and self.units == "1/cm":
            raise InputError(f"--water turns HU into 1/cm, but {self.name} is in 1/cm already")
        by_channel = np.broadcast_to(factors.ravel(), self.shape[1])

        def planes() -> Iterator[Plane]:
            for index, channel, image in self.planes():
                yield index, channel, by_channel[channel] * (image if water is None else 1 + image / 1000)

        return replace(self, planes=planes, units="1/cm")

    def loaded(self, volume: np.ndarray) -> Reconstruction:
        """Read into `volume`. One slice loses that axis, unless its height is known."""
        for index, channel, image in self.planes():
            if not all_usable_as_float32(image):
                raise InputError(f"slice {index} of {self.name} contains NaN or infinity")
            volume[index, channel] = image
        for stated, message in (
            (self.pixel_mm, "no pixel size, so 1 mm is recorded: give --pixel-mm"),
            (self.units, "no units, so its values stay and are called 1/cm: give --units or --scale"),
        ):
            if stated is None:
                warnings.warn(f"{self.name} states {message}", InputWarning, stacklevel=3)
        positions = self.slice_positions_mm
        record: dict[str, Any] = {"metadata": {"source": self.name}} | self.record
        return Reconstruction(
            volume[0] if len(volume) == 1 and positions is None else volume,
            self.pixel_mm or 1.0,
            slice_positions_mm=positions,
            units=self.units or "1/cm",
            **record,
        )


Spaced = TypeVar("Spaced", ImageStack, Reconstruction)


def respaced(images: Spaced, pixel_mm: float | None, slice_mm: float | None) -> Spaced:
    shape = images.shape if isinstance(images, ImageStack) else images.volume.shape
    if pixel_mm is not None:
        images = replace(images, pixel_mm=positive_number(pixel_mm, "pixel_mm"))
    if slice_mm is not None:
        positions = even_positions(shape[0] if len(shape) == 4 else 1, positive_number(slice_mm, "slice_mm"))
        images = replace(images, slice_positions_mm=positions)
    return images


def even_positions(slices: int, step_mm: float | None) -> np.ndarray | None:
    """Centred on 0."""
    return (np.arange(slices) - (slices - 1) / 2) * step_mm if slices > 1 and step_mm else None


def square_pixel_mm(width_mm: float, height_mm: float, name: object) -> float | None:
    if not (0 < width_mm < np.inf and 0 < height_mm < np.inf):
        return None
    if abs(width_mm - height_mm) > _SAME_LENGTH * width_mm:
        raise InputError(
            f"{name} has pixels of {width_mm:g} x {height_mm:g} mm, and a result's are square: give the "
            f"slices as they were reconstructed"
        )
    return float(f"{width_mm:.7g}")


def units_in(text: str) -> str | None:
    """From a label as our exports write them."""
    return next((unit for unit in UNITS if text.endswith((f"({unit})", f" in {unit}")) or text == unit), None)


def upright(across: np.ndarray, down: np.ndarray) -> tuple[tuple[slice, slice], np.ndarray]:
    """From the directions of a row and a column on our axes: how to flip a slice, and which way slices rise.

    Axial slices get x to the right and y up. No slices give a mirror image.
    """
    right, up = (int(np.sign(way[np.abs(way).argmax()])) or 1 for way in (across, down))
    normal = np.cross(right * across, up * down)
    return (slice(None, None, -up), slice(None, None, right)), normal / (np.linalg.norm(normal) or 1)


def joined(stacks: Sequence[ImageStack]) -> ImageStack:
    """As the channels of one object."""
    first = stacks[0]
    if len(stacks) == 1:
        return first
    for other in stacks[1:]:
        if difference := _difference(first, other):
            raise InputError(
                f"{first.name} and {other.name} differ in their {difference}, so they are not channels of "
                f"one object: denoise them one at a time"
            )
    starts = np.cumsum([0, *(stack.shape[1] for stack in stacks)]).tolist()

    def planes() -> Iterator[Plane]:
        for start, stack in zip(starts, stacks, strict=False):
            yield from ((index, start + channel, image) for index, channel, image in stack.planes())

    bins = [stack.record["bins_kev"] for stack in stacks if stack.record.get("bins_kev") is not None]
    return replace(
        first,
        name=f"{first.name} to {stacks[-1].name}",
        files=[file for stack in stacks for file in stack.files],
        shape=(first.shape[0], starts[-1], *first.shape[2:]),
        planes=planes,
        record={"bins_kev": np.concatenate(bins)} if len(bins) == len(stacks) else {},
    )


def _difference(first: ImageStack, other: ImageStack) -> str | None:
    sizes = [(stack.shape[0], *stack.shape[2:]) for stack in (first, other)]
    if sizes[0] != sizes[1]:
        return "size, {} and {}".format(*sizes)
    if first.units != other.units:
        return "units"
    pixel_mm = first.pixel_mm or 0
    if abs(pixel_mm - (other.pixel_mm or 0)) > _SAME_LENGTH * pixel_mm:
        return "pixel size"
    heights = first.slice_positions_mm, other.slice_positions_mm
    if (
        heights[0] is not None
        and heights[1] is not None
        and np.abs(heights[0] - heights[1]).max() > (pixel_mm or 1) / 2
    ):
        return "slices' positions"
    return None
