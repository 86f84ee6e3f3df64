"""Calibration files."""

import os
from collections.abc import Iterable

from ..datatypes.calibration import Calibration
from ..errors import InputError
from . import PathLike, hdf5
from .maps import read_texts

KIND = "calibration"
_ARRAYS = {
    "energies_kev": ("energy",),
    "spectra": ("channel", "energy"),
    "misfit": ("channel",),
    "thickest": ("channel",),
    "known": ("region", "material"),
    "measured": ("region", "material"),
    "errors": ("region", "material"),
}


def read_calibration(path: PathLike) -> Calibration:
    with hdf5.open_file(path) as file, hdf5.naming(path):
        if (kind := hdf5.file_kind(file)) != KIND:
            holds = hdf5.HOLDS.get(kind, "has no /spectra")
            raise InputError(f"{path} {holds}, and a calibration is needed; `nlctf calibrate` makes one")
        return Calibration(
            **{name: hdf5.read(hdf5.dataset(file, name)) for name in _ARRAYS},
            materials=read_texts(file["known"], "materials"),
            units=read_texts(file["known"], "units"),
            bins_kev=hdf5.read_optional(file, "bins_kev"),
            metadata=hdf5.read_record(file, "metadata"),
        )


def is_calibration(path: PathLike) -> bool:
    with hdf5.open_file(path) as file:
        return hdf5.file_kind(file) == KIND


def given_calibration(value: object) -> Calibration | None:
    """From an argument, which may be the name of a file."""
    if value is None or isinstance(value, Calibration):
        return value
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"calibration must be a Calibration or its file, not {type(value).__name__}")
    return read_calibration(value)


def write_calibration(
    calibration: Calibration, path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> None:
    with hdf5.create_file(path, KIND, overwrite=overwrite, inputs=inputs) as file:
        hdf5.needs_version(file, 2)
        for name, axes in _ARRAYS.items():
            file[name] = getattr(calibration, name)
            hdf5.label_axes(file[name], axes)
        file["known"].attrs.update(materials=calibration.materials, units=calibration.units)
        hdf5.write_optional(file, bins_kev=calibration.bins_kev)
        hdf5.write_record(file, "metadata", calibration.metadata)
