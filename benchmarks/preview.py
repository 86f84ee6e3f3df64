"""`nlctf reconstruct --preview` beside the full run, on the whole of the measured walnut.

NLCTF_TEST_DATA=... python -m benchmarks.preview [--folder DIR] [--no-full]

Both are whole commands, with their start-up. An untimed preview first compiles the kernels.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import nlctf_gpu as nl


def walnut(data: Path) -> nl.Scan:
    with np.load(data / "walnut/walnut_cone.npz") as stored:
        sinogram = stored["sinogram"].astype(np.float32).swapaxes(0, 1)[:, None]
    return nl.Scan(sinogram, nl.ConeBeam(210.66, 553.74, 0.4, 256, np.arange(241) * 1.5, rows=256))


def seconds_of(folder: Path, output: str, *flags: str) -> np.ndarray:
    """By the clock, and of the CPU."""

    def now() -> np.ndarray:
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), used.ru_utime + used.ru_stime])

    command = [sys.executable, "-m", "nlctf_gpu", "reconstruct", folder / "scan.h5", "-o", folder / output]
    started = now()
    subprocess.run([*command, "--overwrite", *flags], check=True, stdout=subprocess.DEVNULL)
    return now() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, help="keep the results and the picture here")
    parser.add_argument("--no-full", action="store_true", help="time only the preview")
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = chosen.folder or Path(scratch)
        nl.save(walnut(Path(os.environ["NLCTF_TEST_DATA"])), folder / "scan.h5", overwrite=True)
        quick = [seconds_of(folder, "preview.h5", "--preview") for _ in range(2)][-1]
        print("preview: {:.1f} s, and {:.1f} s of CPU".format(*quick), flush=True)
        if not chosen.no_full:
            full = seconds_of(folder, "full.h5")
            print("full run: {:.0f} s, and {:.0f} s of CPU".format(*full))
            print("the full run takes {:.0f} times as long, and {:.0f} times the CPU".format(*full / quick))


if __name__ == "__main__":
    main()
