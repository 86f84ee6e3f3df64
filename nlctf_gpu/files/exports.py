"""Scans, results and material maps for other programs: ImageJ, medical viewers, NumPy and MATLAB."""

import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.lib import format as npy_format

from ..datatypes.geometry import Geometry
from ..datatypes.maps import MaterialMaps
from ..datatypes.result import Reconstruction
from ..datatypes.scan import Scan
from ..errors import InputError, InputWarning
from ..support.arrays import to_numpy
from ..support.wording import channel_name, size_text
from . import PathLike, maps, results, scans
from .atomic import atomic_output, require_disk_space
from .guards import array_bytes, require_memory
from .images import images_of, slice_spacing_mm
from .readers import open_any

Data: TypeAlias = Scan | Reconstruction | MaterialMaps
_FLOAT = np.dtype(np.float32)
_MATLAB_LIMIT_BYTES = 2**31 - 2**10


@dataclass(frozen=True)
class _Export:
    """An array, given slice by slice, and what explains it. `valid` is a scan's mask, likewise.

    `indexed` is the same array with four axes, for a format that stores it in another order.
    """

    name: str
    shape: tuple[int, ...]
    indexed: Any
    slices: Iterable[np.ndarray]
    valid: Iterable[np.ndarray] | None
    facts: dict[str, Any]


def export_object(data: Data, path: PathLike, *, overwrite: bool) -> None:
    values = _values(data)
    stack = values.reshape(-1, *values.shape[-3:])
    mask = _mask(data).reshape(stack.shape) if isinstance(data, Scan) and data.valid is not None else None
    name, facts = _facts(data, values.ndim)
    _write(_Export(name, values.shape, stack, stack, mask, facts), path, overwrite, ())


def export_file(source: PathLike, path: PathLike, *, overwrite: bool) -> None:
    """Export one of our files with one slice in memory at a time, except to MATLAB."""
    with open_any(source) as reader:

        def each_slice(part: Callable[[Any], np.ndarray]) -> Iterator[np.ndarray]:
            return (part(reader.read_slice(index)) for index in range(reader.slices or 1))

        mask = each_slice(_mask) if isinstance(reader, scans.ScanReader) and reader.has_mask else None
        name, facts = _facts(reader.read_slice(0), len(reader.shape))
        # One slice knows neither the cone that it is a row of nor its own height.
        if isinstance(reader, scans.ScanReader):
            facts |= _geometry_facts(reader.geometry)
        elif (positions := images_of(reader).slice_positions_mm) is not None:
            facts["slice_positions_mm"] = positions
        export = _Export(name, reader.shape, reader.values, each_slice(_values), mask, facts)
        _write(export, path, overwrite, [source])


def _write(export: _Export, path: PathLike, overwrite: bool, inputs: Iterable[PathLike]) -> None:
    writers: dict[str, Callable[[_Export, Path], None]] = {
        ".tif": _tiff,
        ".tiff": _tiff,
        ".nii": partial(_nifti, compressed=False),
        ".nii.gz": partial(_nifti, compressed=True),
        ".npy": _npy,
        ".npz": _npz,
        ".mat": _matlab,
    }
    writer = next((w for suffix, w in writers.items() if Path(path).name.lower().endswith(suffix)), None)
    if writer is None:
        raise InputError(f"the suffix of {path} chooses the format, and must be one of {', '.join(writers)}")
    with atomic_output(path, overwrite=overwrite, inputs=inputs) as temporary:
        require_disk_space(temporary, array_bytes(export.shape, _FLOAT), path)
        writer(export, temporary)


def _values(data: Data) -> np.ndarray:
    values = (
        data.sinogram
        if isinstance(data, Scan)
        else data.maps
        if isinstance(data, MaterialMaps)
        else data.volume
    )
    return np.ascontiguousarray(to_numpy(values), _FLOAT)


def _mask(scan: Scan) -> np.ndarray:
    return np.broadcast_to(True if scan.valid is None else scan.valid, scan.sinogram.shape)


def _facts(data: Data, ndim: int) -> tuple[str, dict[str, Any]]:
    """The array's name, and the facts that go with it, under the names that our own files use."""
    facts: dict[str, Any]
    if isinstance(data, Scan):
        name, axes, facts = "sinogram", scans.AXES, _geometry_facts(data.geometry) | {"photons": data.photons}
    elif isinstance(data, Reconstruction):
        name, axes, facts = "volume", results.AXES, {"pixel_mm": data.pixel_mm, "units": data.units}
    else:
        name, axes = "maps", maps.AXES
        facts = {"pixel_mm": data.pixel_mm, "materials": data.materials, "units": data.units}
    facts |= {
        key: getattr(data, key, None) for key in ("bins_kev", "spectrum", "response", "slice_positions_mm")
    }
    return name, {"axes": ",".join(axes[-ndim:])} | {key: v for key, v in facts.items() if v is not None}


