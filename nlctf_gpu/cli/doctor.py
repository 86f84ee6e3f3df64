"""`nlctf doctor`."""

from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import DeviceError
from .outputs import print_table

if TYPE_CHECKING:
    from ..devices.base import Device
    from ..doctor.findings import Finding


def doctor(
    compile_for: Annotated[
        str | None,
        typer.Option(
            "--compile",
            metavar="sm_75,sm_120",
            help="Only compile the kernels for these architectures, which needs no GPU.",
        ),
    ] = None,
    channels: Annotated[int, typer.Option(help="The number of channels for --compile.")] = 8,
) -> None:
    """Report the installation, and check every kernel and the projector on each GPU against the CPU."""
    if compile_for is not None:
        _compile([name.strip() for name in compile_for.split(",")], channels)
        return

    from ..devices.cpu import CpuDevice
    from ..doctor.installation import examine_installation

    parts = examine_installation()
    print_table([(p.name, "ok" if p.is_present else "missing", p.detail) for p in parts.values()], 3)
    cpu = CpuDevice() if parts["host compiler"].is_present and parts["kernel cache"].is_present else None
    if not parts["NVIDIA driver"].is_present or not parts["NVRTC"].is_present:
        if cpu is None:
            raise DeviceError("neither a GPU nor the CPU can run the kernels: see the list above")
        print(f"\nNo GPU can be used. Reconstructions run on {cpu.description}.")
        return
    _check_gpus(cpu, [part.name for part in parts.values() if not part.is_present])


def _check_gpus(cpu: "Device | None", missing: list[str]) -> None:
    from ..devices import visible_gpus
    from ..devices.cuda import LIBRARIES, CudaDevice
    from ..doctor.findings import examine_gpu

    failures = [f"{name} is missing" for name in missing if name in LIBRARIES]
    for index, name in enumerate(visible_gpus()):
        try:
            gpu = CudaDevice(index)
        except DeviceError as error:
            failures.append(str(error))
            continue
        print(f"\n{gpu.description}", flush=True)
        findings = examine_gpu(gpu, cpu)
        print_table([("check", "against", "verdict", "error", "limit"), *map(_row, findings)], 3)
        for reason in dict.fromkeys(finding.failure for finding in findings if finding.failure):
            print(reason)
        if wrong := dict.fromkeys(finding.subject for finding in findings if not finding.passed):
            failures.append(f"{name} fails in {', '.join(wrong)}")
    if cpu is None:
        print("\nWith no host compiler, the kernels were checked against known answers only.")
    if failures:
        raise DeviceError("; ".join(failures))
    print("\nEvery check passed.")


def _row(finding: "Finding") -> tuple[str, ...]:
    verdict = "ok" if finding.passed else "FAILED"
    return finding.subject, finding.reference, verdict, f"{finding.error:.1e}", f"{finding.tolerance:.1e}"


def _compile(architectures: list[str], channels: int) -> None:
    from ..devices.launch_plan import ARCHITECTURES, plan_launch
    from ..devices.nvrtc import compile_ahead
    from ..doctor.catalogue import default_builds
    from ..support.arguments import MAX_PLANES, one_of, whole_number

    whole_number(channels, "--channels", 1, MAX_PLANES)
    for architecture in architectures:
        one_of(architecture, ARCHITECTURES, "architecture")
    for architecture in dict.fromkeys(architectures):
        limits = ARCHITECTURES[architecture]
        rows = [["kernel", "threads", "registers", "spilled B", "shared B", "scratch B", "occupancy"]]
        for kernel in default_builds(channels):
            plan = plan_launch(kernel, limits)
            used = compile_ahead(plan, architecture)
            name = kernel.name + " (curved)" * dict(kernel.constants).get("CURVED", 0)
            shared_bytes = plan.shared_bytes + used.static_shared_bytes
            figures = (plan.threads, used.registers, used.spilled_bytes, shared_bytes, plan.scratch_bytes)
            rows.append([name, *map(str, figures), f"{plan.occupancy(used.registers):.0%}"])
        print(f"{architecture}, {channels} channel{'s' * (channels > 1)}")
        print_table(rows)
        print(flush=True)
