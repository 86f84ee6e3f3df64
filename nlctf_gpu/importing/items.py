"""A file's contents in one form for all formats: named arrays that are read on request."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.guards import array_bytes, require_memory
from ..files.hdf5 import plain

Index = tuple[slice, ...]
FRAME_AXES = ("view", "slice", "detector")  # of a stack of radiographs


@dataclass(frozen=True)
class Item:
    """One array, number or text. `name` is its path in the file, and `place` is how messages call it."""

    name: str
    place: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[Index], Any]
    labels: Sequence[str] = ()
    units: str = ""
    # Raises if the data is not really there, and otherwise returns the other files that hold it.
    verify: Callable[[], Iterable[Path]] = tuple
    dangling: bool = False
    pages: bool = False  # the last two axes are an image's height and width
    hints: Sequence[Sequence[str]] = ()  # what each axis may be, where the file's labels are loose
    packed: bool = False  # reading one row of a frame costs as much as reading all of it
    white_is_zero: bool = False  # as a TIFF file may say of its values
    parts: Sequence["Item"] = ()  # what it was put together from, in order
    series: str = ""  # the first and last of the files that hold it
    named_numbers: Sequence[np.ndarray] = ()  # numbers in those files' names that do more than count

    @property
    def key(self) -> str:
        """The last part of the name, without case or punctuation."""
        return "".join(filter(str.isalnum, self.name.rpartition("/")[2].lower()))

    @property
    def lengths(self) -> tuple[int, ...]:
        """The shape without axes of length 1, which MATLAB adds freely."""
        return tuple(length for length in self.shape if length != 1)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf"

    def read(self) -> np.ndarray:
        self.verify()
        require_memory(array_bytes(self.shape, self.dtype), f"reading {self.place}", "is it the right item?")
        return np.array(self.fetch((slice(None),) * len(self.shape)))

    def scalar(self) -> Any:
        return plain(self.read())


def in_memory(name: str, place: str, values: Any, units: str = "") -> Item:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{place} is not an array: its rows differ in length") from None
    return Item(name, place, array.shape, array.dtype, array.__getitem__, units=units)


def refusing(name: str, place: str, message: str) -> Item:
    """An array that is not there, which is an error only once it is wanted."""

    def refuse(*_: object) -> list[Path]:
        raise InputError(message)

    return Item(name, place, (), np.dtype(object), refuse, verify=refuse, dangling=True)


def joined(parts: Sequence[Item]) -> Item:
    """The arrays end to end along their first axis."""
    first = parts[0]
    for part in parts:
        if not part.shape or (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
            raise InputError(
                f"{part.place} is {part.shape} of {part.dtype}, but {first.place} is {first.shape} of "
                f"{first.dtype}, so they are not parts of one series"
            )
    starts = np.cumsum([0, *(part.shape[0] for part in parts)])

    def fetch(index: Index) -> np.ndarray:
        wanted = np.arange(starts[-1])[index[0]]
        owners = np.searchsorted(starts, wanted, side="right") - 1
        blocks = (fetch_at(parts[i], index, 0, wanted[owners == i] - starts[i]) for i in np.unique(owners))
        return np.concatenate(list(blocks))

    def verify() -> list[Path]:
        return [file for part in parts for file in part.verify()]

    shape = (int(starts[-1]), *first.shape[1:])
    series = f"{Path(first.place).name} to {Path(parts[-1].place).name}"
    return replace(first, shape=shape, fetch=fetch, verify=verify, parts=parts, series=series)


def fetch_at(item: Item, index: Index, axis: int, numbers: np.ndarray) -> np.ndarray:
    """`item.fetch(index)`, but with these rising numbers along one axis. No other entry is read."""
    steps = np.diff(numbers)
    step = int(steps[0]) if steps.size and (steps == steps[0]).all() else 1
    runs = np.split(numbers, np.flatnonzero(steps != step) + 1)
    spans = (slice(int(run[0]), int(run[-1]) + 1, step) for run in runs)
    blocks = [item.fetch((*index[:axis], span, *index[axis + 1 :])) for span in spans]
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis)


def chosen(item: Item, axis: int, numbers: np.ndarray) -> Item:
    """Some entries of one axis, as an array of its own."""
    shape = (*item.shape[:axis], len(numbers), *item.shape[axis + 1 :])
    return replace(item, shape=shape, fetch=lambda index: fetch_at(item, index, axis, numbers[index[axis]]))


@dataclass
class Contents:
    """Everything in one file or folder. `files` are those that an output must not replace."""

    path: str
    format: str
    items: list[Item]
    files: list[Path] = field(default_factory=list)
    scanner: "Source | None" = None  # a vendor's files say what their arrays mean

    def lookup(self, name: str) -> Item | None:
        """The item at a path, with slashes or with MATLAB's dots, or the only one whose path ends so."""
        for wanted in (name.strip("/"), name.replace(".", "/").strip("/")):
            exact = [item for item in self.items if item.name == wanted]
            endings = [item for item in self.items if item.name.endswith(f"/{wanted}")]
            if len(matches := exact or endings) == 1:
                return matches[0]
        return None

    def nearest(self, to: Item, keys: Sequence[str], groups: Sequence[str] = ("",)) -> Item | None:
        """Of the items with one of these names, the one that shares most of its path with `to`.

        The path of the item's group must end in one of `groups`.
        """

        def rank(item: Item) -> tuple[int, int]:
            shared = set(PurePosixPath(item.name).parents) & set(PurePosixPath(to.name).parents)
            return -len(shared), keys.index(item.key)

        named = [
            item
            for item in self.items
            if item.key in keys and item.name != to.name
            if f"/{item.name}".rpartition("/")[0].endswith(tuple(groups))
            if item.dangling or (item.dtype.kind != "O" or item.shape in ((), (1,)))
        ]
        return min(named, key=rank, default=None)

    def require(self, name: str) -> Item:
        if item := self.lookup(name):
            return item
        self.require_no_dangling_link(under=name.strip("/"))
        raise InputError(f"{self.path} has no single array named {name}. It has: {self.listing()}")

    def require_no_dangling_link(self, under: str | None = None) -> None:
        for item in self.items:
            if item.dangling and (under is None or under.startswith(item.name)):
                item.verify()

    def listing(self) -> str:
        arrays = [item for item in self.items if item.is_numeric and item.lengths]
        arrays.sort(key=lambda item: -array_bytes(item.shape, item.dtype))
        shown = ", ".join(f"{item.name} {item.shape}" for item in arrays[:8])
        return (shown or "no arrays of numbers") + (", ..." if len(arrays) > 8 else "")


@dataclass
class Source:
    """One input: its data, the other arrays by their role, and what it says of the geometry."""

    contents: Contents
    data: Item
    arrays: dict[str, Item] = field(default_factory=dict)
    geometry: dict[str, Any] = field(default_factory=dict)
    layout: str = ""  # a synchrotron's standard, if it follows one
    projections: np.ndarray | None = None  # which frames are views, where flats lie among them
    flat_positions: np.ndarray | None = None  # when each flat was taken, in view numbers
    seconds: dict[str, np.ndarray] = field(default_factory=dict)  # each frame's exposure, by role
    shifts: np.ndarray | None = None  # (columns, rows) by which each view must move to be in line
    rows_reversed: bool = False
    offset_may_be_negated: bool = False  # the format leaves its sign open
    doubts: dict[str, str] = field(default_factory=dict)  # warnings, by the setting that settles each
