"""The peak memory of `nlctf export` of a large result, in every format. Linux only.

python -m benchmarks.exports [--gb 1] [--size 512]
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from nlctf_gpu.files.tables import aligned

OUTPUTS = ["v.dcm", "v.ome.zarr", "v.ome.tif", "slices/", "v.nii", "v.nii.gz", "v.nrrd", "v.mhd", "v.mha"]
OUTPUTS += ["v.tif", "v.npy", "v.npz", "v.mat"]
LIMIT_MB_A_GB = 300
_CHANNELS = 2
_JOB = """
import re, time
from nlctf_gpu.cli import main
try:
    main()
finally:
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1], time.process_time())
"""


def write_noise(path: Path, gigabytes: float, size: int) -> None:
    slices = max(round(gigabytes * 1e9 / (4 * _CHANNELS * size**2)), 2)
    rng = np.random.default_rng(0)
    with h5py.File(path, "w") as file:
        volume = file.create_dataset("volume", (slices, _CHANNELS, size, size), np.float32)
        volume.attrs.update(pixel_mm=0.05, units="1/cm")
        file["slice_positions_mm"] = 0.05 * np.arange(slices)
        for index in range(slices):
            volume[index] = rng.random(volume.shape[1:], np.float32)


def measure(result: Path, output: str) -> tuple[float, float]:
    """The peak resident MB and the CPU seconds of a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-W", "ignore", "-c", _JOB, "export", result, "-o", f"{folder}/{output}"]
        peak_kb, seconds = subprocess.check_output(command, text=True).split()[-2:]
    return int(peak_kb) * 1024 / 1e6, float(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gb", type=float, default=1, help="the size of the result")
    parser.add_argument("--size", type=int, default=512, help="pixels a side")
    parser.add_argument("outputs", nargs="*", default=OUTPUTS)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_noise(result := Path(folder, "result.h5"), arguments.gb, arguments.size)
        figures = {output: measure(result, output) for output in arguments.outputs}
    rows = [[output, f"{peak:.0f}", f"{seconds:.1f}"] for output, (peak, seconds) in figures.items()]
    print(aligned([["output", "peak MB", "CPU s"], *rows], 1))
    if max(peak for peak, _ in figures.values()) > LIMIT_MB_A_GB * max(arguments.gb, 1):
        sys.exit(f"an export took over {LIMIT_MB_A_GB} MB for each GB")


if __name__ == "__main__":
    main()
