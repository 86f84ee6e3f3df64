"""`nlctf demo`."""

from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

import nlctf_gpu as nl

from ..errors import InputError
from ..simulation.acquisition import as_reconstructed, resolve_setup
from .outputs import default_output, print_table, report_written

_FULL_SIZE, _QUICK_SIZE = 512, 128
_FULL_CONE_SIZE, _QUICK_CONE_SIZE = 96, 40
_CONE_BIN_EDGES_KEV = (16, 25, 31, 37, 50)
_FILES = ("scan.h5", "truth.h5", "fbp.h5", "nlctf.h5", "demo.png")


def demo(
    quick: Annotated[bool, typer.Option("--quick", help="Fewer pixels, for a result in seconds.")] = False,
    cone: Annotated[
        bool, typer.Option("--cone", help="A cone beam and a volume, in place of a slice.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="The folder for the files. [default: nlctf-demo]"),
    ] = None,
    device: Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")] = "auto",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the files of an earlier demo.")
    ] = False,
) -> None:
    """Simulate a scan, reconstruct it, and show the errors."""
    from ..analysis import figures
    from ..analysis.figures.volumes import methods_figure
    from ..devices import select_device
    from ..files.atomic import check_output

    print(f"device: {select_device(device).description}")
    folder = output or default_output(Path("nlctf-demo"), overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    paths = [folder / name for name in _FILES]
    for path in paths:
        check_output(path, overwrite=overwrite)

    scan, truth = _cone_scan(quick, device) if cone else _fan_scan(quick, device)
    rows_of_cone = f", {scan.slices} rows" * cone
    shape = f"{scan.channels} channels, {scan.geometry.views} views, {scan.geometry.detectors} detectors"
    print(f"scan: {shape}{rows_of_cone}", flush=True)
    judged = []
    for method, is_long in (("fbp", False), ("nlctf", not quick)):
        judged.append(nl.reconstruct(scan, method=method, device=device, progress=is_long))
        print(f"{method}: {judged[-1].timings['total']:.1f} s", flush=True)

    labels = figures.channel_labels(scan.bins_kev, scan.channels)
    columns = {f"{r.method} RMSE": _over_slices(nl.rmse(r, truth) ** 2) ** 0.5 for r in judged}
    if not cone:  # SSIM scales each slice to its own range, and so means little for those of air
        columns |= {f"{r.method} SSIM": nl.ssim(r, truth) for r in judged}
    rows = [[label, *(f"{values[i]:.4f}" for values in columns.values())] for i, label in enumerate(labels)]
    print()
    print_table(
        [
            ["against the truth (1/cm)", *columns],
            *rows,
            ["mean", *(f"{v.mean():.4f}" for v in columns.values())],
        ]
    )
    print()

    nl.save(scan, paths[0], overwrite=overwrite)
    for result, path in zip((truth, *judged), paths[1:-1], strict=True):
        nl.save(result, path, overwrite=overwrite)
    if cone:
        figure = methods_figure([truth, *judged], scan.channels // 2, labels[scan.channels // 2])
    else:
        strips = figures.channel_strips([result.volume for result in (truth, *judged)], labels)
        figure = figures.comparison_figure([result.method for result in (truth, *judged)], strips)
    figures.save_picture(figure, paths[-1], overwrite=overwrite)
    report_written(*paths)


def _fan_scan(quick: bool, device: str) -> tuple[nl.Scan, nl.Reconstruction]:
    phantom = nl.thorax_phantom(_QUICK_SIZE if quick else _FULL_SIZE)
    return nl.simulate(phantom, device=device), nl.true_images(phantom)


def _cone_scan(quick: bool, device: str) -> tuple[nl.Scan, nl.Reconstruction]:
    size = _QUICK_CONE_SIZE if quick else _FULL_CONE_SIZE
    chest, geometry = resolve_setup(None, None, size, None, None, rows=size)
    scan = nl.simulate(chest, geometry, bins_kev=_CONE_BIN_EDGES_KEV, device=device)
    return scan, as_reconstructed(
        nl.true_images(cast(nl.MaterialMaps, chest), bins_kev=_CONE_BIN_EDGES_KEV), geometry
    )


def _over_slices(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1]).mean(axis=0)
