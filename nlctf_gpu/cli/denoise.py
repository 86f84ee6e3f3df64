"""`nlctf denoise`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import report_written


def denoise(
    images: Annotated[
        list[Path],
        typer.Argument(
            help="A result, a TIFF stack, a NIfTI file, or a folder of TIFF or DICOM slices. Several are the "
            "channels of one object."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The result file.")],
    strength: Annotated[float, typer.Option(metavar="X", help="Scales the noise; more is smoother.")] = 1.0,
    pixel_mm: Annotated[float | None, typer.Option(metavar="X", help="[default: what the files say]")] = None,
    slice_mm: Annotated[
        float | None, typer.Option(metavar="X", help="The distance between slices. [default: the same]")
    ] = None,
    units: Annotated[
        str | None, typer.Option(metavar="NAME", help="1/cm or HU. [default: what the files say]")
    ] = None,
    scale: Annotated[
        str | None,
        typer.Option(metavar="X,...", help="The 1/cm of one grey level, for all channels or each."),
    ] = None,
    water: Annotated[
        str | None, typer.Option(metavar="X,...", help="Water's 1/cm in each channel, to turn HU into 1/cm.")
    ] = None,
    bins: Annotated[str | None, typer.Option(metavar="KEV,...", help="The edges of the energy bins.")] = None,
    device: Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda or cuda:N.")] = "auto",
    memory: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="The most working memory, such as 6GB. [default: what is free]"),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
) -> None:
    """Remove the noise from images that are already reconstructed."""
    import sys

    import numpy as np

    from ..denoising import denoise_to_file
    from ..denoising.readers import open_images
    from ..files.summary import numbers_text
    from ..files.text import parse_numbers

    def numbers(text: str | None, flag: str) -> np.ndarray | None:
        return None if text is None else parse_numbers(text, flag)

    stack = open_images(images).spaced(pixel_mm, slice_mm)
    stack = stack.in_units(units, numbers(scale, "--scale"), numbers(water, "--water"))
    stack = stack.with_bins(numbers(bins, "--bins"))
    slices, channels, rows, columns = stack.shape
    print(f"images: {slices} slice(s) of {rows} x {columns} pixels, in {channels} channel(s)")
    found = denoise_to_file(
        stack, output, strength, device, sys.stderr.isatty(), memory=memory, overwrite=overwrite
    )
    if "image_noise" in found:
        least, most = found["noise_level_range"]
        noise = numbers_text(np.array(found["image_noise"]), ".3g")
        print(f"noise: {noise} {stack.units or 'grey levels'}, times {least:.2g} to {most:.2g} by place")
    report_written(output)
