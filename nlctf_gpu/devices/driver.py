"""Asking NVIDIA's driver directly. That is quick, and tells a missing driver from a missing CuPy."""

import ctypes
import os
import sys
from dataclasses import dataclass

from ..errors import NoGpuError

_LIBRARY = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_NO_DEVICE = 100  # CUDA_ERROR_NO_DEVICE
_OLDEST = (12, 0)
_INSTALL = "release 525 or later, from nvidia.com/drivers or the system's packages"


@dataclass(frozen=True)
class Driver:
    cuda_version: str  # the newest that it runs
    gpus: int


def find_driver() -> Driver:
    """A driver that can run our CUDA on at least one GPU, or a `NoGpuError` that says what is missing."""
    try:
        library = _load_library()
    except OSError:
        raise NoGpuError(f"no NVIDIA driver was found: install {_INSTALL}") from None
    encoded, count = ctypes.c_int(), ctypes.c_int()
    status = (
        library.cuDriverGetVersion(ctypes.pointer(encoded))
        or library.cuInit(0)
        or library.cuDeviceGetCount(ctypes.pointer(count))
    )
    if status not in (0, _NO_DEVICE):
        raise NoGpuError(f"the NVIDIA driver does not start (CUDA error {status}): check `nvidia-smi`")
    if not count.value:
        hidden = os.environ.get("CUDA_VISIBLE_DEVICES")
        hint = "check `nvidia-smi`" if hidden is None else f"CUDA_VISIBLE_DEVICES is {hidden!r}"
        raise NoGpuError(f"the NVIDIA driver sees no GPU: {hint}")
    major, minor = encoded.value // 1000, encoded.value % 1000 // 10
    if (major, minor) < _OLDEST:
        raise NoGpuError(f"the NVIDIA driver only runs CUDA {major}.{minor}: install {_INSTALL}")
    return Driver(f"{major}.{minor}", count.value)


def is_open(index: int) -> bool:
    """Whether this process has a context on that GPU. Asking makes none."""
    library, device, flags, is_active = _load_library(), ctypes.c_int(), ctypes.c_uint(), ctypes.c_int()
    status = library.cuDeviceGet(ctypes.pointer(device), index) or library.cuDevicePrimaryCtxGetState(
        device, ctypes.pointer(flags), ctypes.pointer(is_active)
    )
    return not status and bool(is_active.value)


def memory_of(index: int) -> int:
    """That GPU's memory in bytes, or 0 if the driver will not say. Asking does not open it."""
    library, device, size = _load_library(), ctypes.c_int(), ctypes.c_size_t()
    if not library.cuDeviceGet(ctypes.pointer(device), index):
        library.cuDeviceTotalMem_v2(ctypes.pointer(size), device)
    return size.value


def _load_library() -> ctypes.CDLL:
    return ctypes.CDLL(_LIBRARY)
