"""`nlctf regions`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import report_written


def regions(
    file: Annotated[Path, typer.Argument(help="Material maps, or a result.")],
    circles: Annotated[
        list[str],
        typer.Option(
            "--region", metavar="ROW,COLUMN,RADIUS[:NAME]", help="A circle, in pixels. May be repeated."
        ),
    ],
    slice_index: Annotated[
        int | None, typer.Option("--slice", help="The slice, from 0. [default: the middle]")
    ] = None,
    table: Annotated[Path | None, typer.Option("--csv", help="Also write the table to this file.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing table.")] = False,
) -> None:
    """Print the mean, the spread and the standard error in regions."""
    from dataclasses import replace

    from ..analysis.circles import parse_circle
    from ..analysis.regions import region_table
    from ..files.atomic import check_output
    from ..files.maps import open_images
    from ..files.tables import write_csv

    if table:
        check_output(table, overwrite=overwrite, inputs=[file])
    with open_images(file) as reader:
        images = reader.read_slice((reader.slices or 1) // 2 if slice_index is None else slice_index)
    found = region_table(images, [parse_circle(text).mask(reader.shape[-2:]) for text in circles])
    names = (text.partition(":")[2].strip() or str(parse_circle(text)) for text in circles)
    found = replace(found, regions=tuple(names))
    print(found)
    if table:
        write_csv(found.rows(digits=7), 3, table, overwrite=overwrite, inputs=[file])
        report_written(table)
