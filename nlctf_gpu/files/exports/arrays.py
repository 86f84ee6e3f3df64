"""NumPy's and MATLAB's files. Their arrays keep our order of axes."""

import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from ...errors import InputError
from ...support.wording import size_text
from .contents import ALL, FLOAT, Contents, Stack, block_spans

_MATLAB_LIMIT_BYTES = 2**31 - 2**10
# From MathWorks' "MAT-File Format", level 5: the types of elements, and an array's class and flags.
_INT8, _UINT8, _INT32, _UINT32, _SINGLE, _MATRIX = 1, 2, 5, 6, 7, 14
_SINGLE_CLASS, _LOGICAL_CLASS = 7, 9 | 0x200


def write_npy(contents: Contents, path: Path) -> None:
    with path.open("wb") as stream:
        _stream_npy(stream, contents.shape, contents.values)


def write_npz(contents: Contents, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, stack in contents.arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                _stream_npy(stream, contents.shape, stack)
        for name, value in contents.facts.items():
            with archive.open(f"{name}.npy", "w") as stream:
                npy_format.write_array(stream, np.asarray(value), allow_pickle=False)


def _stream_npy(stream: IO[bytes], shape: tuple[int, ...], stack: Stack) -> None:
    header = {"descr": stack.dtype.str, "fortran_order": False, "shape": shape}
    npy_format.write_array_header_1_0(stream, header)
    for image in stack.images():
        stream.write(image.tobytes())


def write_matlab(contents: Contents, path: Path) -> None:
    """SciPy writes the facts. It would need each large array whole, so we append those."""
    from scipy.io import savemat

    size = contents.values.size * FLOAT.itemsize
    if size > _MATLAB_LIMIT_BYTES:
        raise InputError(
            f"the {contents.name} takes {size_text(size)}, and a MAT file holds 2 GB a variable: read the "
            f"HDF5 file in MATLAB with h5read(file, '/{contents.name}'), or pick a channel with --only"
        )
    facts = {key: np.array(v, object) if isinstance(v, tuple) else v for key, v in contents.facts.items()}
    with path.open("wb") as stream:
        savemat(stream, facts)
        for name, stack in contents.arrays.items():
            _stream_matrix(stream, name, contents.shape, stack)


def _stream_matrix(stream: IO[bytes], name: str, shape: tuple[int, ...], stack: Stack) -> None:
    """MATLAB's first index runs fastest, so a band of rows is one run of bytes for each column."""
    kind, flags = (_SINGLE, _SINGLE_CLASS) if stack.dtype == FLOAT else (_UINT8, _LOGICAL_CLASS)
    size = stack.size * stack.dtype.itemsize
    header = _element(_UINT32, struct.pack("<2I", flags, 0))
    header += _element(_INT32, struct.pack(f"<{len(shape)}i", *shape)) + _element(_INT8, name.encode())
    header += struct.pack("<2I", kind, size)
    stream.write(struct.pack("<2I", _MATRIX, len(header) + size + -size % 8) + header)
    start, (slices, channels, rows, columns) = stream.tell(), stack.shape
    row_bytes = slices * channels * stack.dtype.itemsize
    for band in block_spans(rows, slices * channels * columns):
        for column, run in enumerate(stack.read(ALL, ALL, band).T):
            stream.seek(start + (column * rows + band.start) * row_bytes)
            stream.write(run.tobytes())
    stream.write(bytes(-size % 8))


def _element(kind: int, body: bytes) -> bytes:
    return struct.pack("<2I", kind, len(body)) + body + bytes(-len(body) % 8)
