"""HDF5, and MATLAB v7.3, which is HDF5 with the axes of every array reversed."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import h5py
import numpy as np

from ...errors import InputError
from ...files import hdf5
from ...files.guards import reading
from ...files.presence import Hole, find_holes
from ..items import Contents, Index, Item, in_memory, joined, refusing

MAX_ITEMS = 100_000


def hdf5_contents(path: Path, handles: ExitStack, matlab: bool) -> Contents:
    file = handles.enter_context(hdf5.open_hdf5(path))
    if (kind := hdf5.file_kind(file)) in hdf5.HOLDS and "geometry" in file:
        hdf5.require_known_version(file)
        if kind != "scan":
            raise InputError(f"{path} {hdf5.HOLDS[kind]}, not a scan; `nlctf export` converts it")
    items = []
    with reading(path):
        for item in _walk(file, matlab):
            items.append(item)
            if len(items) > MAX_ITEMS:
                raise InputError(f"{path} has more than {MAX_ITEMS} items, which is the limit")
    items += _split_stacks(items, path)
    return Contents(str(path), "MATLAB v7.3" if matlab else "HDF5", items, [path])


def _walk(file: h5py.File, matlab: bool) -> Iterator[Item]:
    """Unlike h5py's own visitors, this follows links into other files, and MATLAB's references."""
    waiting: deque[tuple[str, h5py.Group | h5py.Dataset]] = deque([("", file["/"])])
    seen = set()
    while waiting:
        name, node = waiting.popleft()
        prefix = f"{name}/" if name else ""
        if isinstance(node, h5py.Dataset) and not (matlab and h5py.check_ref_dtype(node.dtype)):
            if node.shape is not None:
                item = _dataset_item(name, f"{file.filename}:/{name}", node)
                yield _as_matlab_shows_it(item, node) if matlab else item
            continue
        if node.id in seen:
            continue
        seen.add(node.id)
        if isinstance(node, h5py.Dataset):
            waiting.extend(_entries(name, node))
            continue
        if not matlab:
            yield from _attributes(node, prefix, file.filename)
        for key in node:
            child, text = node.get(key), _as_text(key)
            if child is None:
                yield _dangling_item(prefix + text, f"{file.filename}:/{prefix}{text}", node, key)
            elif isinstance(child, h5py.Dataset | h5py.Group) and not (matlab and text.startswith("#")):
                waiting.append((prefix + text, child))


def _as_text(name: str | bytes) -> str:
    """h5py leaves a name that is not UTF-8 as bytes. Such names come from Windows."""
    return name.decode("cp1252", errors="replace") if isinstance(name, bytes) else name


def _entries(name: str, references: h5py.Dataset) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """The entries of a cell array, or one field of a struct array, numbered from 1 as in MATLAB v5."""
    is_cell = hdf5.attribute(references, "MATLAB_class") == "cell"
    struct, _, field = name.rpartition("/")
    if references.size > MAX_ITEMS:
        raise InputError(f"{hdf5.place(references)} has more than {MAX_ITEMS} items, which is the limit")
    for number, reference in enumerate(np.ravel(references[()]), 1):
        numbered = f"{name}/{number}" if is_cell else f"{struct}/{number}/{field}"
        if reference:
            yield name if references.size == 1 else numbered, references.file[reference]


def _attributes(group: h5py.Group, prefix: str, path: str) -> Iterator[Item]:
    for key in group.attrs:
        try:
            value = hdf5.attribute(group, key)
        except InputError:
            continue  # of a type that h5py cannot read, and so of no use to us
        if value is not None:
            yield in_memory(prefix + _as_text(key), f"{path}:/{prefix}{_as_text(key)}", value)


def _dataset_item(name: str, place: str, data: h5py.Dataset) -> Item:
    @cache
    def holes() -> list[Hole]:
        return find_holes(data)

    def fetch(index: Index) -> np.ndarray:
        with reading(place):
            for hole in holes():
                if hole.meets(index):
                    raise InputError(f"{place} {hole}. --views or --slices can leave that part out")
            return data[index]

    def verify() -> list[Path]:
        hdf5.require_plausible(data)
        return hdf5.linked_files(data)

    labels = hdf5.axis_labels(data) if data.ndim > 1 else []
    if not any(labels):
        listed = np.atleast_1d(hdf5.attribute(data, "axes", ""))
        labels = re.split(r"[:,]", ",".join(str(hdf5.plain(label)) for label in listed))
    units = str(hdf5.attribute(data, "units", hdf5.attribute(data, "unit", "")))
    packed = data.is_virtual or data.id.get_create_plist().get_nfilters() > 0
    return Item(name, place, data.shape, data.dtype, fetch, labels, units, verify, packed=packed)


def _dangling_item(name: str, place: str, group: h5py.Group, key: str) -> Item:
    def verify() -> list[Path]:
        hdf5.find(group, key)
        raise InputError(f"{place} is a link to an item that does not exist")

    return Item(name, place, (), np.dtype(object), lambda _: verify(), verify=verify, dangling=True)


def _split_stacks(items: list[Item], path: Path) -> list[Item]:
    """Detectors write a long series as data_000001, data_000002 and so on. Together these are `data`."""
    names, series = {item.name for item in items}, dict[str, dict[int, Item]]()
    for item in items:
        if (match := re.fullmatch(r"(.*\bdata)_(\d{4,})", item.name)) and match[1] not in names:
            series.setdefault(match[1], {})[int(match[2])] = item
    return [_stack_of(name, f"{path}:/{name}", parts) for name, parts in series.items()]


def _stack_of(name: str, place: str, parts: dict[int, Item]) -> Item:
    """A series with a fault is refused only when it is used."""
    try:
        if len(parts) <= max(parts) - min(parts):
            absent = next(number for number in range(min(parts), max(parts)) if number not in parts)
            raise InputError(f"{place} is split into numbered parts, and part {absent} is missing")
        for part in parts.values():
            part.verify()
        return replace(joined([parts[number] for number in sorted(parts)]), name=name, place=place)
    except InputError as error:
        return refusing(name, place, str(error))


def _as_matlab_shows_it(item: Item, data: h5py.Dataset) -> Item:
    if hdf5.attribute(data, "MATLAB_empty"):
        return in_memory(item.name, item.place, None)
    if hdf5.attribute(data, "MATLAB_class") == "char":
        text = item.read().astype("<u2").tobytes(order="F").decode("utf-16-le", errors="replace")
        return in_memory(item.name, item.place, text)
    return replace(item, shape=item.shape[::-1], labels=(), fetch=lambda index: item.fetch(index[::-1]).T)
