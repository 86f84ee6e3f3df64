"""What decides a result, in a form that can be stored and compared with that of a later run."""

import hashlib
import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..datatypes.geometry import Geometry, has_rows, moves_along_z, resolve_grid
from ..datatypes.scan import Scan, slice_of
from ..errors import InputError
from ..files.scans import ScanReader
from ..solver.plan import Plan
from ..solver.settings import Settings

Recipe: TypeAlias = dict[str, Any]  # flat, and equal to its own round trip through JSON

SCAN_DIGEST = "scan_blake2b"
RELEASE = "nlctf-gpu"
PARTITION = "partition"  # the slabs' thickness, as it came out
_BEAM = ("photons", "bins_kev", "spectrum", "response")


class Checksums(NamedTuple):
    """They tell a worker that a file has changed. `rays` has one a slice or row, or on a helix a view."""

    description: int
    rays: list[int]


@dataclass(frozen=True)
class Contents:
    """`digest` stands for all the numbers of a scan, whatever the file's name, dates and layout."""

    digest: str
    slices: int | None
    checksums: Checksums

    def of_part(self, plan: Plan, part: int) -> Checksums:
        slab, place = plan.slab(part), slice(part, part + 1)
        if slab is not None:
            place = slab.views if moves_along_z(plan.geometry) else slab.rows
        return self.checksums._replace(rays=self.checksums.rays[place])


def settings_recipe(settings: Settings, geometry: Geometry) -> Recipe:
    grid = resolve_grid(geometry, settings.size, settings.pixel_mm)
    return flattened(settings) | {"size": f"{grid.rows}x{grid.columns}", "pixel_mm": grid.pixel_mm}


def flattened(settings: Settings) -> Recipe:
    chosen = asdict(settings)
    chosen["calibration"] = settings.calibration and settings.calibration.digest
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
    if isinstance(value, list):
        return ",".join(map(str, value)) or "none"
    return "unset" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def read_contents(reader: ScanReader) -> Contents:
    """This reads every slice, so a bad one is found before the first is reconstructed."""
    digest, rays = hashlib.blake2b(repr(reader.shape).encode(), digest_size=16), list[int]()
    if has_rows(reader.geometry):  # its rows are read as fans
        for block in _blocks(reader, ()):
            digest.update(block)
    for index in range(reader.slices or 1):
        with naming_slice(index, reader.slices):
            scan = reader.read_slice(index)
        for block in _blocks(scan, ("sinogram", "valid", *_BEAM)):
            digest.update(block)
        _add_checksums(rays, scan, moves_along_z(reader.geometry))
    return Contents(digest.hexdigest(), reader.slices, Checksums(_description_checksum(reader), rays))


@contextmanager
def naming_slice(index: int | str, slices: int | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if slices is None:
            raise
        raise InputError(f"slice {index}: {error}") from None


def checksums_of(reader: ScanReader, part: Scan) -> Checksums:
    rays: list[int] = []
    for index in range(part.slices or 1):
        _add_checksums(rays, slice_of(part, index), moves_along_z(reader.geometry))
    return Checksums(_description_checksum(reader), rays)


def _add_checksums(checksums: list[int], row: Scan, by_view: bool) -> None:
    arrays = [row.sinogram] + ([] if row.valid is None else [np.broadcast_to(row.valid, row.sinogram.shape)])
    if not by_view:
        checksums.append(_crc(np.ascontiguousarray(array).data for array in arrays))
        return
    checksums += [0] * (row.geometry.views - len(checksums))
    for array in arrays:
        for view, rays in enumerate(np.ascontiguousarray(array.swapaxes(0, 1))):
            checksums[view] = zlib.crc32(rays.data, checksums[view])


def _description_checksum(reader: ScanReader) -> int:
    return _crc(_blocks(reader, _BEAM))


def _crc(blocks: Iterable[bytes | memoryview]) -> int:
    total = 0
    for block in blocks:
        total = zlib.crc32(block, total)
    return total


def _blocks(scan: Scan | ScanReader, names: Iterable[str]) -> Iterator[bytes | memoryview]:
    """The geometry, and those arrays. One that is absent adds nothing, so earlier releases' digests hold."""
    yield scan.geometry.kind.encode()
    for name, value in (asdict(scan.geometry) | {name: getattr(scan, name) for name in names}).items():
        if value is not None:
            array = np.ascontiguousarray(value)
            yield f"{name} {array.dtype.name} {array.shape}".encode()
            yield array.data
