"""NIfTI volumes, whose axes are (column, row, slice, channel)."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...files.guards import reading, require_stored
from .stack import ImageStack, Plane, square_pixel_mm, units_in, upright

_MM = {"meter": 1000.0, "micron": 1e-3}  # programs take an unknown unit as mm


def nifti_stack(path: Path) -> ImageStack:
    import nibabel

    with reading(path):
        image: Any = nibabel.load(path)
        header, shape = image.header, (*image.shape, 1, 1)
        has_axes = header["sform_code"] or header["qform_code"]
        affine = image.affine if has_axes else np.diag([*(*header.get_zooms(), 1.0)[:3], 1.0])
        affine = affine[:3] * _MM.get(header.get_xyzt_units()[0], 1.0)
    (columns, rows, slices), others = shape[:3], image.shape[3:]
    if image.get_data_dtype().kind not in "iuf" or sum(length > 1 for length in others) > 1:
        raise InputError(
            f"{path} is {image.shape} of {image.get_data_dtype()}, and not volumes of grey values"
        )
    require_stored(str(path), image.shape, image.get_data_dtype(), path.stat().st_size)
    across, down, through, origin = affine.T
    pixel_mm = square_pixel_mm(float(np.linalg.norm(across)), float(np.linalg.norm(down)), path)
    flips, normal = upright(across, down)
    step_mm = through @ normal
    order = range(slices)[:: 1 if step_mm >= 0 else -1]
    positions = np.sort(origin @ normal + step_mm * np.arange(slices)) if slices > 1 and step_mm else None

    def planes() -> Iterator[Plane]:
        with reading(path):
            opened: Any = nibabel.load(path, keep_file_open=True)  # or each slice would unpack all before it
            values = opened.dataobj.reshape((columns, rows, slices, math.prod(others)))
            for channel, index in np.ndindex(math.prod(others), slices):
                yield order[index], channel, values[:, :, index, channel].T[flips]

    units = units_in(header["descrip"].item().decode(errors="replace"))
    return ImageStack(
        str(path), [path], (slices, math.prod(others), rows, columns), planes, pixel_mm, positions, units
    )
