"""`nlctf calibrate`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ..datatypes.calibration import Calibration
from ..errors import InputError
from . import choices
from .outputs import default_output, print_table, report_written, require_distinct


def calibrate(
    scan: Annotated[Path, typer.Argument(help="A scan of known vials.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The calibration file.")],
    regions: Annotated[
        list[str] | None,
        typer.Option(
            "--region",
            metavar="ROW,COLUMN,RADIUS:CONTENT",
            help="A circle of known content, in pixels of the scan's image: 80,90,10:water=1,I=20. Give one "
            "inside each vial, and one in what holds them.",
        ),
    ] = None,
    phantom: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Maps of all that was scanned, in place of --region.")
    ] = None,
    size: choices.Size = None,
    pixel_mm: choices.PixelMm = None,
    slice_index: Annotated[
        int | None,
        typer.Option("--slice", help="The slice or detector row, from 0. [default: the central one]"),
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(help="Measured against known amounts. [default: a PNG beside the output]")
    ] = None,
    device: choices.Device = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")] = False,
) -> None:
    """Learn the beam and the detector from a scan of known vials."""
    from ..analysis import calibration as fitting
    from ..analysis import figures
    from ..datatypes.geometry import resolve_grid
    from ..files.atomic import check_output
    from ..files.calibrations import write_calibration
    from ..files.maps import open_maps
    from ..files.scans import open_scan
    from .contents import parse_regions

    if bool(regions) == bool(phantom):
        raise InputError("say what was scanned, either with --region for each vial or with --phantom")
    if phantom and (size or pixel_mm):
        raise InputError(
            "--size and --pixel-mm describe the image that --region refers to; --phantom has its own"
        )
    inputs = [scan, *filter(None, [phantom])]
    check_output(output, overwrite=overwrite, inputs=inputs)
    picture = picture or default_output(output.with_suffix(".png"), overwrite)
    require_distinct(output, picture)
    figures.check_picture(picture, overwrite=overwrite, inputs=inputs)

    with open_scan(scan) as reader:
        index = fitting.chosen_slice(reader.geometry, reader.slices, slice_index)
        rays = reader.read_slice(index)
    known: Any
    if phantom:
        with open_maps(phantom) as maps:
            known, units = fitting.slice_of_phantom(maps.read(), reader.geometry, reader.slices, index), None
    else:
        sides: Any = choices.parse_size(size)
        grid = resolve_grid(rays.geometry, sides, pixel_mm)
        known, units = parse_regions(regions or (), grid.shape)
    calibration = fitting.calibrate(rays, known, pixel_mm=pixel_mm, units=units, device=device or "auto")
    write_calibration(calibration, output, overwrite=overwrite, inputs=inputs)
    figure = figures.calibration_figure(calibration, output.name)
    figures.save_picture(figure, picture, overwrite=overwrite, inputs=inputs)
    _report(calibration)
    report_written(output, picture)


def _report(calibration: Calibration) -> None:
    from ..files.summary import numbers_text

    print(f"misfit: {numbers_text(calibration.misfit, '.2f')} times the noise")
    if cause := calibration.metadata.get("not tried"):
        print(f"not tried on its own phantom, since {cause}")
        return
    rows = [["region", "material", "unit", "known", "measured", "standard error"]]
    for place in np.ndindex(calibration.known.shape):
        region, material = place
        numbers = (f"{v[place]:.4g}" for v in (calibration.known, calibration.measured, calibration.errors))
        rows.append([str(region + 1), calibration.materials[material], calibration.units[material], *numbers])
    if len(rows) > 1:
        print_table(rows, text_columns=3)
