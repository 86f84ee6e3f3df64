"""NIfTI volumes, written one image at a time."""

import gzip
import json
from pathlib import Path

import numpy as np

from .contents import Contents

_LONGEST_NIFTI_1_AXIS = 32767
_DESCRIPTION_BYTES = 79


def write_nifti(contents: Contents, path: Path, compressed: bool) -> None:
    """The file's axes are (x, y, z, channel)."""
    import nibabel

    values, placement = contents.values.right_handed(), contents.placement()
    slices, channels, rows, columns = values.shape
    shape = (columns, rows, slices, channels)[: 4 if channels > 1 else 3]
    affine = np.diag([*placement.voxel_mm, 1.0])
    affine[:3, 3] = placement.origin_mm
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_NIFTI_1_AXIS else nibabel.Nifti2Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape(shape)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    description = ", ".join(contents.labels)
    if contents.name == "volume":
        description = f"{'spread of ' * contents.is_spread}attenuation in {contents.units[0]}"
    header["descrip"] = description.encode("ascii", "replace")[:_DESCRIPTION_BYTES]
    notes = json.dumps({"labels": contents.labels})
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", notes.encode()))
    # Noise hardly compresses, so the quickest level loses little.
    with path.open("wb") as file, gzip.GzipFile("", "wb", 1, file, 0) if compressed else file as stream:
        header.write_to(stream)
        for channel, index in np.ndindex(channels, slices):
            stream.write(values.image(index, channel).tobytes())
