"""Running the catalogue's jobs, and judging their results."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from ..devices.base import Device
from ..errors import DeviceError, InputError
from ..support.arrays import Array, to_numpy
from .answers import astra_pairs
from .catalogue import CATALOGUE
from .cones import astra_cone_pairs
from .samples import DEFAULT, PAPER, Sizes

_ASTRA_TOLERANCE = 0.03  # its CPU pair passes too; a shift by a quarter of a pixel does not


@dataclass(frozen=True)
class Finding:
    subject: str
    reference: str
    error: float  # relative, in the L2 norm
    tolerance: float
    failure: str = ""  # why there is no result

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance  # False for NaN


def relative_error(computed: Array, expected: Array) -> float:
    computed, expected = (to_numpy(array).astype(np.float64) for array in (computed, expected))
    with np.errstate(all="ignore"):
        return float(np.linalg.norm(computed - expected) / np.linalg.norm(expected))


def against_answer(kernel: str, device: Device, sizes: Sizes) -> Finding:
    job = CATALOGUE[kernel].answer
    with device.active():
        return Finding(kernel, "known answer", relative_error(*job.run(device, sizes)), job.tolerance)


def against_device(kernel: str, device: Device, reference: Device, sizes: Sizes) -> Finding:
    job, results = CATALOGUE[kernel].sample, []
    for each in (device, reference):
        with each.active():
            results.append(to_numpy(job.run(each, sizes)))
    return Finding(kernel, reference.name, relative_error(*results), job.tolerance)


def astra_findings(device: Device, reference: Device, in_3d: bool = False) -> list[Finding]:
    pairs = astra_cone_pairs(device, reference) if in_3d else astra_pairs(device, reference)
    return [
        Finding(f"ASTRA {name}", reference.name, relative_error(*pair), _ASTRA_TOLERANCE)
        for name, pair in pairs.items()
    ]


def examine_gpu(gpu: Device, cpu: Device | None) -> list[Finding]:
    """Every check at full size. One that cannot run is a finding too, and the rest go on."""
    findings: list[Finding] = []

    @contextmanager
    def noting_failure(subject: str) -> Iterator[None]:
        try:
            yield
        except DeviceError as error:
            findings.append(Finding(subject, "", math.nan, math.nan, str(error)))

    for kernel, entry in CATALOGUE.items():
        sizes = DEFAULT if entry.serves_the_default else PAPER
        with noting_failure(kernel):
            findings.append(against_answer(kernel, gpu, sizes))
            if cpu is not None:
                findings.append(against_device(kernel, gpu, cpu, sizes))
    with suppress(InputError), noting_failure("ASTRA"):  # without it, the builtin pair serves
        findings += astra_findings(gpu, cpu or gpu)
        findings += astra_findings(gpu, cpu or gpu, in_3d=True)
    return findings
