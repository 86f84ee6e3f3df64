"""Opening one of our files without knowing its kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

from ..errors import InputError
from . import PathLike, hdf5
from .maps import MapsReader, holds_maps
from .results import ResultReader
from .scans import ScanReader

Reader: TypeAlias = ScanReader | ResultReader | MapsReader


@contextmanager
def open_any(path: PathLike) -> Iterator[Reader]:
    with hdf5.open_file(path) as file:
        kind = hdf5.file_kind(file)
        if kind == "calibration":
            raise InputError(f"{path} is a calibration, and a scan, a result or material maps are needed")
        if kind not in ("scan", "result") and not holds_maps(file):
            raise InputError(
                f"{path} has neither /sinogram nor /volume; `nlctf import` converts other layouts"
            )
        with hdf5.naming(path):
            reader = (
                ScanReader(file)
                if kind == "scan"
                else ResultReader(file)
                if kind == "result"
                else MapsReader(file)
            )
        yield reader
