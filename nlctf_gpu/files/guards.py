"""Checks that come before a file is read or an array is allocated."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import DeviceError, InputError
from ..support.resources import available_memory
from ..support.wording import size_text
from . import PathLike

# Deflate packs at best 1032 bytes into one, so a file that claims more does not hold its data.
MAX_COMPRESSION = 2000
ALWAYS_PLAUSIBLE_BYTES = 2**26
_NOT_WORTH_ASKING_BYTES = 2**12


def readable_file(path: PathLike) -> Path:
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder, not a file")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"{path} is empty")
    except FileNotFoundError:
        raise InputError(f"{path} does not exist") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return file


@contextmanager
def reading(name: PathLike) -> Iterator[None]:
    """Around a call into a format's library, whose errors on a damaged file are of every type."""
    try:
        yield
    except (InputError, DeviceError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"cannot read {name}: it is truncated or damaged ({error})") from None


def array_bytes(shape: tuple[int, ...], dtype: np.dtype) -> int:
    return math.prod(int(length) for length in shape) * dtype.itemsize


def require_stored(name: str, shape: tuple[int, ...], dtype: np.dtype, stored_bytes: int) -> None:
    """Refuse an array that is declared far larger than the bytes that are there to fill it."""
    declared = array_bytes(shape, dtype)
    if declared > max(ALWAYS_PLAUSIBLE_BYTES, MAX_COMPRESSION * stored_bytes):
        raise InputError(
            f"{name} declares shape {shape} ({size_text(declared)}) but holds only {stored_bytes} "
            f"bytes: the file is damaged, or its data was never written"
        )


def require_memory(needed_bytes: int, what: str, remedy: str) -> None:
    if needed_bytes < _NOT_WORTH_ASKING_BYTES:
        return
    available = available_memory()
    if needed_bytes > available:
        raise DeviceError(
            f"{what} needs {size_text(needed_bytes)} of memory, and {size_text(available)} is free: {remedy}"
        )
