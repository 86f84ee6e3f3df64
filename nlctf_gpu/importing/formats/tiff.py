"""TIFF: one image or a stack, with the calibration and the axes that ImageJ and OME add."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ...errors import InputError
from ...files.guards import array_bytes, readable_file, reading, require_memory, require_stored
from ..items import Index, Item

# Programs call any stack's pages channels, depths or times, so each may well be the views.
_MAY_BE = {
    "T": ("view", "channel", "slice"),
    "Z": ("view", "slice"),
    "C": ("view", "channel"),
    "Y": ("view", "slice"),
    "X": ("detector",),
}


@contextmanager
def _open(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile only logs a broken chain of pages, and would hand us the first few as if they were all."""
    readable_file(path)
    log, errors = logging.getLogger("tifffile"), BufferingHandler(1000)
    log.addHandler(errors)
    try:
        with reading(path), tifffile.TiffFile(path) as tiff:
            yield tiff
            if broken := [record for record in errors.buffer if record.levelno >= logging.ERROR]:
                raise ValueError(broken[0].getMessage())
    finally:
        log.removeHandler(errors)


def tiff_item(path: Path) -> Item:
    size = readable_file(path).stat().st_size
    with _open(path) as tiff:
        series, page = tiff.series[0], tiff.pages.first
        dtype, shape, offset = np.dtype(series.dtype), tuple(series.shape), series.dataoffset
        if len(tiff.series) > 1:  # written a page at a time
            if any(other.shape != shape for other in tiff.series):
                raise InputError(f"the pages of {path} differ in size")
            shape, offset = (len(tiff.series), *shape), None
        if series.axes.endswith("S") and dtype == np.uint8:
            raise InputError(f"{path} is a colour picture; import the detector's own grey values")
        require_stored(str(path), shape, dtype, size)
        _require_complete(tiff, offset, array_bytes(shape, dtype), size)
        _require_decoder(page, path)
        page_axes, stored = len(page.shape), dtype.newbyteorder(tiff.byteorder)
        labelled = (tiff.is_imagej or tiff.is_ome) and len(series.axes) == len(shape) > 2
        hints = [_MAY_BE.get(axis, ()) for axis in series.axes] if labelled else []
        zero, slope = _calibration(tiff.imagej_metadata or {}, path) if dtype.kind == "u" else (0, 1)

    def fetch(index: Index) -> np.ndarray:
        if offset is not None:
            with reading(path):
                return np.array(np.memmap(path, stored, "r", offset, shape)[index], dtype)
        return _decode(path, shape, dtype, max(0, len(shape) - page_axes), index)

    item = Item("data", str(path), shape, dtype, fetch, pages=True, hints=hints, packed=offset is None)
    item = replace(item, white_is_zero=page.photometric == tifffile.PHOTOMETRIC.MINISWHITE)
    return item if (zero, slope) == (0, 1) else _calibrated(item, zero, slope)


def _calibration(imagej: dict[str, Any], path: Path) -> tuple[float, float]:
    """ImageJ stores signed values as unsigned ones, with the straight line that turns them back."""
    if "cf" not in imagej:
        return 0, 1
    if imagej["cf"] != 0:
        raise InputError(
            f"{path} has a curved calibration: convert it to 32-bit in ImageJ, and save it again"
        )
    return float(imagej.get("c0", 0)), float(imagej.get("c1", 1))


def _calibrated(item: Item, zero: float, slope: float) -> Item:
    dtype = np.dtype(np.int16 if (zero, slope, item.dtype) == (-32768, 1, np.uint16) else np.float32)

    def fetch(index: Index) -> np.ndarray:
        return (item.fetch(index).astype(np.float32) * slope + zero).astype(dtype)

    return replace(item, dtype=dtype, fetch=fetch)


def _require_complete(tiff: tifffile.TiffFile, offset: int | None, data_bytes: int, size: int) -> None:
    if offset is None:
        pages: Any = tiff.pages
        end = max(sum(strip) for p in pages for strip in zip(p.dataoffsets, p.databytecounts, strict=True))
    else:
        end = offset + data_bytes
    if end > size:
        raise ValueError(f"its images end at byte {end}, and it has {size}")


def _require_decoder(page: tifffile.TiffPage, path: Path) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"{path} is compressed with {getattr(page.compression, 'name', page.compression)}: run "
            f"`pip install imagecodecs` to read it"
        )


def _decode(path: Path, shape: tuple[int, ...], dtype: np.dtype, outer: int, index: Index) -> np.ndarray:
    """Decode one page at a time, and keep only the part that is wanted. `outer` axes count the pages."""
    require_memory(array_bytes(shape[outer:], dtype), f"a page of {path}", "save it uncompressed")
    numbers = np.arange(np.prod(shape[:outer], dtype=int)).reshape(shape[:outer])[index[:outer]]
    with _open(path) as tiff:
        pages = (tiff.pages[int(number)].asarray().reshape(shape[outer:]) for number in np.ravel(numbers))
        parts = np.stack([page[index[outer:]].copy() for page in pages])
    return parts.reshape(np.shape(numbers) + parts.shape[1:])
