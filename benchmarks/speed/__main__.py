"""Our Table III beside the paper's, and the speed targets, on whatever device is here."""

import json
import os
import platform

import psutil

from nlctf_gpu.devices.cpu import processor_name

from ..experiment import Experiment, names_from, parser
from ..store import MissingData, results_folder
from . import beyond_slices, footprint, kernels, methods, peers, release, targets
from .bench import Bench

PARTS = {
    "whole": release.report_whole,
    "measured": release.report_measured,
    "paper": release.report_paper,
    "host": release.report_host,
    "cores": targets.report_cores,
    "astra": targets.report_astra,
    "svmbir": peers.report_svmbir,
    "methods": methods.report,
    "volume": beyond_slices.report_volume,
    "materials": beyond_slices.report_materials,
    "kernels": kernels.report,
    "footprint": footprint.report,
    "scaling": footprint.report_scaling,
    "bm4d": peers.report_bm4d,
}
_ON_A_GPU = ["methods", "volume", "materials", "kernels"]


def main(argv: list[str] | None = None) -> None:
    options = parser(__doc__, size=512)
    options.add_argument("--device", default="auto")
    options.add_argument("--repeats", type=int, default=3, help="after one warm-up (default: 3)")
    options.add_argument(
        "--parts", type=names_from(list(PARTS)), help=f"default: all; on a GPU, {','.join(_ON_A_GPU)}"
    )
    bench = Bench(Experiment("speed", options.parse_args(argv)))
    experiment, trial = bench.experiment, bench.reconstruct("fbp")
    bench.record |= {
        "device": bench.device.description,
        "host": {
            "processor": processor_name(),
            "cores": os.cpu_count(),
            "memory_gb": psutil.virtual_memory().total / 1e9,
            "system": platform.platform(),
        },
        "versions": trial.versions,
        "case": bench.case.name,
        "repeats": bench.repeats,
    }
    experiment.say(f"Case: {bench.case.name}. Device: {bench.device.description}.")
    path = results_folder() / ("speed-quick.json" if experiment.quick else "speed.json")
    for part in experiment.arguments.parts or (PARTS if bench.device.name == "cpu" else _ON_A_GPU):
        try:
            PARTS[part](bench)
        except MissingData as missing:
            experiment.say(f"The part `{part}` is not measured: {missing}.")
        path.write_text(json.dumps(bench.record, indent=1))


if __name__ == "__main__":
    main()
