"""The quality of cone-beam volumes: exact ellipsoids, anatomy against slice by slice, and a measured scan."""

import warnings
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import nlctf_gpu as nl
from nlctf_gpu.datatypes.coverage import holding_all_rays
from nlctf_gpu.datatypes.geometry import resolve_grid
from nlctf_gpu.datatypes.scan import part_of
from nlctf_gpu.methods.nlctf import VOLUME_CUBES
from tests.ellipsoids import ellipsoid_volume

from . import cone_cases
from .cone_cases import Volume
from .experiment import QUICK_ITERATIONS, Experiment, best_strength, names_from, parser
from .store import MissingData, cached_run


def main(argv: list[str] | None = None) -> None:
    parts = {"ellipsoids": report_ellipsoids, "anatomy": report_anatomy, "cylinder": report_cylinder}
    options = parser(__doc__, size=160, methods=False)
    options.add_argument("--parts", type=names_from(list(parts)), default=list(parts), help="default: all")
    options.add_argument("--ct", type=Path, help="a clinical CT volume in HU, as NIfTI: two more anatomies")
    options.add_argument("--slices", type=int, default=18, help="of the anatomy (default: 18)")
    options.add_argument("--binning", type=int, default=2, help="of the cylinder's frames (default: 2)")
    options.add_argument("--rows", type=int, help="only so many of the cylinder's middle rows (default: all)")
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


def report_cylinder(experiment: Experiment) -> None:
    """Every method gets the even views, and is judged on the odd ones. There is no true image."""
    arguments = experiment.arguments
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.InputWarning)  # it has no flat field
        scan = cone_cases.cylinder(10 if experiment.quick else arguments.binning)
    first = 0 if arguments.rows is None else max((scan.geometry.rows - arguments.rows) // 2, 0)
    scan = part_of(scan, slice(first, scan.geometry.rows - first))
    given, withheld = (part_of(scan, slice(None), slice(start, None, 2)) for start in (0, 1))
    grid = resolve_grid(scan.geometry, None, None)
    below = holding_all_rays(scan.geometry, grid, scan.geometry.field_of_view_mm / 2)[0]

    def solve(method: str, **settings) -> nl.Reconstruction:
        with warnings.catch_warnings():  # the withheld rays cross the spare slices too
            warnings.filterwarnings("ignore", "the scan covers only")
            return run(experiment, given, method, slices=grid.depth - 2 * below, **settings)

    def errors(result: nl.Reconstruction) -> tuple[float, float]:
        return prediction_errors(withheld, result)

    strength = best_strength(
        lambda each: errors(solve("tv", strength=each))[1], 1 if experiment.quick else 14
    )
    results = {
        "fbp": solve("fbp"),
        "fbp, hann": solve("fbp", options={"filter": "hann"}),
        f"tv at {strength:g}": solve("tv", strength=strength),
        "nlctf": solve("nlctf"),
    }
    experiment.table(
        f"The cylinder from half of its views: RMS error on the others, {scan.geometry.rows} rows",
        ["method", "as measured", "without each element's and each view's mean"],
        [[name, *(f"{error:.5f}" for error in errors(result))] for name, result in results.items()],
    )
    volumes = {name: result.volume for name, result in results.items()}
    volumes["nlctf, all views"] = run(experiment, scan, "nlctf").volume
    highest = float(np.percentile(volumes["nlctf"], 99))
    experiment.picture(
        "cylinder", three_planes(volumes, 0, highest, place=0.3)
    )  # its middle is a solid floor


def prediction_errors(withheld: nl.Scan, result: nl.Reconstruction) -> tuple[float, float]:
    """An element's gain is the same in both halves, so an image with rings predicts it. The second figure
    takes gains and each view's flux out of the comparison.
    """
    predicted = nl.project(
        result.volume, withheld.geometry, result.pixel_mm, slice_positions_mm=result.slice_positions_mm
    )
    residual = np.where(True if withheld.valid is None else withheld.valid, withheld.sinogram - predicted, 0)
    plain = residual - residual.mean(axis=2, keepdims=True)
    plain -= plain.mean(axis=(0, 3), keepdims=True)
    return float(np.sqrt((residual**2).mean())), float(np.sqrt((plain**2).mean()))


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
