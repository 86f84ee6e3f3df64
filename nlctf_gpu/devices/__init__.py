"""Choosing the device."""

import re

from ..errors import InputError, NoGpuError
from ..support.arrays import Array, is_device_array, to_numpy
from .base import Device


def select_device(name: str, threads: int | None = None) -> Device:
    """The device called "auto", "cpu", "cuda" or "cuda:N". `threads` is for the CPU.

    Only "auto" falls back to the CPU, and only where no GPU can be opened. A GPU is not yet checked: work
    for a user goes to `doctor.selfcheck.checked_device`.
    """
    from .cpu import CpuDevice

    if not isinstance(name, str) or not re.fullmatch(r"auto|cpu|cuda(:[0-9]{1,4})?", name):
        raise InputError(f"unknown device {name!r}. Choose from: auto, cpu, cuda, cuda:N")
    if name == "cpu":
        return CpuDevice(threads)

    from .cuda import CudaDevice

    if name != "auto":
        try:
            return CudaDevice(int(name.partition(":")[2] or 0))
        except NoGpuError as error:
            raise NoGpuError(f"device {name!r} is not usable: {error}") from None
    causes = []
    for index in range(max(len(visible_gpus()), 1)):
        try:
            return CudaDevice(index)
        except NoGpuError as error:
            causes.append(error.cause)
    return CpuDevice(threads, reason=causes[0])


def device_holding(array: Array) -> Device:
    """The GPU that `array` is on, for handing results back. That needs no self-check."""
    from .cuda import CudaDevice

    return CudaDevice(array.device.id)


def placed_like(given: Array, computed: Array) -> Array:
    """`computed`, on the host or the GPU that `given` is on."""
    if not is_device_array(given):
        return to_numpy(computed)
    home = device_holding(given)
    with home.active():
        return home.asarray(computed)


def visible_gpus() -> list[str]:
    """The names of the GPUs that the driver shows and CuPy could use. It opens none of them.

    It starts the driver, which does not survive a fork: start workers with "spawn".
    """
    from .cuda import nvrtc_version
    from .driver import find_driver

    try:
        count = find_driver().gpus
        nvrtc_version()
    except NoGpuError:
        return []
    return [f"cuda:{index}" for index in range(count)]
