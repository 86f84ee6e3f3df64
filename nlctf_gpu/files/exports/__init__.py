"""Scans, results and material maps for other programs. The output's name chooses the format."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ...errors import InputError, InputWarning
from .. import PathLike
from ..atomic import atomic_output, require_disk_space
from ..readers import open_any
from .arrays import write_matlab, write_npy, write_npz
from .contents import Contents, Data, contents_of_file, contents_of_object
from .dicom import write_dicom
from .folders import FILE_LIST, atomic_folder
from .itk import raw_file_of, write_mha, write_mhd, write_nrrd, write_raw
from .nifti import write_nifti
from .ome import write_ome_tiff, write_ome_zarr
from .tiff import write_hyperstack, write_tiff_slices

Writer = Callable[[Contents, Path], None]


@dataclass(frozen=True)
class _Format:
    name: str
    write: Writer
    takes_scans: bool = False
    holds_spread: bool = False  # if not, that goes to a twin of the output
    file_list: str | None = None  # a folder's
    bytes_a_value: float = 4


_IMAGEJ = _Format("TIFF", write_hyperstack, takes_scans=True)
_OME_TIFF = _Format("OME-TIFF", write_ome_tiff)
# Zarr warns of a file that it does not know in a group, but not in an array.
_OME_ZARR = _Format("OME-Zarr", write_ome_zarr, file_list=f"0/{FILE_LIST}")
_SLICES = _Format("a folder of TIFFs", write_tiff_slices, False, True, FILE_LIST, 2)
_FORMATS = {
    ".tif": _IMAGEJ,
    ".tiff": _IMAGEJ,
    ".ome.tif": _OME_TIFF,
    ".ome.tiff": _OME_TIFF,
    ".ome.zarr": _OME_ZARR,
    ".zarr": _OME_ZARR,
    ".dcm": _Format("DICOM", write_dicom, False, True, FILE_LIST, 2),
    ".nii": _Format("NIfTI", partial(write_nifti, compressed=False)),
    ".nii.gz": _Format("NIfTI", partial(write_nifti, compressed=True)),
    ".nrrd": _Format("NRRD", write_nrrd),
    ".mhd": _Format("MetaImage", write_raw),
    ".mha": _Format("MetaImage", write_mha),
    ".npy": _Format("NumPy", write_npy, takes_scans=True),
    ".npz": _Format("NumPy", write_npz, takes_scans=True, holds_spread=True),
    ".mat": _Format("MATLAB", write_matlab, takes_scans=True, holds_spread=True),
}


def export_object(data: Data, path: PathLike, *, overwrite: bool, only: str | int | None) -> list[Path]:
    return _write(contents_of_object(data).only(only), path, overwrite, ())


def export_file(source: PathLike, path: PathLike, *, overwrite: bool, only: str | None = None) -> list[Path]:
    """Export one of our files, a part at a time, and return the outputs."""
    with open_any(source) as reader:
        return _write(contents_of_file(reader).only(only), path, overwrite, [source])


def _write(contents: Contents, path: PathLike, overwrite: bool, inputs: Sequence[PathLike]) -> list[Path]:
    """No output appears until all are complete, and a header appears after its data."""
    suffix = _suffix_of(path)
    chosen, main = _FORMATS.get(suffix, _SLICES), Path(path)
    if contents.is_scan and not chosen.takes_scans:
        raise InputError(
            f"{chosen.name} holds images in space, and this is a scan: export it to .tif, .npz or .mat"
        )
    parts = {main: contents}
    if not chosen.holds_spread:
        twin = main.with_name(f"{main.name[: -len(suffix)]}_spread{main.name[-len(suffix) :]}")
        if contents.spread is not None:
            parts[twin] = contents.of_spread()
        elif overwrite and twin.exists():
            message = f"{twin} is not of this export, which has no spread: it was left as it is"
            warnings.warn(message, InputWarning, stacklevel=2)
    outputs: dict[Path, Callable[[Path], None]] = {}
    for name, part in parts.items():
        if suffix == ".mhd":
            header, name = name, raw_file_of(name)
            outputs[header] = partial(write_mhd, part, name.name)
        outputs[name] = partial(chosen.write, part.titled(main.name[: -len(suffix) or None]))
    atomic = partial(atomic_folder, file_list=chosen.file_list) if chosen.file_list else atomic_output
    with ExitStack() as stack:
        temporaries = [stack.enter_context(atomic(n, overwrite=overwrite, inputs=inputs)) for n in outputs]
        values = contents.values.size * (1 if contents.spread is None else 2)
        require_disk_space(temporaries[0], int(values * chosen.bytes_a_value), path)
        for write, temporary in zip(outputs.values(), temporaries, strict=True):
            write(temporary)
    return list(outputs)


def _suffix_of(path: PathLike) -> str:
    """The longest that we know, or none for a plain folder. A `Path` has lost its closing slash."""
    name = Path(path).name.lower()
    suffix = max((known for known in _FORMATS if name.endswith(known)), key=len, default="")
    if not suffix and Path(path).suffix and not os.fspath(path).endswith(("/", os.sep)):
        raise InputError(
            f"the suffix of {path} chooses the format, and must be one of {', '.join(_FORMATS)}; a name "
            f"that ends in / gives a folder of 16-bit TIFFs"
        )
    return suffix
