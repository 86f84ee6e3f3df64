"""What the commands that print tables and write pictures share."""

from collections.abc import Sequence
from itertools import chain, count
from pathlib import Path

from ..errors import InputError


def default_output(path: Path, overwrite: bool) -> Path:
    """For an output that the user did not name: `path`, or a numbered name if that one is taken."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in count(2))
    return path if overwrite else next(name for name in chain([path], numbered) if not name.exists())


def require_distinct(*outputs: Path | None) -> None:
    named = [path.resolve() for path in outputs if path is not None]
    for path in named:
        if named.count(path) > 1:
            raise InputError(f"two outputs are both named {path}: give each its own name")


def print_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """Aligned columns: the first hold text, and the others numbers."""
    from ..files.tables import aligned

    print(aligned(rows, text_columns))


def report_written(*paths: Path | None) -> None:
    from ..files.text import printable

    print("wrote", ", ".join(printable(path) for path in paths if path is not None))
