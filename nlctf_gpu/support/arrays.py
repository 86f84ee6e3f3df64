"""Telling NumPy arrays from CuPy arrays without importing CuPy."""

from contextlib import nullcontext
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError

Array: TypeAlias = Any  # a NumPy or a CuPy array


def is_device_array(array: object) -> bool:
    return hasattr(array, "__cuda_array_interface__") and hasattr(array, "get")


def to_numpy(array: Array) -> np.ndarray:
    return array.get() if is_device_array(array) else np.asarray(array)


def real_array(values: object, name: str) -> Array:
    """`values` as an array of real numbers, left on its device and not copied where it is one."""
    try:
        array: Array = values if is_device_array(values) else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def all_usable_as_float32(array: Array) -> bool:
    with array.device if is_device_array(array) else nullcontext():  # CuPy computes on the current GPU
        return bool(usable_as_float32(array).all())


def usable_as_float32(array: Array) -> Array:
    """True where a value is neither NaN nor beyond the range of float32."""
    if array.dtype.kind != "f":
        return array == array
    if array.dtype.itemsize <= 4:
        return np.isfinite(array) if isinstance(array, np.ndarray) else abs(array) < np.inf
    return abs(array) <= float(np.finfo(np.float32).max)
