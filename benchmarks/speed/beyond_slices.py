"""A volume and material maps, each beside the default run on a slice, on any device."""

import nlctf_gpu as nl

from ..experiment import QUICK_ITERATIONS
from .bench import TARGET_HEADER, Bench, at_most

_BIN_EDGES_KEV = (16, 25, 33, 41, 50)


def report_volume(bench: Bench) -> None:
    side, results = bench.experiment.size // (2 if bench.experiment.quick else 4), {}
    scans = {
        name: nl.simulate(size=side, rows=rows, bins_kev=_BIN_EDGES_KEV, device=bench.device.name)
        for name, rows in (("volume", side), ("slice", None))
    }

    def run(name: str) -> None:
        results[name] = nl.reconstruct(scans[name], **_settings(bench))

    seconds, of_slice = bench.seconds(bench.device, lambda: run("volume"), lambda: run("slice"))
    slices = len(results["volume"].volume)
    _say_stages(bench, f"{slices} slices of {side} x {side}, in four channels", results["volume"].timings)
    label = f"time for a voxel ({seconds:.3g} s in all), over a fan slice's for a pixel ({of_slice:.3g} s)"
    bench.table("A volume", TARGET_HEADER, [at_most(label, seconds / slices / of_slice, 2.5)])


def report_materials(bench: Bench) -> None:
    """On a scan whose beam hardens, as the model of the counts expects."""
    scan, maps = nl.simulate(size=bench.experiment.size, device=bench.device.name), []
    seconds, of_channels = bench.seconds(
        bench.device,
        lambda: maps.append(
            nl.reconstruct_materials(scan, ["soft tissue", "bone", "iodine"], **_settings(bench))
        ),
        lambda: nl.reconstruct(scan, **_settings(bench)),
    )
    _say_stages(bench, "Three materials", maps[-1].metadata["timings"])
    label = f"`reconstruct_materials` ({seconds:.3g} s) over `nlctf` ({of_channels:.3g} s)"
    bench.table("Materials", TARGET_HEADER, [at_most(label, seconds / of_channels, 2)])


def _settings(bench: Bench) -> dict:
    return {"device": bench.device.name, "iterations": QUICK_ITERATIONS if bench.experiment.quick else None}


def _say_stages(bench: Bench, what: str, timings: dict[str, float]) -> None:
    stages = ", ".join(f"{name} {seconds:.3g}" for name, seconds in timings.items())
    bench.experiment.say(f"{what}, in seconds: {stages}.")