def _geometry_facts(geometry: Geometry) -> dict[str, Any]:
    """All but the counts, which the array's shape gives."""
    facts = {name: value for name, value in asdict(geometry).items() if name not in ("detectors", "rows")}
    return facts | {"geometry_kind": geometry.kind}


def _spacing_mm(export: _Export) -> float | None:
    """For a format that holds one step between slices."""
    positions = export.facts.get("slice_positions_mm")
    spacing = slice_spacing_mm(positions)
    if spacing is None and positions is not None and len(positions) > 1:
        message = "the slices are unevenly spaced, which this format cannot hold: .npz and .mat keep each z"
        warnings.warn(message, InputWarning, stacklevel=2)
    return spacing


def _nifti(export: _Export, path: Path, compressed: bool) -> None:
    from .nifti import write_nifti

    facts = export.facts
    if "pixel_mm" not in facts:
        raise InputError("NIfTI holds images in space, and this is a scan: export it to .tif, .npz or .mat")
    pixel_mm, positions, slices = facts["pixel_mm"], facts.get("slice_positions_mm"), export.indexed.shape[0]
    spacing_mm = _spacing_mm(export) or pixel_mm
    if positions is None and slices > 1:
        message = f"the distance between the slices is unknown, so they are written {pixel_mm:.4g} mm apart"
        warnings.warn(message, InputWarning, stacklevel=2)
    first_mm = -(slices - 1) / 2 * spacing_mm if positions is None else positions[0]
    labels = _labels(export)
    description = ", ".join(labels) if "materials" in facts else f"attenuation in {facts['units']}"
    voxel_mm = pixel_mm, pixel_mm, spacing_mm
    write_nifti(path, export.indexed, voxel_mm, first_mm, description, {"labels": labels}, compressed)


def _tiff(export: _Export, path: Path) -> None:
    """An ImageJ hyperstack, whose scale is the TIFF resolution in pixels a `unit`."""
    import tifffile

    facts, slices = export.facts, export.shape[0] if len(export.shape) == 4 else 1
    metadata: dict[str, Any] = {"axes": "ZCYX", "unit": "mm", "mode": "grayscale"}
    metadata["Labels"] = _labels(export) * slices
    if "pixel_mm" in facts:
        resolution = (1 / facts["pixel_mm"],) * 2
    else:
        resolution, metadata["yunit"] = (1 / facts["detector_pitch_mm"], 1), "view"
    if spacing_mm := facts.get("row_pitch_mm") or _spacing_mm(export):
        metadata["spacing"] = spacing_mm
    tifffile.imwrite(
        path,
        (image for part in export.slices for image in part),
        shape=(slices, *export.shape[-3:]),
        dtype=_FLOAT,
        imagej=True,
        resolution=resolution,
        metadata=metadata,
    )


def _labels(export: _Export) -> list[str]:
    facts = export.facts
    if "materials" in facts:
        return [f"{name} ({unit})" for name, unit in zip(facts["materials"], facts["units"], strict=True)]
    names = [channel_name(channel) for channel in range(export.shape[-3])]
    if "bins_kev" in facts:
        names = [f"{lower:g}-{upper:g} keV" for lower, upper in facts["bins_kev"]]
    return [f"{name} ({facts.get('units', 'line integrals')})" for name in names]


def _stream_npy(
    stream: IO[bytes], shape: tuple[int, ...], dtype: np.dtype, parts: Iterable[np.ndarray]
) -> None:
    npy_format.write_array_header_1_0(stream, {"descr": dtype.str, "fortran_order": False, "shape": shape})
    for part in parts:
        stream.write(part.tobytes())


def _npy(export: _Export, path: Path) -> None:
    with path.open("wb") as stream:
        _stream_npy(stream, export.shape, _FLOAT, export.slices)


def _npz(export: _Export, path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, dtype, parts in (
            (export.name, _FLOAT, export.slices),
            ("valid", np.dtype(bool), export.valid),
        ):
            if parts is not None:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as stream:
                    _stream_npy(stream, export.shape, dtype, parts)
        for name, value in export.facts.items():
            with archive.open(f"{name}.npy", "w") as stream:
                npy_format.write_array(stream, np.asarray(value), allow_pickle=False)


def _matlab(export: _Export, path: Path) -> None:
    from scipy.io import savemat

    size = array_bytes(export.shape, _FLOAT)
    if size > _MATLAB_LIMIT_BYTES:
        raise InputError(
            f"the {export.name} takes {size_text(size)}, and a MAT file holds 2 GB a variable: read the "
            f"HDF5 file in MATLAB with h5read(file, '/{export.name}')"
        )
    require_memory(3 * size, "a MAT file", "export to .tif or .npy, which are written slice by slice")
    variables = {key: np.array(v, object) if isinstance(v, tuple) else v for key, v in export.facts.items()}
    for name, parts in ((export.name, export.slices), ("valid", export.valid)):
        if parts is not None:
            variables[name] = np.stack(list(parts)).reshape(export.shape)
    with path.open("wb") as stream:
        savemat(stream, variables)
