"""Names that promise another format than the HDF5 that we write."""

import re
import warnings
from pathlib import Path

from ..errors import InputWarning
from . import PathLike

_EXPORTED = (
    *(".tif", ".tiff", ".zarr", ".dcm", ".nii", ".nii.gz", ".nrrd", ".mhd", ".mha"),
    *(".npy", ".npz", ".mat"),
)
_DRAWN = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_OTHERS = re.compile(r"\.(bmp|csv|fits|gif|gz|json|raw|toml|txt|vol|xlsx|zip)$")


def warn_of_foreign_suffix(path: PathLike) -> None:
    name = Path(path).name.lower()
    if name.endswith(_EXPORTED):
        remedy = f"`nlctf export FILE.h5 -o {path}` (nl.export in Python) writes that format"
    elif name.endswith(_DRAWN):
        remedy = f"`nlctf show FILE.h5 -o {path}` draws it, and `nlctf export` writes other formats"
    elif _OTHERS.search(name):
        remedy = "`nlctf export` writes DICOM, TIFF, NIfTI and other formats"
    else:
        return
    message = f"{path} will hold HDF5, whatever its name says. Name it FILE.h5; then {remedy}"
    warnings.warn(message, InputWarning, stacklevel=2)
