"""Tables of text, for the terminal and for spreadsheets. The first columns hold names, the rest numbers."""

import csv
from collections.abc import Iterable, Sequence

from . import PathLike
from .atomic import atomic_output
from .text import printable


def aligned(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    padded = (
        (cell.ljust(widths[i]) if i < text_columns else cell.rjust(widths[i]) for i, cell in enumerate(row))
        for row in cells
    )
    return "\n".join("  ".join(row).rstrip() for row in padded)


def write_csv(
    rows: Iterable[Sequence[str]],
    text_columns: int,
    path: PathLike,
    *,
    overwrite: bool,
    inputs: Iterable[PathLike] = (),
) -> None:
    with (
        atomic_output(path, overwrite=overwrite, inputs=inputs) as temporary,
        temporary.open("w", newline="", encoding="utf-8") as stream,
    ):
        csv.writer(stream).writerows([*map(_inert, row[:text_columns]), *row[text_columns:]] for row in rows)


def _inert(text: object) -> str:
    """Text that a spreadsheet will not take for a formula."""
    cell = printable(text)
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
