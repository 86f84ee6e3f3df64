"""Compiling a kernel for any architecture as CuPy would, with no GPU and no driver."""

import re
from dataclasses import dataclass

from ..errors import DeviceError, NoGpuError
from .cuda import COMPILE_OPTIONS, INSTALL_GPU, load_cupy, nvrtc_version
from .launch_plan import LaunchPlan


@dataclass(frozen=True)
class Resources:
    """What the assembler reports. Spills are in bytes a thread, over the kernel and its routines."""

    registers: int
    spilled_bytes: int
    stack_bytes: int
    static_shared_bytes: int


def cupy_options(architecture: str) -> tuple[str, ...]:
    """Our options, and those that CuPy adds on the way to NVRTC."""
    nvrtc_version()
    core = load_cupy()._core.core
    try:
        options = core.assemble_cupy_compiler_options(COMPILE_OPTIONS)
        if hasattr(core, "add_runtime_include_dirs"):  # where CuPy looks for the headers from 14.3 on
            options = core.add_runtime_include_dirs(options)
    except RuntimeError as error:
        raise NoGpuError(f"CuPy does not find CUDA's headers ({error}): {INSTALL_GPU}") from None
    return (*options, "-ftz=true", f"-arch={architecture}", "--device-as-default-execution-space")


def compile_ahead(plan: LaunchPlan, architecture: str) -> Resources:
    """Compile to machine code, and read its needs from the log. The code itself is not kept."""
    options = (*cupy_options(architecture), "--ptxas-options=-v")
    nvrtc, name = load_cupy().cuda.nvrtc, plan.kernel.name
    program = nvrtc.createProgram(plan.source, f"{name}.cu", [], [])
    try:
        nvrtc.compileProgram(program, options)
        log = nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        log = nvrtc.getProgramLog(program)
        raise DeviceError(
            f"NVRTC {nvrtc_version()} cannot compile {name} for {architecture}:\n{log}"
        ) from None
    finally:
        nvrtc.destroyProgram(program)

    def figures(label: str) -> list[int]:
        return [int(number) for number in re.findall(rf"(\d+) {label}", log)]

    if not figures("registers") or not figures("bytes spill stores"):
        raise DeviceError(f"NVRTC compiled {name}, but its log has no registers or spills:\n{log}")
    return Resources(
        max(figures("registers")),
        sum(figures("bytes spill stores")),
        max(figures("bytes stack frame")),
        sum(figures("bytes smem")),
    )
