"""Files of frames: TIFF, PNG and BMP, FITS, and values with no header."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...files.foreign import refuse_if_foreign
from ...files.guards import array_bytes, readable_file, reading, require_memory
from ..items import Index, Item
from .fits import fits_items
from .tiff import tiff_item

SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".fits", ".fit", ".fts")
RAW_SUFFIXES = (".raw", ".bin", ".img", ".dat")
_MARKS = {"TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "PNG": (b"\x89PNG\r\n",), "FITS": (b"SIMPLE  =",)}
_RAW = re.compile(
    r"([1-9]\d*)[x\u00d7]([1-9]\d*)[,:\s]+(u?int(?:8|16|32)|float(?:32|64))(?:[,:\s]+(big|little))?(?:[,:\s]+(\d+))?"
)


def is_image(file: Path, raw: str | None) -> bool:
    return not file.name.startswith(".") and file.suffix.lower() in SUFFIXES + RAW_SUFFIXES * bool(raw)


def image_format(path: Path, raw: str | None) -> str | None:
    with path.open("rb") as stream:
        start = stream.read(16)
    if name := next((name for name, marks in _MARKS.items() if start.startswith(marks)), None):
        return name
    if start.startswith(b"BM") and path.suffix.lower() == ".bmp":
        return "BMP"
    return "raw" if raw is not None and path.suffix.lower() not in (".txt", ".csv") else None


def image_item(path: Path, raw: str | None = None) -> Item:
    """One file's frames. `raw` describes those that have no header."""
    name = image_format(readable_file(path), raw)
    if name is None:
        refuse_if_foreign(path)
        raise InputError(f"{path} is not a TIFF, PNG or FITS image; for frames with no header, give --raw")
    if name == "raw":
        return _raw_item(path, str(raw))
    if name != "TIFF":
        return fits_items(path)[0] if name == "FITS" else _picture_item(path)
    try:
        return tiff_item(path)
    except InputError:
        refuse_if_foreign(path)  # DICOM may start as a TIFF does
        raise


def _picture_item(path: Path) -> Item:
    from PIL import Image

    def decode() -> np.ndarray:
        with reading(path), Image.open(path) as image:
            require_memory(4 * image.width * image.height, f"reading {path}", "is it a detector's frame?")
            values = np.asarray(image.convert("RGB") if image.mode == "P" else image)
        if values.ndim == 3 and values.shape[2] > 2 and (values[..., :3] != values[..., :1]).any():
            raise InputError(f"{path} is a colour picture; import the detector's own grey values")
        return values if values.ndim == 2 else values[..., 0]

    with reading(path), Image.open(path) as image:
        shape, is_deep = (image.height, image.width), image.mode.startswith("I")
        if not is_deep and ";16" in str(image.tile[0][3]):
            raise InputError(f"{path} has 16 bits in several colours; save it as 16-bit grey")
    dtype = np.dtype(np.uint16 if is_deep else np.uint8)
    return Item(
        "data", str(path), shape, dtype, lambda index: decode()[index].astype(dtype), pages=True, packed=True
    )


def _raw_item(path: Path, layout: str) -> Item:
    frame, stored, header = _raw_layout(layout)
    size, frame_bytes = path.stat().st_size - header, array_bytes(frame, stored)
    if size <= 0 or size % frame_bytes:
        raise InputError(
            f"{path} has {size + header} bytes, which is not a header of {header} and whole frames of "
            f"{frame_bytes}: check --raw, or the file is truncated"
        )
    shape = frame if size == frame_bytes else (size // frame_bytes, *frame)
    dtype = stored.newbyteorder("=")

    def fetch(index: Index) -> np.ndarray:
        with reading(path):
            return np.array(np.memmap(path, stored, "r", header, shape)[index], dtype)

    return Item("data", str(path), shape, dtype, fetch, pages=True)


def _raw_layout(layout: str) -> tuple[tuple[int, int], np.dtype, int]:
    """A frame's (rows, columns), the type of its values, and the bytes before the first frame."""
    match = _RAW.fullmatch(layout.strip().lower())
    if match:
        dtype = np.dtype(match[3]).newbyteorder(">" if match[4] == "big" else "<")
        return (int(match[2]), int(match[1])), dtype, int(match[5] or 0)
    raise InputError(
        f"--raw {layout} is not WIDTHxHEIGHT,TYPE[,big][,HEADER_BYTES], such as 2048x1536,uint16 or "
        f"512x512,float32,big,1024"
    )
