"""Peak memory, first compilation and growth with size. Linux only."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import nlctf_gpu as nl
from nlctf_gpu.devices import select_device

from .bench import TARGET_HEADER, Bench, at_most

_TEN_TIMES_THE_PIXELS = 1620 / 512
_JOB = """
import json, re, sys
import nlctf_gpu as nl
scan = nl.load(sys.argv[1])
result = nl.reconstruct(scan, device="cpu", **json.loads(sys.argv[2]))
peak_kb = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
figures = {"peak_gb": peak_kb * 1024 / 1e9, "components": len(result.estimates.get("spectral_basis", ()))}
print(json.dumps(result.timings | figures))
"""


def report(bench: Bench) -> None:
    with tempfile.TemporaryDirectory() as cache:
        first = _in_fresh_process(bench.case.scan, {}, NLCTF_CACHE_DIR=cache)
    paper = _in_fresh_process(bench.case.scan, {"method": "nlctf-paper", "iterations": 2})
    rows = [
        at_most("peak memory of `nlctf`, GB", first["peak_gb"], 1),
        at_most("peak memory of `nlctf-paper`, GB", paper["peak_gb"], 1),
        at_most("first compilation of `nlctf`'s kernels, s", first["compile"], 20),
    ]
    bench.table("Memory and compilation", TARGET_HEADER, rows)


def report_scaling(bench: Bench) -> None:
    scans = bench.case.scan, nl.simulate(size=round(bench.case.size * _TEN_TIMES_THE_PIXELS), device="cpu")
    small = _in_fresh_process(scans[0], {"iterations": 1})
    large = _in_fresh_process(scans[1], {"iterations": 1, "options": {"components": small["components"]}})
    priors = [run["matching"] + run["cubes"] for run in (small, large)]
    rows = [
        at_most(f"peak memory ({large['peak_gb']:.2g} GB)", large["peak_gb"] / small["peak_gb"], 11),
        at_most(f"time of matching and one cube update ({priors[1]:.3g} s)", priors[1] / priors[0], 11),
        _projection_row(bench, *(scan.geometry for scan in scans)),
    ]
    bench.table(f"{scans[1].geometry.detectors} pixels a side over {bench.case.size}", TARGET_HEADER, rows)


def _projection_row(bench: Bench, small: nl.FanBeam, large: nl.FanBeam) -> list[object]:
    """The small size is repeated to about the same work, so that both meet the same drift of the machine."""
    growth = large.views * large.detectors**2 / (small.views * small.detectors**2)

    def projections(geometry: nl.FanBeam, count: int) -> Callable[[], object]:
        volume = np.ones((8, geometry.detectors, geometry.detectors), np.float32)
        return lambda: [nl.project(volume, geometry, device="cpu").shape for _ in range(count)]

    many, one = bench.seconds(select_device("cpu"), projections(small, round(growth)), projections(large, 1))
    ratio = one / many * round(growth) / growth
    return at_most(f"forward projection ({one:.3g} s), for each pixel and view", ratio, 1.1)


def _in_fresh_process(scan: nl.Scan, settings: dict, **environment: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scan.h5")
        nl.save(scan, path)
        command = [sys.executable, "-c", _JOB, str(path), json.dumps(settings)]
        return json.loads(subprocess.check_output(command, env=os.environ | environment))
