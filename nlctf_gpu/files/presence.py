"""Whether an HDF5 dataset's values are really there. HDF5 reads zeros, with no error, where they are not."""

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..errors import InputError
from ..support.wording import spans_text

_DEEPEST_NESTING = 4  # of virtual datasets, which may refer to each other


@dataclass(frozen=True)
class Hole:
    """Values that are not there: `along` marks them on each axis."""

    along: tuple[np.ndarray, ...]
    cause: str

    def meets(self, index: tuple[slice, ...]) -> bool:
        return all(marks[part].any() for marks, part in zip(self.along, index, strict=False))

    def __str__(self) -> str:
        partial = [(axis, marks) for axis, marks in enumerate(self.along) if not marks.all()]
        where = " and ".join(f"{spans_text(np.flatnonzero(marks))} of axis {axis}" for axis, marks in partial)
        return f"has no data at {where}: {self.cause}" if partial else f"has no data: {self.cause}"


def linked_file(file: h5py.File, linked: str) -> Path:
    """Where HDF5 finds a linked file: at its path, or, if that is absolute, also beside the linking one."""
    folder = Path(file.filename).parent
    beside = folder / Path(linked).name if Path(linked).is_absolute() else Path(linked)
    return next((path for path in (folder / linked, beside) if path.exists()), folder / linked)


def find_holes(data: h5py.Dataset, depth: int = 0) -> list[Hole]:
    """The parts that were never written, or whose source is gone. This also loads the dataset's filters."""
    _require_filters(data)
    if data.size <= 1 or re.search(r"(valid|mask)[^/]*$", str(data.name)):  # may be written only where set
        return []
    if data.is_virtual:
        return list(_virtual_holes(data, depth))
    if data.chunks:
        return _unwritten_chunks(data)
    if data.external or data.id.get_storage_size():
        return []
    return [Hole(tuple(np.ones(length, bool) for length in data.shape), "it was never written")]


def _require_filters(data: h5py.Dataset) -> None:
    settings = data.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            import hdf5plugin  # noqa: F401 (importing it registers the filters)

        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{data.file.filename}:{data.name} is compressed with HDF5 filter {code} "
                f"({name.decode(errors='replace') or 'unnamed'}), which hdf5plugin lacks: install that "
                f"filter, and name its folder in HDF5_PLUGIN_PATH"
            )


def _unwritten_chunks(data: h5py.Dataset) -> list[Hole]:
    grid = [-(-length // side) for length, side in zip(data.shape, data.chunks, strict=True)]
    if data.id.get_num_chunks() >= math.prod(grid):
        return []
    corners: list[tuple[int, ...]] = []
    data.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset))
    written = np.array(corners, np.int64).reshape(-1, data.ndim) // data.chunks
    along = []
    for axis, (count, side) in enumerate(zip(grid, data.chunks, strict=True)):
        incomplete = np.bincount(written[:, axis], minlength=count) < math.prod(grid) // count
        along.append(incomplete.repeat(side)[: data.shape[axis]])
    return [Hole(tuple(along), "that part was never written, as when a scan is cut short")]


def _virtual_holes(data: h5py.Dataset, depth: int) -> Iterator[Hole]:
    mapped = [np.zeros(length, bool) for length in data.shape]
    with ExitStack() as handles:
        files = {".": data.file}
        for source in data.virtual_sources():
            along = _selected(source.vspace, data.shape)
            mapped = [so_far | marks for so_far, marks in zip(mapped, along, strict=True)]
            if source.file_name not in files:
                path = linked_file(data.file, source.file_name)
                if h5py.is_hdf5(path):
                    files[source.file_name] = handles.enter_context(h5py.File(path, "r"))
            if cause := _fault_of(source, files.get(source.file_name), depth):
                yield Hole(along, cause)
    # Frames may have gaps between a detector's modules, but no view or channel may be left out.
    across_frames = 1 if data.name == "/sinogram" else 2
    for axis in range(data.ndim):
        is_gap = axis >= max(1, data.ndim - across_frames) and mapped[axis][[0, -1]].all()
        if not mapped[axis].all() and not is_gap:
            along = tuple(~marks if i == axis else np.ones_like(marks) for i, marks in enumerate(mapped))
            yield Hole(along, "the virtual dataset has no source for that part")


def _fault_of(source: Any, file: h5py.File | None, depth: int) -> str | None:
    """Why one source of a virtual dataset cannot fill its part."""
    if file is None:
        return f"its source, the file {source.file_name}, is missing or damaged"
    name, inner = f"{file.filename}:{source.dset_name}", file.get(source.dset_name)
    if not isinstance(inner, h5py.Dataset):
        link = file.get(source.dset_name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return f"its source {name} links to {link.path} in the file {link.filename}, which is missing"
        return f"its source {name} is missing"
    if depth >= _DEEPEST_NESTING:
        return f"its source {name} is nested too deeply"
    whole = source.src_space.get_select_type() == h5py.h5s.SEL_ALL
    if _is_bounded(source.vspace) and inner.size < source.vspace.get_select_npoints():
        return f"its source {name} has only shape {inner.shape}"
    wanted = _selected(None if whole else source.src_space, inner.shape)
    for hole in find_holes(inner, depth + 1):
        if all((marks & used).any() for marks, used in zip(hole.along, wanted, strict=True)):
            return f"its source {name} {hole}"
    return None


def _is_bounded(space: Any) -> bool:
    regular = space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and space.is_regular_hyperslab()
    return not regular or h5py.h5s.UNLIMITED not in sum(space.get_regular_hyperslab(), ())


def _selected(space: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """What an HDF5 selection touches on each axis."""
    if space is None or space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return tuple(np.ones(length, bool) for length in shape)
    steps = [np.arange(length, dtype=np.float64) for length in shape]
    if not space.is_regular_hyperslab():
        bounds = zip(steps, *space.get_select_bounds(), strict=True)
        return tuple((at >= first) & (at <= last) for at, first, last in bounds)
    return tuple(
        (at >= start) & (at < start + stride * (count - 1.0) + block) & ((at - start) % stride < float(block))
        for at, start, stride, count, block in zip(steps, *space.get_regular_hyperslab(), strict=True)
    )
