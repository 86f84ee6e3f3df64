"""The quality of cone-beam volumes: exact ellipsoids, and anatomy against slice by slice."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nlctf_gpu as nl
from nlctf_gpu.methods.nlctf import VOLUME_CUBES
from tests.ellipsoids import ellipsoid_volume

from . import cone_cases
from .cone_cases import Volume
from .experiment import QUICK_ITERATIONS, Experiment, names_from, parser
from .store import MissingData, cached_run


def main(argv: list[str] | None = None) -> None:
    parts = {"ellipsoids": report_ellipsoids, "anatomy": report_anatomy}
    options = parser(__doc__, size=160, methods=False)
    options.add_argument("--parts", type=names_from(list(parts)), default=list(parts), help="default: all")
    options.add_argument("--ct", type=Path, help="a clinical CT volume in HU, as NIfTI: two more anatomies")
    options.add_argument("--slices", type=int, default=18, help="of the anatomy (default: 18)")
    experiment = Experiment("cone", options.parse_args(argv))
    for name in experiment.arguments.parts:
        try:
            parts[name](experiment)
        except MissingData as reason:
            experiment.say(f"The part {name} is left out: {reason}.")


def run(experiment: Experiment, scan: nl.Scan, method: str, **settings) -> nl.Reconstruction:
    if experiment.quick and method != "fbp":
        settings["iterations"] = QUICK_ITERATIONS
    return cached_run(scan, method, None, experiment.arguments.keep_rivals and method != "nlctf", **settings)


def worst_core(case: Volume, result: nl.Reconstruction) -> float:
    """The largest error in 1/cm of the mean of an insert's inner 60%, over inserts and channels."""
    errors = []
    for insert in cone_cases.INSERTS:
        core = (
            ellipsoid_volume(case.truth.shape[-1], case.pixel_mm, result.slice_positions_mm, [insert], 0.6)
            != 0
        )
        errors.append((result.volume - case.truth).swapaxes(0, 1)[:, core].mean(axis=1))
    return float(np.abs(errors).max())


def report_ellipsoids(experiment: Experiment) -> None:
    rows, volumes = [], {}
    for helical in (False, True):
        case = cone_cases.ellipsoids(24 if experiment.quick else experiment.size * 2 // 5, helical)
        results = {method: run(experiment, case.scan, method, **case.grid) for method in ("fbp", "nlctf")}
        rows.append([case.name, *(f"{worst_core(case, result):.4f}" for result in results.values())])
        volumes |= {f"{case.name}, {method}": result.volume for method, result in results.items()}
    experiment.table("Ellipsoids: the worst core's error in 1/cm (at most 0.015)", ["path", *results], rows)
    experiment.picture("ellipsoids", three_planes(volumes, 0, 0.6, place=0.31))


def report_anatomy(experiment: Experiment) -> None:
    size, slices = (24, 6) if experiment.quick else (experiment.size, experiment.arguments.slices)
    makers = {"mouse": partial(cone_cases.mouse, size, slices, 500)}
    if path := experiment.arguments.ct:
        makers["patient"] = partial(cone_cases.patient, path, size, slices, 5000)
        makers["heart"] = partial(cone_cases.patient, path, size, slices, 1000, share=0.4)
    rows = []
    for anatomy, make in makers.items():
        stack, cone = make(True), make(False)
        runs = {
            "slice by slice": (stack, "nlctf", None),
            "the stack with depth": (stack, "nlctf", {"depth": VOLUME_CUBES.depth}),
            "cone": (cone, "nlctf", None),
            "cone, fbp": (cone, "fbp", None),
        }
        volumes = {
            name: run(experiment, case.scan, method, options=options, **case.grid).volume
            for name, (case, method, options) in runs.items()
        }
        errors = [cone.mean_rmse(volume) for volume in volumes.values()]
        rows.append([anatomy, *(f"{100 * error:.3f} ({error / errors[0]:.2f})" for error in errors)])
        highest = float(np.percentile(cone.truth[:, 0], 98))
        experiment.picture(anatomy, three_planes({"truth": cone.truth, **volumes}, 0, highest))
    experiment.table(
        "RMSE in 0.01/cm, and over that of slice by slice (at most 0.8)", ["anatomy", *runs], rows
    )


def three_planes(volumes: dict[str, np.ndarray], lowest: float, highest: float, place: float = 0.5) -> Figure:
    """The first channel's planes at that share of its slices, rows and columns."""
    slices, _, size, _ = max(volume.shape for volume in volumes.values())
    figure = Figure(figsize=(3.2 * len(volumes), 3.2 * (1 + 2 * slices / size) + 0.5), layout="constrained")
    axes = figure.subplots(3, len(volumes), height_ratios=[size, slices, slices], squeeze=False)
    for column, (name, volume) in zip(axes.T, volumes.items(), strict=True):
        at = int(place * size)
        planes = (volume[int(place * len(volume)), 0], volume[::-1, 0, at], volume[::-1, 0, :, at])
        for axis, plane in zip(column, planes, strict=True):
            axis.imshow(plane, cmap="gray", vmin=lowest, vmax=highest)
            axis.set_axis_off()
        column[0].set_title(name)
    return figure


if __name__ == "__main__":
    main()
