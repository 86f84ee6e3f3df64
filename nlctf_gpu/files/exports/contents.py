"""What is exported, in one form for scans, results and maps, whether they are in memory or in a file."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...datatypes.geometry import ON_THE_AXIS, Geometry
from ...datatypes.maps import MaterialMaps
from ...datatypes.result import Reconstruction
from ...datatypes.scan import Scan, full_mask
from ...errors import InputError, InputWarning
from ...support.arrays import Array, to_numpy
from ...support.wording import channel_name, listed_channels
from .. import maps, results, scans
from ..images import images_of, slice_spacing_mm
from ..readers import Reader

Data: TypeAlias = Scan | Reconstruction | MaterialMaps
Box: TypeAlias = tuple[slice, slice, slice]  # of slices, channels and rows
ALL = slice(None)
FLOAT = np.dtype("<f4")
_BLOCK_VALUES = 2**22
_BY_CHANNEL = ("materials", "bins_kev", "photons", "response")


def spans(length: int, step: int) -> Iterator[slice]:
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def block_spans(length: int, values_each: int) -> Iterator[slice]:
    """Ranges of an axis that are small enough to hold, where each of its entries has so many values."""
    return spans(length, max(_BLOCK_VALUES // values_each, 1))


@dataclass(frozen=True)
class Stack:
    """An array of (slice, channel, row, column) that is read a box at a time."""

    shape: tuple[int, ...]
    source: Callable[[Box], Array]
    dtype: np.dtype = FLOAT

    @classmethod
    def of(cls, array: Array, dtype: np.dtype = FLOAT) -> "Stack":
        array = array if len(array.shape) == 4 else array[None]
        return cls(array.shape, array.__getitem__, dtype)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, slices: slice, channels: slice, rows: slice) -> np.ndarray:
        return to_numpy(self.source((slices, channels, rows))).astype(self.dtype, copy=False)

    def image(self, index: int, channel: int) -> np.ndarray:
        return self.read(slice(index, index + 1), slice(channel, channel + 1), ALL)[0, 0]

    def images(self) -> Iterator[np.ndarray]:
        """Every image, slice by slice."""
        for index in range(self.shape[0]):
            for channels in block_spans(self.shape[1], self.shape[2] * self.shape[3]):
                yield from self.read(slice(index, index + 1), channels, ALL)[0]

    def channel(self, channel: int) -> "Stack":
        shape, one = (self.shape[0], 1, *self.shape[2:]), slice(channel, channel + 1)
        return Stack(shape, lambda box: self.source((box[0], one, box[2])), self.dtype)

    def right_handed(self) -> "Stack":
        """With the rows reversed, so that every index rises with its coordinate.

        Programs that ignore a header's orientation then show no mirror image.
        """

        def source(box: Box) -> np.ndarray:
            first, end, _ = box[2].indices(rows := self.shape[2])
            return self.read(box[0], box[1], slice(rows - end, rows - first))[:, :, ::-1]

        return replace(self, source=source)

    def limits(self) -> tuple[float, float]:
        """The least and the greatest value."""
        extremes = np.array([(image.min(), image.max()) for image in self.images()])
        if not np.isfinite(extremes).all():
            raise InputError("the images contain NaN or infinity, so they have no scale")
        return float(extremes.min()), float(extremes.max())


class Placement(NamedTuple):
    """In mm, as (x, y, z): the steps of a right-handed stack, and the centre of its first voxel."""

    voxel_mm: tuple[float, float, float]
    origin_mm: tuple[float, float, float]
    heights_mm: np.ndarray


@dataclass(frozen=True)
class Contents:
    """An array and what explains it. `facts` go by the names that our own files use."""

    name: str
    has_slices: bool
    values: Stack
    names: tuple[str, ...]  # of the channels or materials
    units: tuple[str, ...]
    facts: dict[str, Any]
    valid: Stack | None = None
    spread: Stack | None = None
    is_spread: bool = False
    title: str = ""

    @property
    def is_scan(self) -> bool:
        return self.name == "sinogram"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape[0 if self.has_slices else 1 :]

    @property
    def labels(self) -> list[str]:
        return [f"{name} ({unit})" for name, unit in zip(self.names, self.units, strict=True)]

    @property
    def arrays(self) -> dict[str, Stack]:
        named = {self.name: self.values, "valid": self.valid, "spread": self.spread}
        return {name: stack for name, stack in named.items() if stack is not None}

    def titled(self, title: str) -> "Contents":
        return replace(self, title=title)

    def of_spread(self) -> "Contents":
        assert self.spread is not None
        names = tuple(f"spread of {name}" for name in self.names)
        return replace(self, values=self.spread, names=names, spread=None, is_spread=True)

    def series(self) -> list["Contents"]:
        """Each channel alone, and then the spread of each."""
        channels = [self._channel(channel) for channel in range(len(self.names))]
        return channels + [each.of_spread() for each in channels if each.spread is not None]

    def only(self, name: str | int | None) -> "Contents":
        """One channel or material, by its name or by its number from 1."""
        if name is None:
            return self
        wanted, channels = str(name).strip(), range(len(self.names))
        for matches in (
            [i for i in channels if self.names[i] == wanted],
            [i for i in channels if self.names[i].lower() == wanted.lower()],
            [i for i in channels if wanted.lower() in (str(i + 1), channel_name(i))],
        ):
            if len(matches) == 1:
                return self._channel(matches[0])
        listed = ", ".join(repr(self.names[i]) for i in listed_channels(len(channels)))
        raise InputError(
            f"no one channel or material is called {wanted!r}: give a number from 1 to {len(channels)}, or "
            f"a name ({listed})"
        )

    def _channel(self, channel: int) -> "Contents":
        one = slice(channel, channel + 1)
        listed = (*_BY_CHANNEL, "units") if self.name == "maps" else _BY_CHANNEL
        return replace(
            self,
            values=self.values.channel(channel),
            names=self.names[one],
            units=self.units[one],
            facts={key: value[one] if key in listed else value for key, value in self.facts.items()},
            valid=self.valid and self.valid.channel(channel),
            spread=self.spread and self.spread.channel(channel),
        )

    def spacing_mm(self) -> float | None:
        """For a format that holds one step between slices."""
        positions = self.facts.get("slice_positions_mm")
        spacing = slice_spacing_mm(positions)
        if spacing is None and positions is not None and len(positions) > 1:
            self.warn(
                "the slices are unevenly spaced, which this format cannot hold: .dcm, .npz and .mat keep "
                "each z"
            )
        return spacing

    def placement(self, *, even: bool = True) -> Placement:
        """`even` is for a format that holds one step between slices, and not the height of each."""
        (slices, _, rows, columns), pixel_mm = self.values.shape, float(self.facts["pixel_mm"])
        heights = self.facts.get("slice_positions_mm")
        if heights is None:
            step_mm, heights = pixel_mm, (np.arange(slices) - (slices - 1) / 2) * pixel_mm
            if slices > 1:
                self.warn(
                    f"the distance between the slices is unknown, so they are written {pixel_mm:.4g} mm apart"
                )
        elif even:
            step_mm = self.spacing_mm() or pixel_mm
            heights = heights[0] + np.arange(slices) * step_mm
        else:
            step_mm = float(np.median(np.diff(heights))) if slices > 1 else pixel_mm
        x_mm, y_mm = map(float, self.facts.get("centre_mm", ON_THE_AXIS))
        origin_mm = x_mm - (columns - 1) / 2 * pixel_mm, y_mm - (rows - 1) / 2 * pixel_mm, float(heights[0])
        return Placement((pixel_mm, pixel_mm, step_mm), origin_mm, heights)

    def warn(self, message: str) -> None:
        if not self.is_spread:  # the main output has said it
            warnings.warn(message, InputWarning, stacklevel=2)


def contents_of_object(data: Data) -> Contents:
    if isinstance(data, Scan):
        mask = None if data.valid is None else Stack.of(full_mask(data), np.dtype(bool))
        return replace(_described(data, Stack.of(data.sinogram), data.sinogram.ndim), valid=mask)
    array = data.maps if isinstance(data, MaterialMaps) else data.volume
    spread = None if data.spread is None else Stack.of(data.spread)
    return replace(_described(data, Stack.of(array), array.ndim), spread=spread)


def contents_of_file(reader: Reader) -> Contents:
    # One slice knows neither the cone that it is a row of nor its own height.
    if not isinstance(reader, scans.ScanReader):
        images = images_of(reader)
        corner = np.zeros((reader.shape[-3], 1, 1))
        if isinstance(reader, results.ResultReader):
            beam = {key: reader.record[key] for key in ("bins_kev", "spectrum", "units")}
            sample: Data = Reconstruction(corner, images.pixel_mm, centre_mm=images.centre_mm, **beam)
        else:
            sample = MaterialMaps(
                corner, reader.materials, images.pixel_mm, units=reader.units, centre_mm=images.centre_mm
            )
        contents = _described(sample, Stack.of(reader.values), len(reader.shape))
        if images.slice_positions_mm is not None:
            contents.facts["slice_positions_mm"] = images.slice_positions_mm
        return replace(contents, spread=None if reader.spread is None else Stack.of(reader.spread))
    first = reader.read_slice(0)
    if reader.slices is None:
        return contents_of_object(first)

    def stack(part: Callable[[Scan], np.ndarray], dtype: np.dtype) -> Stack:
        return Stack(reader.shape, lambda box: part(reader.read_part(box[0], box[2]))[:, box[1]], dtype)

    contents = _described(first, stack(lambda scan: scan.sinogram, FLOAT), 4)
    contents.facts.update(_geometry_facts(reader.geometry))
    return replace(contents, valid=stack(full_mask, np.dtype(bool)) if reader.has_mask else None)


def _described(data: Data, values: Stack, ndim: int) -> Contents:
    facts: dict[str, Any]
    channels = values.shape[1]
    names = tuple(channel_name(channel) for channel in range(channels))
    if isinstance(data, Scan):
        name, axes, units = "sinogram", scans.AXES, ("line integrals",) * channels
        facts = _geometry_facts(data.geometry) | {"photons": data.photons}
    elif isinstance(data, Reconstruction):
        name, axes, units = "volume", results.AXES, (data.units,) * channels
        facts = {"pixel_mm": data.pixel_mm, "units": data.units}
    else:
        name, axes, names, units = "maps", maps.AXES, data.materials, data.units
        facts = {"pixel_mm": data.pixel_mm, "materials": data.materials, "units": data.units}
    facts |= {
        key: getattr(data, key, None) for key in ("bins_kev", "spectrum", "response", "slice_positions_mm")
    }
    if not isinstance(data, Scan) and data.centre_mm != ON_THE_AXIS:
        facts["centre_mm"] = np.array(data.centre_mm)
    if facts["bins_kev"] is not None:
        names = tuple(f"{lower:g}-{upper:g} keV" for lower, upper in facts["bins_kev"])
    facts = {"axes": ",".join(axes[-ndim:])} | {key: v for key, v in facts.items() if v is not None}
    return Contents(name, ndim == 4, values, names, units, facts)


def _geometry_facts(geometry: Geometry) -> dict[str, Any]:
    """All but the counts, which the array's shape gives."""
    facts = {name: value for name, value in asdict(geometry).items() if name not in ("detectors", "rows")}
    return facts | {"geometry_kind": geometry.kind}
