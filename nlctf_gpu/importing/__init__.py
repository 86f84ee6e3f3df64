"""Scans from other programs' files.

formats/ lists the arrays in a file, `layouts` recognises what they mean, `axes` puts them in our order,
`geometry` completes them, `readings` reads a few rows at a time, and `correction` makes line integrals.
`importer` runs these steps.
"""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from ..datatypes.scan import Scan
from ..files import PathLike
from ..support.arguments import one_of
from .options import ImportOptions


def import_scan(files: PathLike | Sequence[PathLike], **options: Any) -> Scan:
    """Read a scan from MATLAB, NumPy, TIFF, DataExchange, NeXus or other HDF5 files, one for each channel.

    The options are those of `nlctf import`, with underscores. `angles`, `flat`, `dark`, `mask` and
    `spectrum` also take arrays. `scan.metadata["import"]` says what was understood.
    """
    from .importer import open_import

    for name in options:
        one_of(name, (field.name for field in fields(ImportOptions)), "option")
    with open_import(files, ImportOptions(**options)) as job:
        return job.read()
