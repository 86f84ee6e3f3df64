"""What decides a result, in a form that can be stored and compared with that of a later run."""

import hashlib
import json
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, TypeAlias

import numpy as np

from ..datatypes.geometry import Geometry, resolve_grid
from ..datatypes.scan import Scan
from ..errors import InputError
from ..files.scans import ScanReader
from ..solver.settings import Settings

Recipe: TypeAlias = dict[str, Any]  # flat, and equal to its own round trip through JSON

SCAN_DIGEST = "scan_blake2b"
RELEASE = "nlctf-gpu"


@dataclass(frozen=True)
class Contents:
    """`digest` stands for all the numbers of a scan, whatever the file's name, dates and layout."""

    digest: str
    checksums: list[int]  # one a slice, by which a worker sees that the file has changed since


def settings_recipe(settings: Settings, geometry: Geometry) -> Recipe:
    grid = resolve_grid(geometry, settings.size, settings.pixel_mm)
    chosen: Recipe = asdict(settings) | {"size": "{}x{}".format(*grid.shape), "pixel_mm": grid.pixel_mm}
    options = {f"options.{name}": value for name, value in chosen.pop("options").items()}
    return json.loads(json.dumps(chosen | options))


def changes(old: Mapping[str, Any], new: Recipe) -> str:
    """How the entries of `new` differ from those of `old`, in words; empty if they do not."""
    changed = [name for name, value in new.items() if old.get(name) != value]
    if "method" in changed:
        changed = [name for name in changed if not name.startswith("options.")]
    return "; ".join(
        "the scan has changed"
        if name == SCAN_DIGEST
        else f"{name} was {_shown(old.get(name))} and is now {_shown(new[name])}"
        for name in changed
    )


def _shown(value: object) -> str:
    return "unset" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def read_contents(reader: ScanReader) -> Contents:
    """This reads every slice, so a bad one is found before the first is reconstructed."""
    digest, checksums = hashlib.blake2b(repr(reader.shape).encode(), digest_size=16), []
    for index in range(reader.slices or 1):
        with naming_slice(index, reader.slices):
            scan = reader.read_slice(index)
        for block in _blocks(scan):
            digest.update(block)
        checksums.append(checksum(scan))
    return Contents(digest.hexdigest(), checksums)


@contextmanager
def naming_slice(index: int, slices: int | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if slices is None:
            raise
        raise InputError(f"slice {index}: {error}") from None


def checksum(scan: Scan) -> int:
    total = 0
    for block in _blocks(scan):
        total = zlib.crc32(block, total)
    return total


def _blocks(scan: Scan) -> Iterator[bytes | memoryview]:
    yield scan.geometry.kind.encode()
    names = ("sinogram", "valid", "photons", "bins_kev", "spectrum", "response")
    arrays = {name: getattr(scan, name) for name in names}
    for name, value in (asdict(scan.geometry) | arrays).items():
        if value is not None:
            array = np.ascontiguousarray(value)
            yield f"{name} {array.dtype.name} {array.shape}".encode()
            yield array.data
