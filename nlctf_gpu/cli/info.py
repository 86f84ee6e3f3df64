"""`nlctf info`."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import print_table


def info(file: Annotated[Path, typer.Argument(help="One of our files, or one to be imported.")]) -> None:
    """Describe one of our files, or list the arrays in another program's file."""
    from ..files.description import describe_file, is_our_file
    from ..importing.description import describe_foreign_file

    describe = describe_file if is_our_file(file) else describe_foreign_file
    print_table(describe(file), text_columns=2)
