"""`denoise`: the default method's prior, for images that come without their scan."""

import os
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..api import _device_for
from ..datatypes.result import Reconstruction
from ..devices import placed_like
from ..errors import InputError
from ..files import PathLike
from ..support.arrays import Array, all_usable_as_float32, real_array, to_numpy
from ..support.resources import available_memory

if TYPE_CHECKING:
    from .readers.stack import ImageStack

_SHARE_IN_MEMORY = 0.1  # a file's images stay on disk if they would take more of it


def denoise(
    images: Reconstruction | Array | PathLike | Sequence[PathLike],
    pixel_mm: float | None = None,
    strength: float = 1.0,
    device: str = "auto",
    progress: bool = False,
    *,
    slice_mm: float | None = None,
    memory: str | int | None = None,
) -> Reconstruction:
    """Remove the noise from reconstructed images. Their units stay, and nothing is clipped.

    `images` is a `Reconstruction`, an array of ([slice,] channel, row, column), a path, or a path for each
    channel. `pixel_mm` and `slice_mm` replace the spacing that they state; an array's pixels are 1 mm by
    default. `strength` scales the noise that is measured, which `estimates` records.
    `memory` is the most working memory on the device, such as "6GB"; by default, what is free.
    The volume is a CuPy array if the images are one.
    """
    from .denoiser import Denoiser
    from .readers import open_images
    from .readers.stack import respaced

    paths: list[Any] = list(images) if isinstance(images, list | tuple) else [images]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        denoiser = Denoiser(_device_for(device, None), strength, memory, progress)
        stack = open_images([Path(path) for path in paths]).spaced(pixel_mm, slice_mm)
        loaded = stack.loaded(_zeros(stack.shape))
        return denoiser.run(loaded, _zeros(loaded.volume.shape))
    if not isinstance(images, Reconstruction):
        if hasattr(images, "sinogram") or hasattr(images, "maps"):
            raise InputError(
                f"denoise takes a Reconstruction, an array or a path, not {type(images).__name__}"
            )
        images = Reconstruction(real_array(images, "images"), 1.0)
    given = images.volume
    denoiser = Denoiser(_device_for(device, given), strength, memory, progress)
    if not all_usable_as_float32(given):
        raise InputError("the images contain NaN or infinite values: set them to a constant first")
    loaded = replace(images, volume=np.ascontiguousarray(to_numpy(given), np.float32))
    result = denoiser.run(respaced(loaded, pixel_mm, slice_mm), _zeros(given.shape))
    return replace(result, volume=placed_like(given, result.volume))


def denoise_to_file(
    stack: "ImageStack",
    output: Path,
    strength: float,
    device: str,
    progress: bool,
    *,
    memory: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Returns the estimates. Large volumes lie in nameless files beside the output, which vanish with us."""
    from ..files.atomic import check_output, require_disk_space
    from ..files.results import write_result
    from .denoiser import Denoiser

    denoiser = Denoiser(_device_for(device, None), strength, memory, progress)
    check_output(output, overwrite=overwrite, inputs=stack.files)
    size = 4 * int(np.prod(stack.shape))
    is_large = size > _SHARE_IN_MEMORY * min(denoiser.memory_bytes or np.inf, available_memory())
    require_disk_space(output, size * (3 if is_large else 1), output)
    with ExitStack() as files:

        def zeros(shape: tuple[int, ...]) -> np.ndarray:
            if not is_large:
                return _zeros(shape)
            return np.memmap(
                files.enter_context(tempfile.TemporaryFile(dir=output.parent)), np.float32, "w+", 0, shape
            )

        loaded = stack.loaded(zeros(stack.shape))
        result = denoiser.run(loaded, zeros(loaded.volume.shape))
        write_result(result, output, overwrite=overwrite, inputs=stack.files)
    return result.estimates


def _zeros(shape: tuple[int, ...]) -> np.ndarray:
    from ..files.guards import array_bytes, require_memory

    remedy = "`nlctf denoise` works from file to file"
    require_memory(array_bytes(shape, np.dtype(np.float32)), f"a volume of {shape}", remedy)
    return np.zeros(shape, np.float32)
