"""`nlctf export`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import report_written


def export(
    file: Annotated[Path, typer.Argument(help="A scan, a result or material maps.")],
    output: Annotated[
        str,  # a Path would lose the slash that asks for a folder
        typer.Option(
            "--output",
            "-o",
            metavar="PATH",
            help="A name in .dcm, .ome.zarr, .ome.tif, .nii, .nii.gz, .nrrd, .mhd, .mha, .tif, .npy, .npz or "
            ".mat, or FOLDER/ for 16-bit TIFFs.",
        ),
    ],
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
    only: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="One material by its name, or one channel by its number from 1."),
    ] = None,
) -> None:
    """Write DICOM, OME-Zarr, NIfTI, NRRD, MetaImage, TIFF, NumPy or MATLAB files."""
    from ..files.exports import export_file

    report_written(*export_file(file, output, overwrite=overwrite, only=only))
