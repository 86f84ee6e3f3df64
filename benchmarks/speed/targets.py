"""Whole reconstructions on the CPU, in passes of ASTRA's plain CPU projector."""

import time
from contextlib import closing
from functools import partial
from importlib.util import find_spec

import numpy as np
from threadpoolctl import threadpool_limits

from nlctf_gpu.datatypes.geometry import resolve_grid
from nlctf_gpu.devices import select_device
from nlctf_gpu.projection import make_projector

from .bench import TARGET_HEADER, Bench, at_least, at_most, threads


def report(bench: Bench) -> None:
    if not find_spec("astra"):
        bench.experiment.say("The targets are not measured: they need the `astra` extra.")
        return
    device, geometry = select_device("cpu", threads=1), bench.case.scan.geometry
    grid, sinogram = resolve_grid(geometry, **bench.case.grid), device.asarray(bench.case.scan.sinogram)
    ours = make_projector(device, geometry, grid, "builtin")
    image = ours.back(sinogram)
    results = {}

    def whole(count: int) -> None:
        with threads(count):
            results["nlctf"] = bench.reconstruct("nlctf", device="cpu")

    with closing(make_projector(device, geometry, grid, "astra")) as astra:
        one_pass, our_pass, on_one, on_two = bench.seconds(
            device,
            lambda: astra.back(astra.forward(image)),
            lambda: ours.back(ours.forward(image)),
            lambda: whole(1),
            lambda: whole(2),
        )
    marks = []
    with threads(2):
        bench.reconstruct(
            "nlctf-paper",
            device="cpu",
            iterations=1 + bench.repeats,
            callback=lambda _: marks.append(time.perf_counter()),
        )
    paper = (marks[-1] - marks[0]) / bench.repeats
    stages = ", ".join(f"{name} {seconds:.2g}" for name, seconds in results["nlctf"].timings.items())
    bench.experiment.say(
        f"One pass is ASTRA's `line_fanflat` forward and back over all channels on one thread: "
        f"{one_pass:.3g} s. The last `nlctf` run on two threads, in seconds: {stages}."
    )
    rows = [
        at_most(
            f"the whole default `nlctf`, two threads ({on_two:.3g} s), in passes", on_two / one_pass, 0.75
        ),
        at_most(
            f"one `nlctf-paper` iteration, two threads ({paper:.3g} s), in passes", paper / one_pass, 0.5
        ),
        at_least(
            f"our forward and back projection, one thread ({our_pass:.3g} s), times ASTRA's",
            one_pass / our_pass,
            20,
        ),
        at_least(f"`nlctf` on two threads against one ({on_one:.3g} s)", on_one / on_two, 1.7),
    ]
    bench.table("Speed on the CPU", TARGET_HEADER, rows)


def report_cores(bench: Bench) -> None:
    """What a second thread gives to work with no serial part: the ceiling for a whole reconstruction."""
    geometry = bench.case.scan.geometry
    grid = resolve_grid(geometry, **bench.case.grid)
    one, two = (select_device("cpu", threads=count) for count in (1, 2))
    sinogram, square = one.asarray(bench.case.scan.sinogram), np.ones((4 * grid.rows,) * 2, np.float32)

    def multiply(count: int) -> None:
        with threadpool_limits(count):
            np.matmul(square, square)

    projections = (partial(make_projector(device, geometry, grid).back, sinogram) for device in (one, two))
    times = bench.seconds(one, partial(multiply, 1), partial(multiply, 2), *projections)
    rows = [["SGEMM", times[0] / times[1]], ["`project_back`", times[2] / times[3]]]
    bench.table("The machine's cores", ["work", "two threads against one"], rows)
