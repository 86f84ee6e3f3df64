"""Finding the reader for each input. Nothing but headers is read until the images are wanted."""

import glob
import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from natsort import natsorted

from ...errors import InputError, InputWarning
from ...files.guards import readable_file
from ...files.results import open_result
from ...importing.formats.images import image_format, is_image
from ...support.arguments import MAX_PLANES
from .dicom import dicom_stacks, is_dicom
from .nifti import nifti_stack
from .stack import ImageStack, Plane, joined
from .tiff import picture_stack


def open_images(paths: Sequence[Path]) -> ImageStack:
    """Each path gives one channel or more. DICOM files in a row are sorted into their series."""
    stacks: list[ImageStack] = []
    for are_dicom, group in groupby(paths, is_dicom):
        run = list(group)
        stacks += dicom_stacks(run) if are_dicom else [each for path in run for each in _opened(path)]
    if len(stacks) > MAX_PLANES and stacks[0].shape[0] == 1:
        message = f"the {len(stacks)} inputs are taken as channels; if they are slices, give their folder"
        warnings.warn(message, InputWarning, stacklevel=3)
    return joined(stacks)


def _opened(path: Path) -> list[ImageStack]:
    import h5py

    if path.is_dir():
        try:
            entries = natsorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        return _among(path, entries)
    if not path.exists() and (matches := glob.glob(str(path))):  # noqa: PTH207 (the folders may vary too)
        return _among(path, natsorted(map(Path, matches)))
    if readable_file(path).name.lower().endswith((".nii", ".nii.gz")):
        return [nifti_stack(path)]
    if image_format(path, None):
        return [picture_stack(path, [path])]
    if h5py.is_hdf5(path):
        return [_result_stack(path)]
    raise InputError(f"{path} is not a TIFF, NIfTI or DICOM file, nor a result")


def _among(place: Path, entries: list[Path]) -> list[ImageStack]:
    """The slices in a folder or a pattern. Without any, its folders are the channels."""
    if files := [entry for entry in entries if is_dicom(entry)]:
        return dicom_stacks(files)
    if files := [entry for entry in entries if entry.is_file() and is_image(entry, None)]:
        return [picture_stack(place, files)]
    if folders := [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]:
        return [stack for folder in folders for stack in _opened(folder)]
    raise InputError(f"{place} has no TIFF, PNG or DICOM files")


def _result_stack(path: Path) -> ImageStack:
    def planes() -> Iterator[Plane]:
        with open_result(path) as reader:
            for index in range(reader.slices or 1):
                yield from ((index, channel, image) for channel, image in enumerate(reader.values[index]))

    with open_result(path) as reader:
        record, shape = dict(reader.record), reader.values.shape
    stated = {name: record.pop(name) for name in ("pixel_mm", "slice_positions_mm", "units")}
    return ImageStack(str(path), [path], shape, planes, record=record, **stated)
