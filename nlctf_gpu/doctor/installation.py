"""What is installed, what is missing, and how to get it."""

import platform
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..devices import host_build
from ..devices.cuda import LIBRARIES, library_path, load_cupy, nvrtc_version
from ..devices.driver import find_driver
from ..devices.nvrtc import cupy_options
from ..errors import DeviceError, InputError
from ..projection.astra import load_astra
from ..version import __version__


@dataclass(frozen=True)
class Part:
    name: str
    is_present: bool
    detail: str  # its version, or what is wrong and the remedy


def examine_installation() -> dict[str, Part]:
    probes: dict[str, Callable[[], str]] = {
        "nlctf-gpu": lambda: f"{__version__}, Python {platform.python_version()}, {platform.platform()}",
        "host compiler": lambda: host_build.find_compiler().version,
        "kernel cache": lambda: str(host_build.cache_folder()),
        "NVIDIA driver": _driver,
        "CuPy": lambda: load_cupy().__version__,
        "NVRTC": _nvrtc,
        **{name: partial(library_path, name) for name in LIBRARIES},
        "ASTRA": _astra,
    }
    return {name: _probed(name, probe) for name, probe in probes.items()}


def _probed(name: str, probe: Callable[[], str]) -> Part:
    try:
        return Part(name, True, probe())
    except (InputError, DeviceError) as error:
        return Part(name, False, str(error))


def _driver() -> str:
    driver = find_driver()
    return f"CUDA {driver.cuda_version}, {driver.gpus} GPU{'s' * (driver.gpus > 1)}"


def _nvrtc() -> str:
    cupy_options("sm_75")  # they need CUDA's headers
    version = nvrtc_version()
    major = load_cupy().cuda.runtime.runtimeGetVersion() // 1000
    if not version.startswith(f"{major}."):
        return f"{version}, though CuPy was built for CUDA {major}; uninstall the other NVRTC if kernels fail"
    return version


def _astra() -> str:
    astra = load_astra(with_cuda=False)
    return f"{astra.__version__}, {'with' if astra.has_feature('cuda') else 'without'} CUDA"
