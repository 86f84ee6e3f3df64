"""NRRD and MetaImage: a few lines of text before raw values. Their libraries need a volume whole.

Both count x to the left and y to the back, as DICOM does, where NIfTI and we count the other way.
"""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from ..text import printable
from .contents import ALL, Contents, block_spans

_TO_LPS = np.array([-1, -1, 1])
_LONGEST_NAME = 100  # characters; MetaIO's lines hold 500 bytes
_DATA_FILE = "ElementDataFile = "


def write_nrrd(contents: Contents, path: Path) -> None:
    (slices, channels, rows, columns), placement = contents.values.shape, contents.placement()
    axes = [
        (length, "domain", f"({_numbers(step, ',')})")
        for length, step in zip((columns, rows, slices), np.diag(placement.voxel_mm * _TO_LPS), strict=True)
    ]
    sizes, kinds, directions = zip(*[(channels, "list", "none")] * (channels > 1), *axes, strict=True)
    fields = {
        "type": "float",
        "dimension": len(sizes),
        "space": "left-posterior-superior",
        "sizes": _numbers(sizes),
        "space directions": " ".join(directions),
        "kinds": " ".join(kinds),
        "endian": "little",
        "encoding": "raw",
        "space units": '"mm" "mm" "mm"',
        "space origin": f"({_numbers(placement.origin_mm * _TO_LPS, ',')})",
    }
    lines = ["NRRD0004", *(f"{key}: {value}" for key, value in fields.items())]
    lines += [f"{key}:={text}".replace("\\", "\\\\") for key, text in _notes(contents).items()]
    with path.open("wb") as stream:
        stream.write("\n".join([*lines, "", ""]).encode())
        _stream_voxels(contents, stream)


def write_mha(contents: Contents, path: Path) -> None:
    with path.open("wb") as stream:
        stream.write(_metaimage_header(contents, "LOCAL"))
        _stream_voxels(contents, stream)


def write_mhd(contents: Contents, raw_name: str, path: Path) -> None:
    path.write_bytes(_metaimage_header(contents, raw_name))


def write_raw(contents: Contents, path: Path) -> None:
    with path.open("wb") as stream:
        _stream_voxels(contents, stream)


def raw_file_of(header: Path) -> Path:
    """Scanners write .raw too, so one that this header does not name is never replaced."""
    raw = header.with_suffix(".raw")
    # MetaIO takes these for a list or a pattern of files, or drops them.
    if re.search(r"^(LIST|[ =:])|%", raw.name) or not raw.name.isprintable():
        raise InputError(
            f"a MetaImage header cannot name the file {raw.name!r}: rename it, or export to .mha"
        )
    if raw.exists() and not _names(header, raw):
        raise InputError(f"{header} needs the name {raw} for its data, and another file has it")
    return raw


def _names(header: Path, raw: Path) -> bool:
    try:
        return f"{_DATA_FILE}{raw.name}".encode() in header.read_bytes().splitlines()
    except OSError:
        return False


def _metaimage_header(contents: Contents, data_file: str) -> bytes:
    (slices, channels, rows, columns), placement = contents.values.shape, contents.placement()
    fields = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": False,
        "TransformMatrix": _numbers(np.diag(_TO_LPS).ravel()),
        "Offset": _numbers(placement.origin_mm * _TO_LPS),
        "ElementSpacing": _numbers(placement.voxel_mm),
        "DimSize": _numbers((columns, rows, slices)),
        "ElementNumberOfChannels": channels,
        **_notes(contents),
        "ElementType": "MET_FLOAT",
    }
    lines = [f"{key} = {value}\n" for key, value in fields.items()]
    return "".join([*lines, f"{_DATA_FILE}{data_file}\n"]).encode()


def _notes(contents: Contents) -> dict[str, str]:
    notes: dict[str, str] = {}
    for number, (name, unit) in enumerate(zip(contents.names, contents.units, strict=True), 1):
        notes |= {f"Channel{number}Name": name, f"Channel{number}Unit": unit}
    return {key: printable(text)[:_LONGEST_NAME] for key, text in notes.items()}


def _numbers(values: Iterable[float], between: str = " ") -> str:
    return between.join(f"{value + 0:.12g}" for value in values)


def _stream_voxels(contents: Contents, stream: IO[bytes]) -> None:
    """The channels of a voxel lie together."""
    values = contents.values.right_handed()
    slices, channels, rows, columns = values.shape
    for index in range(slices):
        for band in block_spans(rows, channels * columns):
            stream.write(np.moveaxis(values.read(slice(index, index + 1), ALL, band)[0], 0, -1).tobytes())
