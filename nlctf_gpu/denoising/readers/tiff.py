"""TIFF stacks, and folders with a picture for each slice. Row 0 stays at the top, as ImageJ shows it."""

import json
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ...datatypes.scan import checked_positions
from ...errors import InputError, InputWarning
from ...files.guards import reading
from ...files.text import read_text
from ...importing.formats.folder import series_item
from ...importing.formats.images import image_format
from .stack import ImageStack, Plane, even_positions, square_pixel_mm, units_in

_MM = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6}
_MM |= dict.fromkeys(("um", "µm", "\u03bcm", "\\u00b5m", "micron", "microns"), 1e-3)


class _Header(NamedTuple):
    axes: str = ""
    pixel_mm: float | None = None
    slice_mm: float | None = None
    first_z_mm: float | None = None
    units: str | None = None
    is_right_handed: bool = False  # as we export OME-TIFF and folders: y rises with the row


def picture_stack(place: Path, files: list[Path]) -> ImageStack:
    """Files and pages are slices, unless ImageJ or OME calls them channels."""
    item = series_item("images", str(place), files)
    if "without number" in item.series:
        warnings.warn(f"{place} holds {item.series}: is a slice missing?", InputWarning, stacklevel=2)
    header = _tiff_header(files[0]) if image_format(files[0], None) == "TIFF" else _Header()
    outer, (rows, columns) = item.shape[:-2], item.shape[-2:]
    axes = header.axes[:-2].rjust(len(outer), "Z")
    lengths = {
        kind: [n for n, axis in zip(outer, axes, strict=True) if (axis == "C") == kind]
        for kind in (True, False)
    }
    if header.axes.endswith("S") or sum(length > 1 for length in lengths[False]) > 1:
        raise InputError(
            f"{place} has shape {item.shape}, and its axes are not (slice, channel, row, column): give each "
            f"channel as a file or a folder of its own"
        )
    slices, channels = math.prod(lengths[False]), math.prod(lengths[True])
    positions = even_positions(slices, header.slice_mm)
    if positions is not None and header.first_z_mm is not None:
        positions += header.first_z_mm - positions[0]
    if place.is_dir() and (exported := _exported_positions(place / "scale.json", slices)) is not None:
        positions, header = exported, header._replace(is_right_handed=True)

    def planes() -> Iterator[Plane]:
        for at in np.ndindex(outer):
            image = item.fetch((*(slice(i, i + 1) for i in at), slice(None), slice(None))).reshape(
                rows, columns
            )
            channel = at[axes.index("C")] if "C" in axes else 0
            yield sum(at) - channel, channel, image[::-1] if header.is_right_handed else image

    shape = (slices, channels, rows, columns)
    return ImageStack(str(place), files, shape, planes, header.pixel_mm, positions, header.units)


def _tiff_header(path: Path) -> _Header:
    with reading(path), tifffile.TiffFile(path) as tiff:
        axes, page, imagej = tiff.series[0].axes, tiff.pages.first, tiff.imagej_metadata or {}
        if tiff.is_ome:
            return _ome_header(path, axes, tifffile.xml2dict(tiff.ome_metadata or "")["OME"])
        # Inches are what programs write when they know nothing.
        in_cm = page.resolutionunit == tifffile.RESUNIT.CENTIMETER
        unit_mm = _MM.get(str(imagej.get("unit", "cm" * in_cm)).lower(), 0.0)
        width_mm, height_mm = (unit_mm / (pixels or np.inf) for pixels in page.resolution)
        labels = imagej.get("Labels") or ""
        label = str(imagej.get("vunit") or (labels if isinstance(labels, str) else labels[0]))
        slice_mm = unit_mm * abs(float(imagej.get("spacing", 0)))
        return _Header(axes, square_pixel_mm(width_mm, height_mm, path), slice_mm, units=units_in(label))


def _ome_header(path: Path, axes: str, ome: dict[str, Any]) -> _Header:
    def first(holder: dict[str, Any], name: str) -> dict[str, Any]:
        found = holder.get(name) or {}
        return found[0] if isinstance(found, list) else found

    def length_mm(holder: dict[str, Any], name: str) -> float:
        return float(holder.get(name, 0)) * _MM.get(holder.get(f"{name}Unit", "um"), 0.0)

    pixels, is_ours = first(ome, "Image")["Pixels"], str(ome.get("Creator")).startswith("nlctf-gpu")
    width_mm, height_mm, slice_mm = (length_mm(pixels, f"PhysicalSize{axis}") for axis in "XYZ")
    first_z_mm = length_mm(first(pixels, "Plane"), "PositionZ") if is_ours else None
    units = units_in(str(first(pixels, "Channel").get("Name")))
    return _Header(axes, square_pixel_mm(width_mm, height_mm, path), slice_mm, first_z_mm, units, is_ours)


def _exported_positions(path: Path, slices: int) -> np.ndarray | None:
    """From the file that we write beside a folder of TIFFs. None where that is absent, or another's."""
    if not path.is_file():
        return None
    with reading(path):
        scale = json.loads(read_text(path))
    if not isinstance(scale, dict) or "slice_positions_mm" not in scale:
        return None
    try:
        return checked_positions(scale["slice_positions_mm"], (slices, 1, 1, 1))
    except InputError as error:
        raise InputError(f"{path} does not fit the files beside it: {error}") from None
