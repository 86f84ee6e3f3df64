"""The main array of an open file or of an object, read a part at a time: a plane, a channel, a region."""

from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..support.arrays import Array, to_numpy
from . import hdf5


class StoredArray:
    """Always four axes, the first being the slice. Integers and ranges index it; masked rays read as NaN."""

    def __init__(
        self, data: h5py.Dataset | Array, scale: float = 1, valid: h5py.Dataset | Array | None = None
    ) -> None:
        if data.ndim not in (3, 4) or 0 in data.shape:
            raise InputError(f"{hdf5.place(data)} has shape {data.shape}, but must have three or four axes")
        self._data, self._scale, self._valid = data, scale, valid
        self.shape: tuple[int, ...] = (1, *data.shape)[-4:]
        if valid is not None:
            pairs = zip(valid.shape[::-1], data.shape[::-1], strict=False)
            if valid.ndim > data.ndim or any(length not in (1, full) for length, full in pairs):
                raise InputError(f"{hdf5.place(valid)} has shape {valid.shape}, not that of {data.shape}")

    def __getitem__(self, index: Any) -> np.ndarray:
        index = (*(index if isinstance(index, tuple) else [index]), *[slice(None)] * 4)[:4]
        spans = [range(length)[part] for length, part in zip(self.shape, index, strict=True)]
        box = [slice(s.start, s.stop, s.step) if isinstance(s, range) else slice(s, s + 1) for s in spans]
        values = self._box_of(self._data, box).astype(np.float32, copy=False)
        values *= self._scale
        valid: Any = True if self._valid is None else self._box_of(self._valid, box).astype(bool)
        if (valid & ~np.isfinite(values)).any():
            place = hdf5.place(self._data) if isinstance(self._data, h5py.Dataset) else "the array"
            raise InputError(f"{place} contains NaN or infinity")
        if self._valid is not None:
            np.copyto(values, np.nan, where=~valid)
        return values.reshape([len(span) for span in spans if isinstance(span, range)])

    @staticmethod
    def _box_of(data: h5py.Dataset | Array, box: list[slice]) -> np.ndarray:
        """Axes along which a mask is broadcast stay so."""
        parts = zip(box[4 - data.ndim :], data.shape, strict=True)
        index = tuple(part if length > 1 else slice(None) for part, length in parts)
        return hdf5.read(data, index) if isinstance(data, h5py.Dataset) else np.array(to_numpy(data[index]))
