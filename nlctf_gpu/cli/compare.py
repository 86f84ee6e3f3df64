"""`nlctf compare`."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from ..support.wording import listed_channels
from .outputs import default_output, print_table, report_written, require_distinct

_FORMATS = {"RMSE": ".5f", "PSNR": ".2f", "SSIM": ".4f", "FSIM": ".4f"}


def compare(
    files: Annotated[list[Path], typer.Argument(help="Results, or material maps, to judge.")],
    reference: Annotated[Path, typer.Option(help="The file that they are judged against.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The figure. [default: a PNG beside the first file]")
    ] = None,
    table: Annotated[Path | None, typer.Option("--csv", help="Also write the metrics as CSV.")] = None,
    slice_index: Annotated[
        int | None, typer.Option("--slice", help="Judge one slice of a stack, from 0. [default: all]")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")] = False,
) -> None:
    """Print and draw RMSE, PSNR, SSIM and FSIM by channel."""
    from tqdm import tqdm

    from ..analysis import comparison, figures
    from ..files.atomic import check_output
    from ..files.hdf5 import require_slice
    from ..files.images import images_of
    from ..files.maps import open_images
    from ..files.tables import write_csv

    inputs = [*files, reference]
    with ExitStack() as stack:
        *readers, truth = (stack.enter_context(open_images(path)) for path in inputs)
        for reader in readers:
            comparison.require_comparable(reader, truth)
        output = output or default_output(files[0].with_name(f"{files[0].stem}-compare.png"), overwrite)
        require_distinct(output, table)
        figures.check_picture(output, overwrite=overwrite, inputs=inputs)
        if table:
            check_output(table, overwrite=overwrite, inputs=inputs)
        require_slice(reference, slice_index or 0, truth.slices)
        slices = range(truth.slices or 1) if slice_index is None else range(slice_index, slice_index + 1)
        labels, units = comparison.row_labels(truth), set(images_of(truth).units)
        unit = next(iter(units)) if len(units) == 1 else "each map's unit"
        with tqdm(total=len(readers) * len(slices) * len(labels), unit="image", delay=3, leave=False) as bar:
            results = [comparison.scores(reader, truth, slices, bar.update) for reader in readers]
        middle, drawn = slices[len(slices) // 2], figures.strip_channels(len(labels))
        shown = [{c: reader.values[middle, c] for c in drawn} for reader in (truth, *readers)]
        strips = figures.channel_strips(shown, labels, unit)

    headings = {metric: metric for metric in _FORMATS} | {"RMSE": f"RMSE ({unit})", "PSNR": "PSNR (dB)"}
    listed = listed_channels(len(labels))
    for path, scores in zip(files, results, strict=True):
        rows = [[str(path), *headings.values()]]
        rows += [[labels[i], *(format(v[i], _FORMATS[m]) for m, v in scores.items())] for i in listed]
        if len(units) == 1:
            name = "mean" if len(listed) == len(labels) else f"mean of all {len(labels)} (--csv lists each)"
            rows.append([name, *(format(v.mean(), _FORMATS[m]) for m, v in scores.items())])
        print_table(rows)
        print()
    curves = {headings[metric]: np.array([scores[metric] for scores in results]) for metric in _FORMATS}
    figure = figures.comparison_figure(["reference", *map(str, files)], strips, curves)
    figures.save_picture(figure, output, overwrite=overwrite, inputs=inputs)
    if table:
        write_csv(_csv_rows(files, labels, results), 2, table, overwrite=overwrite, inputs=inputs)
    report_written(output, table)


def _csv_rows(
    files: Sequence[Path], labels: Sequence[str], results: Sequence[dict[str, np.ndarray]]
) -> Iterator[list[str]]:
    yield ["file", "image", *(metric.lower() for metric in _FORMATS)]
    for file, scores in zip(files, results, strict=True):
        for label, *values in zip(labels, *scores.values(), strict=True):
            yield [str(file), label, *(f"{value:.7g}" for value in values)]
