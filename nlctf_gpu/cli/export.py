"""`nlctf export`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import report_written


def export(
    file: Annotated[Path, typer.Argument(help="A scan, a result or material maps.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A name in .tif, .nii, .nii.gz, .npy, .npz or .mat.")
    ],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
) -> None:
    """Write a TIFF stack for ImageJ, a NIfTI volume, or a NumPy or MATLAB file."""
    from ..files.exports import export_file

    export_file(file, output, overwrite=overwrite)
    report_written(output)
