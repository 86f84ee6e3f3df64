"""Files of material maps, whole or one slice at a time."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from ..datatypes.maps import MaterialMaps, maps_of_result
from ..datatypes.result import CHECK_ARRAYS, Reconstruction, record_of_stack, with_arrays
from ..datatypes.scan import checked_positions
from ..errors import InputError
from ..support.arguments import positive_number
from ..support.arrays import Array, to_numpy
from . import PathLike, hdf5
from .parts import StoredArray
from .results import ResultReader, describe_checks, write_slices

KIND = "materials"
AXES = ("slice", "material", "row", "column")
_BESIDE = ("noise", *CHECK_ARRAYS)  # optional, and in the shape of the maps


class MapsReader:
    """An open file of material maps."""

    def __init__(self, file: h5py.File) -> None:
        self.path = file.filename
        self._maps = hdf5.dataset(file, "maps")
        self.shape: tuple[int, ...] = self._maps.shape
        self.slices = self.shape[0] if len(self.shape) == 4 else None
        self.materials, self.units = (read_texts(self._maps, name) for name in ("materials", "units"))
        self.pixel_mm = positive_number(hdf5.attribute(self._maps, "pixel_mm"), "the attribute pixel_mm")
        self.centre_mm = hdf5.read_centre(self._maps)
        self._basis, self.metadata = hdf5.read_optional(file, "basis"), hdf5.read_record(file, "metadata")
        self._beside = hdf5.datasets_beside(self._maps, _BESIDE)
        self.slice_positions_mm = checked_positions(
            hdf5.read_optional(file, "slice_positions_mm"), self.shape
        )

    @property
    def values(self) -> StoredArray:
        return StoredArray(self._maps)

    @property
    def spread(self) -> StoredArray | None:
        return StoredArray(self._beside["spread"]) if "spread" in self._beside else None

    def read(self) -> MaterialMaps:
        return self._read(None)

    def read_slice(self, index: int) -> MaterialMaps:
        """One slice, with no slice axis. Maps that have none are their own slice 0."""
        if not 0 <= index < (self.slices or 1):
            raise InputError(f"{self.path} has no slice {index}: it has {self.slices or 1}, counted from 0")
        return self._read(None if self.slices is None else index)

    def _read(self, index: int | None) -> MaterialMaps:
        maps = hdf5.read(self._maps, index).astype(np.float32, copy=False)
        with hdf5.naming(self.path):
            return MaterialMaps(
                maps,
                self.materials,
                self.pixel_mm,
                units=self.units,
                basis=self._basis,
                metadata=self.metadata,
                centre_mm=self.centre_mm,
                slice_positions_mm=self.slice_positions_mm if index is None else None,
                **{name: hdf5.read(data, index) for name, data in self._beside.items()},
            )


def holds_maps(file: h5py.File) -> bool:
    """Also true of a phantom written with plain h5py, which has /maps and no `kind`."""
    return hdf5.file_kind(file) in (KIND, None) and file.get("maps", getlink=True) is not None


@contextmanager
def open_images(path: PathLike) -> Iterator[MapsReader | ResultReader]:
    """A file of material maps or of channel images."""
    with hdf5.open_file(path) as file:
        with hdf5.naming(path):
            reader = MapsReader(file) if holds_maps(file) else ResultReader(file)
        yield reader


@contextmanager
def open_maps(path: PathLike) -> Iterator[MapsReader]:
    with hdf5.open_file(path) as file:
        if not holds_maps(file):
            holds = hdf5.HOLDS.get(hdf5.file_kind(file), "has no /maps")
            raise InputError(f"{path} {holds}, and material maps are needed: reconstruct with --materials")
        with hdf5.naming(path):
            reader = MapsReader(file)
        yield reader


def write_maps(
    maps: MaterialMaps, path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    arrays = _arrays_of(maps)
    size = 4 * maps.maps.size * len(arrays)
    with hdf5.create_file(path, KIND, overwrite=overwrite, inputs=inputs, data_bytes=size) as file:
        for name, array in arrays.items():
            file[name] = to_numpy(array).astype(np.float32, copy=False)
        _describe(file, maps)


def write_map_slices(
    parts: Iterable[MaterialMaps],
    slices: int,
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[PathLike],
    slice_positions_mm: np.ndarray | None = None,
) -> None:
    """Write a stack from its slices, in order, with one in memory at a time."""
    with hdf5.create_file(path, KIND, overwrite=overwrite, inputs=inputs) as file:
        for index, part in zip(range(slices), parts, strict=True):
            write_slices(file, _arrays_of(part), index, slices, path)
            if index == 0:
                _describe(file, part)
                hdf5.write_slice_positions(file, slice_positions_mm)


def write_solved_maps(parts: Iterable[Reconstruction], slices: int | None, path: PathLike) -> None:
    """From the solver's results, in order: one slice, or the pieces of a stack, each with its slice axis."""
    with hdf5.create_file(path, KIND, overwrite=True) as file:
        records, first = [], 0
        for part in parts:
            write_slices(file, _arrays_of(maps_of_result(part)), first, slices, path)
            first += len(part.volume)
            records.append(with_arrays(part, lambda array: array[..., :1, :1].copy()))
        corners = np.concatenate([record.volume for record in records])
        _describe(file, maps_of_result(record_of_stack(records, corners) if slices else records[0]))


def _arrays_of(maps: MaterialMaps) -> dict[str, Array]:
    return {name: array for name in ("maps", *_BESIDE) if (array := getattr(maps, name)) is not None}


def _describe(file: h5py.File, maps: MaterialMaps) -> None:
    describe_checks(file, AXES)
    if "noise" in file:
        hdf5.needs_version(file, 2)
        hdf5.label_axes(file["noise"], AXES)
    hdf5.label_axes(file["maps"], AXES)
    file["maps"].attrs.update(pixel_mm=maps.pixel_mm, materials=maps.materials, units=maps.units)
    hdf5.write_centre(file["maps"], maps.centre_mm)
    hdf5.write_record(file, "metadata", maps.metadata)
    hdf5.write_slice_positions(file, maps.slice_positions_mm)
    if maps.basis is not None:
        file["basis"] = maps.basis
        hdf5.label_axes(file["basis"], ("channel", "material"))


def read_texts(maps: h5py.Dataset, name: str) -> tuple[str, ...]:
    values = hdf5.attribute(maps, name)
    if values is None:
        raise InputError(f"{hdf5.place(maps)} lacks the attribute {name}")
    return tuple(hdf5.plain(value) for value in np.ravel(values))
