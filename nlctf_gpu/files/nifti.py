"""NIfTI volumes, written one image at a time."""

import gzip
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

_LONGEST_NIFTI_1_AXIS = 32767
_DESCRIPTION_BYTES = 79


def write_nifti(
    path: Path,
    values: Any,
    voxel_mm: tuple[float, float, float],
    first_z_mm: float,
    description: str,
    notes: Mapping[str, Any],
    compressed: bool,
) -> None:
    """`values` is indexed as (slice, channel, row, column), and the file's axes are (x, y, z, channel).

    Rows are reversed, so that every index rises with its coordinate: programs that ignore the affine
    then show no mirror image.
    """
    slices, channels, rows, columns = values.shape
    shape = (columns, rows, slices, channels)[: 4 if channels > 1 else 3]
    affine = np.diag([*voxel_mm, 1.0])
    affine[:3, 3] = -(columns - 1) / 2 * voxel_mm[0], -(rows - 1) / 2 * voxel_mm[1], first_z_mm
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header["descrip"] = description.encode("ascii", "replace")[:_DESCRIPTION_BYTES]
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", json.dumps(notes).encode()))
    # Noise hardly compresses, so the quickest level loses little.
    with path.open("wb") as file, gzip.GzipFile("", "wb", 1, file, 0) if compressed else file as stream:
        header.write_to(stream)
        for channel, index in np.ndindex(channels, slices):
            stream.write(values[index, channel][::-1].tobytes())
