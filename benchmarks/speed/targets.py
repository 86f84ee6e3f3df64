"""What a second thread gives, and our projectors beside ASTRA's on the CPU."""

from contextlib import closing
from functools import partial
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

from nlctf_gpu.datatypes.geometry import resolve_grid
from nlctf_gpu.devices import select_device
from nlctf_gpu.projection import make_projector

from ..store import MissingData
from .bench import TARGET_HEADER, Bench, at_least, threads


def report_astra(bench: Bench) -> None:
    """ASTRA takes one channel at a time, so one is timed for all."""
    if not find_spec("astra"):
        raise MissingData("it needs the `astra` extra")
    device, geometry = select_device("cpu", threads=1), bench.case.scan.geometry
    grid, image = resolve_grid(geometry, **bench.case.grid), device.asarray(bench.case.reference)
    ours = make_projector(device, geometry, grid, "builtin")
    with closing(make_projector(device, geometry, grid, "astra")) as astra:
        one_channel, seconds = bench.seconds(
            device, lambda: astra.back(astra.forward(image[:1])), lambda: ours.back(ours.forward(image))
        )
    label = f"forward and back projection on one thread ({seconds:.3g} s), times as fast as `line_fanflat`"
    bench.table("Beside ASTRA", TARGET_HEADER, [at_least(label, len(image) * one_channel / seconds, 20)])


def report_cores(bench: Bench) -> None:
    """SGEMM has no serial part, so what it gains is the most that this machine allows."""
    square = np.ones((8 * bench.case.size,) * 2, np.float32)

    def multiply(count: int) -> None:
        with threadpool_limits(count):
            np.matmul(square, square)

    def whole(count: int) -> None:
        with threads(count):
            bench.reconstruct("nlctf", device="cpu")

    jobs = (partial(job, count) for job in (multiply, whole) for count in (1, 2))
    times = bench.seconds(select_device("cpu"), *jobs)
    ceiling, gain = times[0] / times[1], times[2] / times[3]
    label = f"what `nlctf` gains ({gain:.2f}) over what SGEMM gains ({ceiling:.2f})"
    bench.table("Two threads against one", TARGET_HEADER, [at_least(label, gain / ceiling, 0.95)])
