"""The `/geometry` group, and the names that people use for the kinds of geometry."""

from dataclasses import MISSING, fields

import h5py
import numpy as np

from ..datatypes.geometry import GEOMETRY_KINDS, ConeBeam, Geometry
from ..errors import InputError
from ..support.arguments import one_of
from . import hdf5

_KIND_SYNONYMS = {
    "fan": ("fan", "fanflat", "flatfan", "flat"),
    "curved-fan": ("curvedfan", "fancurved", "curved", "equiangular", "equiangularfan", "arc", "fanarc"),
    "parallel": ("parallel", "par"),
    "cone": ("cone", "cbct", "conevec", "helical", "helix", "helicalcone", "spiral"),
}


def geometry_kind(name: object) -> str:
    squeezed = "".join(filter(str.isalpha, str(name).lower())).replace("beam", "")
    for kind, synonyms in _KIND_SYNONYMS.items():
        if squeezed in synonyms:
            return kind
    return one_of(name, GEOMETRY_KINDS, "kind of geometry")


def length_names(kind: str) -> dict[str, bool]:
    """The lengths that describe a kind of geometry, and whether each is required."""
    return {f.name: f.default is MISSING for f in fields(GEOMETRY_KINDS[kind]) if f.name.endswith("_mm")}


def write_geometry(file: h5py.File, geometry: Geometry) -> None:
    group = file.create_group("geometry")
    group.attrs.update(kind=geometry.kind, detectors=geometry.detectors)
    for name in (*length_names(geometry.kind), "angles_deg"):
        if isinstance(value := getattr(geometry, name), np.ndarray):
            group[name] = value
            hdf5.label_axes(group[name], ["view"])
        else:
            group.attrs[name] = value
    if isinstance(geometry, ConeBeam):
        hdf5.needs_version(file, 2)
        group.attrs.update(rows=geometry.rows, tilt_deg=geometry.tilt_deg)


def stored_length(group: h5py.Group, name: str) -> object:
    """An attribute, or a dataset of that name, which is an easy slip to make."""
    value = hdf5.attribute(group, name)
    return hdf5.plain(hdf5.read_optional(group, name)) if value is None else value


def read_geometry(file: h5py.File, detectors: int, rows: int | None = None) -> Geometry:
    """`detectors` and a cone's `rows` come from the sinogram, where the file has one."""
    group = hdf5.find(file, "geometry")
    if not isinstance(group, h5py.Group):
        raise InputError(f"{file.filename} has no /geometry group; `nlctf import` can add a geometry")
    kind = geometry_kind(hdf5.attribute(group, "kind", "fan"))
    lengths = {}
    for name, required in length_names(kind).items():
        if (value := stored_length(group, name)) is not None:
            lengths[name] = value
        elif required:
            raise InputError(f"{hdf5.place(group)} lacks the attribute {name}")
    if kind == "cone":
        lengths["rows"] = hdf5.attribute(group, "rows", 1) if rows is None else rows
        lengths["tilt_deg"] = stored_length(group, "tilt_deg") or 0.0
    angles = hdf5.read(hdf5.dataset(group, "angles_deg"))
    return GEOMETRY_KINDS[kind](detectors=detectors, angles_deg=angles, **lengths)  # type: ignore[arg-type]
