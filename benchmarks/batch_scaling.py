"""What long runs cost: 100 slices against 10 and against a library call, and 200 calls in one process."""

import gc
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import psutil

import nlctf_gpu as nl
from nlctf_gpu.files.scans import write_scan_slices

from .experiment import Experiment, parser

_LIMIT = 1.1
_SMALL_SIZE = 64
# Linux only. The process's own ru_maxrss would include that of the benchmark, which started it.
COMMAND_THAT_TELLS_ITS_PEAK = """
import re, resource
from nlctf_gpu.cli import main
try:
    main()
finally:
    own = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
    print(own, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__, size=128, methods=False)
    options.add_argument("--method", default="nlctf", help="default: nlctf")
    options.add_argument("--only", choices=("slices", "leaks"), help="default: both")
    experiment = Experiment("batch_scaling", options.parse_args(argv))
    if experiment.arguments.only != "leaks":
        with tempfile.TemporaryDirectory() as folder:
            _many_slices(experiment, Path(folder))
    if experiment.arguments.only != "slices":
        _many_calls(experiment)


def _many_slices(experiment: Experiment, folder: Path) -> None:
    method, counts = experiment.arguments.method, (1, 3) if experiment.quick else (10, 100)
    scan = nl.simulate(size=experiment.size)
    for count in counts:
        write_scan_slices([scan] * count, count, folder / f"{count}.h5", overwrite=False)
    device = nl.reconstruct(scan, method).device
    experiment.say(
        f"`{method}` on copies of one slice of {scan.channels} x {experiment.size} x {experiment.size}, on "
        f"{device}. A command's time is its whole wall time, start-up included. Its memory is the peak "
        f"resident size of the command plus that of its worker. Each ratio should be at most {_LIMIT}."
    )
    rows = []
    for command in (["reconstruct"], ["batch", "--workers=1"]):
        calls = _warm_calls(scan, method)
        (_, few_mb), (seconds, many_mb) = (_measure(command, folder / f"{n}.h5", method) for n in counts)
        call = statistics.median(calls + _warm_calls(scan, method))
        a_slice = seconds / counts[1]
        memory = (f"{few_mb:.0f}", f"{many_mb:.0f}", _judged(many_mb / few_mb))
        rows.append([" ".join(command), *memory, f"{a_slice:.3f}", f"{call:.3f}", _judged(a_slice / call)])
    memory_titles = (*(f"MB for {count}" for count in counts), "ratio")
    experiment.table("Many slices", ["command", *memory_titles, "s a slice", "s a call", "ratio"], rows)


def _judged(ratio: float) -> str:
    return f"{ratio:.3f}" + " (missed)" * (ratio > _LIMIT)


def _warm_calls(scan: nl.Scan, method: str) -> list[float]:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        nl.reconstruct(scan, method)
        seconds.append(time.perf_counter() - started)
    return seconds


def _measure(command: list[str], scan: Path, method: str) -> tuple[float, float]:
    """Seconds and peak megabytes."""
    output = scan.with_name(f"{command[0]}-{scan.name}")
    arguments = [*command, str(scan), "-o", str(output), "--method", method]
    started = time.perf_counter()
    ran = subprocess.run(
        [sys.executable, "-c", COMMAND_THAT_TELLS_ITS_PEAK, *arguments],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    own_kib, worker_kib = map(int, ran.stdout.split()[-2:])
    return time.perf_counter() - started, (own_kib + worker_kib * (command[0] == "batch")) * 1024 / 1e6


def _many_calls(experiment: Experiment) -> None:
    warm_up, calls = (1, 2) if experiment.quick else (20, 200)
    scan, rows = nl.simulate(size=_SMALL_SIZE), []
    for projector in ["builtin"] + ["astra"] * bool(find_spec("astra")):
        resident_mb = []
        for count in (warm_up, calls):
            for _ in range(count):
                nl.reconstruct(scan, experiment.arguments.method, iterations=1, projector=projector)
            gc.collect()
            resident_mb.append(psutil.Process().memory_info().rss / 1e6)
        before, after = resident_mb
        rows.append([projector, f"{before:.1f}", f"{after:.1f}", f"{(after - before) / calls * 1000:.1f}"])
    experiment.say(
        f"{calls} calls of one iteration at {_SMALL_SIZE} x {_SMALL_SIZE}, after {warm_up} to warm up. A "
        f"leak of one result a call would show as {4 * scan.channels * _SMALL_SIZE**2 / 1000:.0f} kB."
    )
    experiment.table("Many calls", ["projector", "MB before", "MB after", "kB a call"], rows)


if __name__ == "__main__":
    main()
