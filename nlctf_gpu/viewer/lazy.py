"""A layer's data: as much of an array as napari asks of one, read from the file plane by plane."""

import math
from typing import Any

import numpy as np

from ..files.parts import StoredArray


class LazyArray:
    """The stored `axes`, in that order. The others stay at slice 0 and `channel`.

    `owner` keeps the file open for as long as a layer shows it.
    """

    dtype = np.dtype(np.float32)

    def __init__(self, values: StoredArray, axes: tuple[int, ...], channel: int, owner: object) -> None:
        self._values, self._axes, self._channel, self._owner = values, axes, channel, owner
        self.shape = tuple(values.shape[axis] for axis in axes)
        self.ndim, self.size = len(axes), math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        parts = list(key) if isinstance(key, tuple) else [key]
        at = next((place for place, part in enumerate(parts) if part is Ellipsis), None)
        before, after = (parts, []) if at is None else (parts[:at], parts[at + 1 :])
        parts = [*before, *[slice(None)] * (self.ndim - len(before) - len(after)), *after]
        index: list[Any] = [0, self._channel, 0, 0]
        for axis, part in zip(self._axes, parts, strict=True):
            index[axis] = part
        kept = [axis for axis in self._axes if isinstance(index[axis], slice)]
        return self._values[tuple(index)].transpose([sorted(kept).index(axis) for axis in kept])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)
