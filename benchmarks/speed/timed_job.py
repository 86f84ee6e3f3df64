"""One timing of whichever release is on the path, without compilation. `release.py` runs it as a script."""

import json
import statistics
import sys
import time
from contextlib import suppress
from unittest import mock

import numpy as np

import nlctf_gpu as nl
from nlctf_gpu.methods import METHODS


class _SolverReached(BaseException):
    pass


def whole(scan: nl.Scan, grid: dict, image_path: str) -> float:
    nl.reconstruct(nl.simulate(size=32, device="cpu"), device="cpu", iterations=1)  # for the imports
    started = time.perf_counter()
    result = nl.reconstruct(scan, device="cpu", **grid)
    seconds = time.perf_counter() - started - result.timings.get("compile", 0)
    np.save(image_path, result.volume)
    return seconds


def paper(scan: nl.Scan, grid: dict, _: str) -> float:
    marks = []
    nl.reconstruct(
        scan,
        "nlctf-paper",
        device="cpu",
        iterations=2,
        callback=lambda _: marks.append(time.perf_counter()),
        **grid,
    )
    return marks[1] - marks[0]


def host(scan: nl.Scan, grid: dict, _: str) -> float:
    times = []
    with mock.patch.object(METHODS["nlctf"], "__init__", side_effect=_SolverReached):
        for _ in range(6):
            started = time.perf_counter()
            with suppress(_SolverReached):
                nl.reconstruct(scan, device="cpu", **grid)
            times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


if __name__ == "__main__":
    job, scan_path, grid_json, image_path = sys.argv[1:]
    timed = {"whole": whole, "paper": paper, "host": host}[job]
    print(json.dumps([timed(nl.load(scan_path), json.loads(grid_json), image_path), nl.__file__]))
