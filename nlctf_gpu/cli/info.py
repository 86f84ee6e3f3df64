"""`nlctf info`."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from .outputs import print_table


def info(file: Annotated[Path, typer.Argument(help="One of our files, or one to be imported.")]) -> None:
    """Describe one of our files, or list the arrays in another program's file."""
    from ..files.description import describe_file, is_our_file
    from ..importing.description import describe_foreign_file

    lines = describe_file(file) + _spread_of(file) if is_our_file(file) else describe_foreign_file(file)
    print_table(lines, text_columns=2)


def _spread_of(file: Path) -> list[tuple[str, str]]:
    from ..files.calibrations import is_calibration
    from ..files.readers import open_any
    from ..files.summary import describe_spread

    if is_calibration(file):
        return []
    with warnings.catch_warnings(action="ignore"), open_any(file) as reader:  # they have been given once
        return list(describe_spread(getattr(reader, "spread", None)).items())
