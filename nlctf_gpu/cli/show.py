"""`nlctf show`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from ..support.wording import MOST_LISTED
from .outputs import default_output, report_written

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..analysis.pictures import View


def show(
    file: Annotated[Path, typer.Argument(help="A scan, a result, material maps or a calibration.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The picture. [default: a PNG beside FILE]")
    ] = None,
    slice_index: Annotated[
        int | None,
        typer.Option("--slice", help="The slice, or a scan's detector row, from 0. [default: the middle]"),
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="The values shown as black and as white.")
    ] = None,
    channels: Annotated[
        str | None,
        typer.Option(metavar="N,...", help="The channels, from 1. [default: all, or a few of many]"),
    ] = None,
    regions: Annotated[
        list[str] | None,
        typer.Option(
            "--region",
            metavar="ROW,COLUMN,RADIUS",
            help="Outline a circle, in pixels, and plot its spectrum. May be repeated.",
        ),
    ] = None,
    through: Annotated[
        str | None,
        typer.Option(metavar="ROW,COLUMN", help="Where a volume's planes cross. [default: the middle]"),
    ] = None,
    residual: Annotated[
        Path | None,
        typer.Option(metavar="SCAN", help="Draw what FILE leaves of its scan, as a sinogram and as its FBP."),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(help="For --residual: the calibration that material maps were made with.")
    ] = None,
    device: Annotated[
        str, typer.Option(metavar="NAME", help="For --residual: auto, cpu, cuda or cuda:N.")
    ] = "auto",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing picture.")] = False,
) -> None:
    """Draw a scan, a result, material maps or a calibration."""
    from ..analysis import figures
    from ..analysis.circles import parse_circle
    from ..analysis.pictures import View
    from ..analysis.showing import figure_of
    from ..files.guards import readable_file

    view = View(
        slice_index,
        None if window is None else _parse_window(window),
        () if channels is None else _parse_channels(channels),
        tuple(map(parse_circle, regions or ())),
        None if through is None else _parse_point(through),
    )
    inputs = [file, *filter(None, [residual, calibration])]
    if calibration and not residual:
        raise InputError(f"--calibration serves --residual; to draw one, run `nlctf show {calibration}`")
    readable_file(file)
    output = output or default_output(
        file.with_name(f"{file.stem}{'-residual' * bool(residual)}.png"), overwrite
    )
    figures.check_picture(output, overwrite=overwrite, inputs=inputs)
    figure = _residual(file, residual, calibration, view, device) if residual else figure_of(file, view)
    figures.save_picture(figure, output, overwrite=overwrite, inputs=inputs)
    report_written(output)


def _residual(file: Path, scan: Path, calibration: Path | None, view: "View", device: str) -> "Figure":
    from ..analysis.pictures import residual_picture
    from ..analysis.residual import foreign_scan
    from ..devices import select_device
    from ..files.calibrations import given_calibration
    from ..files.images import record_of
    from ..files.maps import open_images
    from ..files.scans import open_scan
    from ..jobs.recipe import SCAN_DIGEST, has_digest

    with open_images(file) as made, open_scan(scan) as source:
        metadata = record_of(made)["metadata"]
        recipe = metadata.get("recipe")
        if isinstance(recipe, dict) and SCAN_DIGEST in recipe and not has_digest(source, recipe):
            cause = f"its scan, then named {metadata.get('scan_file')}, held other numbers"
            raise foreign_scan(made, source, cause)
        return residual_picture(made, source, view, select_device(device), given_calibration(calibration))


def _parse_window(text: str) -> tuple[float, float]:
    from ..files.text import parse_numbers

    limits = parse_numbers(text, "--window")
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise InputError(f"--window takes a lower and a higher value, such as 0,1.2, not {text!r}")
    return limits[0], limits[1]


def _parse_channels(text: str) -> list[int]:
    numbers = _whole_numbers(text)
    if not 1 <= len(numbers) <= MOST_LISTED:
        raise InputError(f"--channels takes up to {MOST_LISTED} numbers from 1, such as 1,4,8, not {text!r}")
    return [number - 1 for number in dict.fromkeys(numbers)]


def _parse_point(text: str) -> tuple[int, int]:
    numbers = _whole_numbers(text)
    if len(numbers) != 2:
        raise InputError(f"--through takes a row and a column in pixels, such as 80,90, not {text!r}")
    return numbers[0], numbers[1]


def _whole_numbers(text: str) -> list[int]:
    """Empty unless the text is such a list."""
    try:
        return [int(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return []
