"""What `nlctf info` says of a file. Of a stack it reads only the middle slice."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..importing.formats import open_contents
from ..support.wording import channel_name
from . import hdf5, maps, results, scans
from .guards import readable_file
from .readers import Reader, open_any
from .summary import describe_beam, describe_geometry

_MOST_ITEMS = 200


def describe_file(path: Path) -> list[tuple[str, str]]:
    if not _is_ours(path):
        return _describe_other(path)
    with open_any(path) as reader:
        if isinstance(reader, scans.ScanReader):
            return list(_describe_scan(reader).items())
        if isinstance(reader, results.ResultReader):
            return list(_describe_result(reader).items())
        return list(_describe_maps(reader).items())


def _is_ours(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(readable_file(path)):
        return False
    with hdf5.open_hdf5(path) as file:
        kind = hdf5.file_kind(file)
        if file.userblock_size or (kind == "scan" and "geometry" not in file):  # the first is MATLAB's header
            return False
        return kind is not None or maps.holds_maps(file)


def _describe_other(path: Path) -> list[tuple[str, str]]:
    with ExitStack() as handles:
        contents = open_contents(str(path), handles)
        items = [item for item in contents.items if item.dangling or item.is_numeric]
        items.sort(key=lambda item: (not item.dangling, -len(item.lengths)))
        lines = [("format", f"{contents.format}; `nlctf import` turns it into a scan")]
        for item in items[:_MOST_ITEMS]:
            if item.dangling:
                lines.append((item.name, "a link to something that is missing"))
            else:
                value = f"{item.shape} {item.dtype.name}" if item.lengths else f"{item.scalar():g}"
                lines.append((item.name, f"{value} {item.units}"))
    return lines + [("...", f"{len(items) - _MOST_ITEMS} more")] * (len(items) > _MOST_ITEMS)


def _describe_scan(reader: scans.ScanReader) -> dict[str, str]:
    scan = reader.read_slice((reader.slices or 1) // 2)
    valid = np.broadcast_to(True if scan.valid is None else scan.valid, scan.sinogram.shape)
    lines = {"scan": _shape(reader, scans.AXES)}
    lines |= describe_geometry(scan.geometry) | describe_beam(scan.bins_kev, scan.spectrum, scan.photons)
    lines["masked"] = f"{(~valid).sum()} of {valid.size} rays{_where(reader)}"
    names = (channel_name(channel) for channel in range(scan.channels))
    lines |= _ranges(reader, names, (rays[good] for rays, good in zip(scan.sinogram, valid, strict=True)))
    return lines | _origin(scan.metadata)


def _describe_result(reader: results.ResultReader) -> dict[str, str]:
    result = reader.read_slice((reader.slices or 1) // 2)
    lines = {
        "result": f"{_shape(reader, results.AXES)}, in 1/cm",
        "pixel": f"{result.pixel_mm:.4g} mm",
        "method": result.method,
        "parameters": _pairs(result.parameters),
        "estimates": _pairs(result.estimates),
        "history": _pairs(
            {f"last {name}": values[-1] for name, values in result.history.items() if len(values)}
        ),
        "device": result.device,
        "seconds": _pairs(result.timings),
        "versions": _pairs(result.versions),
    }
    lines |= describe_geometry(result.geometry) if result.geometry else {}
    lines |= describe_beam(result.bins_kev, result.spectrum)
    lines |= _ranges(reader, (channel_name(channel) for channel in range(reader.channels)), result.volume)
    return {name: text for name, text in lines.items() if text} | _origin(result.metadata)


def _describe_maps(reader: maps.MapsReader) -> dict[str, str]:
    middle = reader.read_slice((reader.slices or 1) // 2)
    names = (f"{name} ({unit})" for name, unit in zip(middle.materials, middle.units, strict=True))
    lines = {"material maps": _shape(reader, maps.AXES), "pixel": f"{middle.pixel_mm:.4g} mm"}
    return lines | _ranges(reader, names, middle.maps)


def _shape(reader: Reader, axes: tuple[str, ...]) -> str:
    counted = zip(reader.shape, axes[-len(reader.shape) :], strict=True)
    return ", ".join(f"{length} {axis}{'s' * (length != 1)}" for length, axis in counted)


def _where(reader: Reader) -> str:
    return "" if reader.slices is None else f" in slice {reader.slices // 2}"


def _ranges(reader: Reader, names: Iterable[str], images: Iterable[np.ndarray]) -> dict[str, str]:
    return {
        name: f"{v.min():.4g} to {v.max():.4g}, mean {v.mean():.4g}{_where(reader)}" if v.size else "masked"
        for name, v in zip(names, images, strict=True)
    }


def _origin(metadata: dict[str, Any]) -> dict[str, str]:
    report = metadata.get("import")
    return (
        {name: str(text) for name, text in report.items() if name.startswith("input")}
        if isinstance(report, dict)
        else {}
    )


def _pairs(record: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {_short(value)}" for name, value in record.items())


def _short(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"({_pairs(value)})"
    if isinstance(value, list):
        flat = len(value) <= 8 and not any(isinstance(entry, list) for entry in value)
        return f"[{', '.join(map(_short, value))}]" if flat else f"[{len(value)} entries]"
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
