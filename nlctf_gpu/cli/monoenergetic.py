"""`nlctf monoenergetic`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import report_written


def monoenergetic(
    file: Annotated[Path, typer.Argument(help="Material maps.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The result file.")],
    kev: Annotated[str, typer.Option(metavar="KEV,...", help="One energy for each image.")] = "70",
    hu: Annotated[bool, typer.Option("--hu", help="Give Hounsfield units, not 1/cm.")] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")] = False,
) -> None:
    """Turn material maps into images at single energies."""
    from dataclasses import replace

    from ..analysis.monoenergetic import monoenergetic as image_of
    from ..datatypes.result import with_arrays
    from ..files.maps import open_maps
    from ..files.results import result_writer
    from ..files.text import parse_numbers

    energies = parse_numbers(kev, "--kev").tolist()
    with (
        open_maps(file) as reader,
        result_writer(output, reader.slices, overwrite=overwrite, inputs=[file]) as writer,
    ):
        for index in range(reader.slices or 1):
            image = image_of(reader.read_slice(index), energies, "HU" if hu else "1/cm")
            image = replace(image, parameters={"iterations": 0})
            if reader.slice_positions_mm is not None:
                place = reader.slice_positions_mm[index : index + 1]
                image = with_arrays(image, lambda array: array[None], slice_positions_mm=place)
            writer.write(index, image)
    report_written(output)
