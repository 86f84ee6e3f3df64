"""`nlctf show`."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .outputs import default_output, report_written


def show(
    file: Annotated[Path, typer.Argument(help="A scan, a result or material maps.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The picture. [default: a PNG beside FILE]")
    ] = None,
    slice_index: Annotated[
        int | None, typer.Option("--slice", help="The slice of a stack, from 0. [default: the middle]")
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="The values shown as black and as white.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing picture.")] = False,
) -> None:
    """Draw a scan, a result or material maps."""
    from ..analysis import figures
    from ..datatypes.maps import MaterialMaps
    from ..datatypes.scan import Scan
    from ..files.readers import open_any

    limits = None if window is None else _parse_window(window)
    with open_any(file) as reader:
        output = output or default_output(file.with_suffix(".png"), overwrite)
        figures.check_picture(output, overwrite=overwrite, inputs=[file])
        index = (reader.slices or 1) // 2 if slice_index is None else slice_index
        data = reader.read_slice(index)
        title = file.name if reader.slices is None else f"{file.name}, slice {index}"
    if isinstance(data, Scan):
        figure = figures.scan_figure(data, title, limits)
    elif isinstance(data, MaterialMaps):
        figure = figures.maps_figure(data, title, limits)
    else:
        figure = figures.result_figure(data, f"{title} ({data.method})" if data.method else title, limits)
    figures.save_picture(figure, output, overwrite=overwrite, inputs=[file])
    report_written(output)


def _parse_window(text: str) -> tuple[float, float]:
    from ..files.text import parse_numbers

    limits = parse_numbers(text, "--window")
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise InputError(f"--window takes a lower and a higher value, such as 0,1.2, not {text!r}")
    return limits[0], limits[1]
