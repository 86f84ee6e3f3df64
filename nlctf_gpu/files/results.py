"""Result files, whole or one slice at a time."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import h5py
import numpy as np

from ..datatypes.result import CHECK_ARRAYS, Reconstruction, check_arrays, record_of_stack, with_arrays
from ..datatypes.scan import checked_positions
from ..errors import InputError, InputWarning
from ..support.arguments import positive_number
from ..support.arrays import Array, to_numpy
from . import PathLike, hdf5
from .geometries import read_geometry, write_geometry
from .parts import StoredArray
from .scans import read_bins

AXES = ("slice", "channel", "row", "column")
_RECORDS = ("parameters", "estimates", "versions", "timings", "metadata")
_PER_CM = {"cm": 1, "mm": 10, "m": 0.01}


class ResultReader:
    """An open result file. `record` holds every field of the `Reconstruction` but its images."""

    def __init__(self, file: h5py.File) -> None:
        self.path = file.filename
        if hdf5.file_kind(file) != "result":
            holds = hdf5.HOLDS.get(hdf5.file_kind(file), "has no /volume")
            raise InputError(f"{self.path} {holds}, and a result of `nlctf reconstruct` is needed")
        self._volume = hdf5.dataset(file, "volume")
        self.shape: tuple[int, ...] = self._volume.shape
        if len(self.shape) not in (3, 4) or 0 in self.shape:
            raise InputError(
                f"/volume has shape {self.shape}, but must be (channel, row, column) or (slice, channel, "
                f"row, column)"
            )
        self.channels = self.shape[-3]
        self.slices = self.shape[0] if len(self.shape) == 4 else None
        self.units = "HU" if hdf5.attribute(self._volume, "units") == "HU" else "1/cm"
        self._to_per_cm = 1 if self.units == "HU" else _factor_to_per_cm(self._volume)
        self._checks = hdf5.datasets_beside(self._volume, CHECK_ARRAYS)
        self.record: dict[str, Any] = _read_record(file, self._volume) | {"units": self.units}

    @property
    def values(self) -> StoredArray:
        return StoredArray(self._volume, self._to_per_cm)

    @property
    def spread(self) -> StoredArray | None:
        return StoredArray(self._checks["spread"], self._to_per_cm) if "spread" in self._checks else None

    def read(self) -> Reconstruction:
        return self._read(None, self.record)

    def read_slice(self, index: int) -> Reconstruction:
        """One slice, with no slice axis. A result that has none is its own slice 0."""
        hdf5.require_slice(self.path, index, self.slices)
        if self.slices is None:
            return self.read()
        history = {name: v[index] if v.ndim == 2 else v for name, v in self.record["history"].items()}
        record: dict[str, Any] = self.record | {"history": history, "slice_positions_mm": None}
        return self._read(index, record)

    def _read(self, index: int | None, record: dict[str, Any]) -> Reconstruction:
        checks: dict[str, Any] = {name: self._values(data, index) for name, data in self._checks.items()}
        return Reconstruction(self._values(self._volume, index), **record, **checks)

    def _values(self, data: h5py.Dataset, index: int | None) -> np.ndarray:
        values = hdf5.read(data, index).astype(np.float32, copy=False)
        if not np.isfinite(values).all():
            raise InputError(f"{hdf5.place(data)} contains NaN or infinity")
        values *= self._to_per_cm
        return values


@contextmanager
def open_result(path: PathLike) -> Iterator[ResultReader]:
    with hdf5.open_file(path) as file:
        with hdf5.naming(path):
            reader = ResultReader(file)
        yield reader


def _factor_to_per_cm(volume: h5py.Dataset) -> float:
    units = hdf5.attribute(volume, "units")
    if units is None:
        warnings.warn(f"{hdf5.place(volume)} has no units; taking 1/cm", InputWarning, stacklevel=2)
        return 1
    spelling = str(units).lower().replace(" ", "")
    for length, factor in _PER_CM.items():
        if spelling in (form.format(length) for form in ("1/{}", "/{}", "{}-1", "{}^-1", "{}⁻¹")):
            return factor
    raise InputError(f"/volume has units {units!r}, but must be attenuation in 1/cm")


def _read_record(file: h5py.File, volume: h5py.Dataset) -> dict[str, Any]:
    record: dict[str, Any] = {name: hdf5.read_record(file, name) for name in _RECORDS}
    record["pixel_mm"] = positive_number(hdf5.attribute(volume, "pixel_mm"), "the attribute pixel_mm")
    record["centre_mm"] = hdf5.read_centre(volume)
    record["method"], record["device"] = (str(hdf5.attribute(file, key, "")) for key in ("method", "device"))
    geometry, history = hdf5.find(file, "geometry"), hdf5.find(file, "history")
    detectors = None if geometry is None else hdf5.attribute(geometry, "detectors")
    record["geometry"] = None if detectors is None else read_geometry(file, detectors)
    names = history if isinstance(history, h5py.Group) else ()
    record["history"] = {name: hdf5.read(hdf5.dataset(history, name)) for name in names}
    record["bins_kev"] = read_bins(file, volume.shape[-3])
    record["spectrum"] = hdf5.read_optional(file, "spectrum")
    positions = hdf5.read_optional(file, "slice_positions_mm")
    record["slice_positions_mm"] = checked_positions(positions, volume.shape)
    return record


def write_result(
    result: Reconstruction, path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    arrays = {"volume": result.volume} | check_arrays(result)
    size = 4 * result.volume.size * len(arrays)
    with hdf5.create_file(path, "result", overwrite=overwrite, inputs=inputs, data_bytes=size) as file:
        for name, array in arrays.items():
            file[name] = to_numpy(array).astype(np.float32, copy=False)
        _describe(file, result)


class ResultWriter:
    """Takes the slices of a stack in any order, and keeps only their records in memory."""

    def __init__(self, file: h5py.File, slices: int | None, path: PathLike) -> None:
        self._file, self._slices, self._path = file, slices, path
        self._records: dict[int, Reconstruction] = {}

    def write(self, index: int, result: Reconstruction) -> None:
        """One slice, or a slab of them that starts at `index`."""
        arrays = {"volume": result.volume} | check_arrays(result)
        write_slices(self._file, arrays, index, self._slices, self._path)
        self._records[index] = with_arrays(result, lambda array: _no_pixels(array.shape))

    def _finish(self) -> None:
        records, written = [], 0
        while written < (self._slices or 1):
            if written not in self._records:
                raise InputError(f"{self._path} is incomplete: slice {written} was never written")
            records.append(record := self._records[written])
            written += len(record.volume) if record.volume.ndim == 4 else 1
        whole = _no_pixels(self._file["volume"].shape)
        _describe(self._file, record_of_stack(records, whole) if self._slices else records[0])


def write_slices(
    file: h5py.File, arrays: dict[str, Array], first: int, slices: int | None, path: PathLike
) -> None:
    """A slice or a slab of each of these datasets, which are made where they are not there yet."""
    for name, array in arrays.items():
        if name not in file:
            hdf5.create_stack(file, name, (*([] if slices is None else [slices]), *array.shape[-3:]), path)
        place = slice(first, first + len(array)) if array.ndim == 4 else first
        file[name][... if slices is None else place] = to_numpy(array)


def describe_checks(file: h5py.File, axes: tuple[str, ...]) -> None:
    for name in CHECK_ARRAYS:
        if name in file:
            hdf5.needs_version(file, 3)
            hdf5.label_axes(file[name], axes)


def _no_pixels(shape: tuple[int, ...]) -> np.ndarray:
    return np.zeros((*shape[:-2], 1, 1))


@contextmanager
def result_writer(
    path: PathLike, slices: int | None, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[ResultWriter]:
    """Write a result slice by slice. With `slices=None` it takes slice 0 and has no slice axis."""
    with hdf5.create_file(path, "result", overwrite=overwrite, inputs=inputs) as file:
        writer = ResultWriter(file, slices, path)
        yield writer
        writer._finish()


def _describe(file: h5py.File, result: Reconstruction) -> None:
    hdf5.label_axes(file["volume"], AXES)
    describe_checks(file, AXES)
    file["volume"].attrs.update(pixel_mm=result.pixel_mm, units=result.units)
    hdf5.write_centre(file["volume"], result.centre_mm)
    if result.units != "1/cm":
        hdf5.needs_version(file, 2)
    file.attrs.update(method=result.method, device=result.device)
    for name in _RECORDS:
        hdf5.write_record(file, name, getattr(result, name))
    if result.geometry is not None:
        write_geometry(file, result.geometry)
    history = file.create_group("history", track_order=True)
    for name, values in result.history.items():
        history[name] = to_numpy(values)
    hdf5.write_optional(file, bins_kev=result.bins_kev, spectrum=result.spectrum)
    hdf5.write_slice_positions(file, result.slice_positions_mm)
