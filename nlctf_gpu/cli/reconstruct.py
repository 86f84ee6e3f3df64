"""`nlctf reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from . import choices
from .outputs import report_written
from .stopping import stoppable


def reconstruct(
    context: typer.Context,
    scan: Annotated[Path, typer.Argument(help="A scan file, with one slice or many.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The result file.")],
    method: choices.Method = None,
    materials: choices.Materials = None,
    calibration: choices.Calibration = None,
    size: choices.Size = None,
    pixel_mm: choices.PixelMm = None,
    slices: choices.Slices = None,
    slice_mm: choices.SliceMm = None,
    slab_slices: choices.SlabSlices = None,
    iterations: choices.Iterations = None,
    strength: choices.Strength = None,
    option: choices.Options = None,
    device: choices.Device = None,
    projector: choices.Projector = None,
    corrections: choices.Corrections = None,
    check: choices.Check = None,
    config: choices.Config = None,
    checkpoint_seconds: choices.CheckpointSeconds = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a run that was stopped, if the scan and options fit.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the output. Without --resume, drop saved work too.")
    ] = False,
) -> None:
    """Reconstruct every channel and slice of a scan in 1/cm, or maps of its materials."""
    with stoppable():
        from ..files.maps import MapsReader, open_images
        from ..files.summary import describe_fit
        from ..files.text import printable
        from ..jobs.runs import run_here, single_job

        chosen = choices.choose(context.params)
        job = single_job(scan, output, chosen.request)
        run_here(job, chosen.device)
    if job.status == "skipped":
        print(f"{printable(output)} is up to date")
    else:
        with open_images(output) as reader:
            estimates = (reader.metadata if isinstance(reader, MapsReader) else reader.record)["estimates"]
        for name, text in describe_fit(estimates).items():
            print(f"{name}: {text}")
        if "model" in estimates:
            print(f"concentrations: by {estimates['model']}")
        report_written(output)
