"""Which axis of an array is which: from an option, from labels, or from the only order that fits."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import permutations

import numpy as np

from ..errors import InputError
from ..support.arguments import MAX_CHANNELS, one_of
from .items import Item, chosen

AXES = ("slice", "channel", "view", "detector")
_SYNONYMS = {
    "slice": ("s", "row", "y", "z", "vertical", "height", "detectorrow"),
    "channel": ("c", "energy", "energie", "bin", "threshold", "e"),
    "view": ("v", "angle", "theta", "projection", "frame", "rotationangle", "thetawhite", "thetadark"),
    "detector": ("d", "det", "column", "col", "x", "u", "element", "horizontal", "width", "detectorcolumn"),
}
_NARROWEST_DETECTOR = 16  # among three or more axes, a shorter one is not taken for the detector
_USUAL_CHANNELS = 32  # a longer axis is taken for channels only where something says so

Order = tuple[str | None, ...]  # None for an axis of length 1 that has no role


@dataclass(frozen=True)
class Oriented:
    """An array whose axes are known, read as (slice, channel, view, detector) with 1 for those it lacks."""

    item: Item
    order: Order
    rows_reversed: bool = False

    def length(self, axis: str) -> int:
        return self.item.shape[self.order.index(axis)] if axis in self.order else 1

    def part(self, axis: str, numbers: np.ndarray) -> "Oriented":
        """Some entries of an axis, by rising number. An axis of length 1 stands for all, and stays."""
        if self.length(axis) in (1, len(numbers)):
            return self
        return replace(self, item=chosen(self.item, self.order.index(axis), numbers))

    def read(self, rows: slice) -> np.ndarray:
        count = self.length("slice")
        if self.rows_reversed:
            first, stop, _ = rows.indices(count)
            rows = slice(count - stop, count - first)
        index = tuple(rows if axis == "slice" and count > 1 else slice(None) for axis in self.order)
        block = self.item.fetch(index)
        named = [axis for axis in self.order if axis]
        block = block.reshape([n for n, axis in zip(block.shape, self.order, strict=True) if axis])
        block = block.transpose([named.index(axis) for axis in AXES if axis in named])
        block = block[tuple(slice(None) if axis in named else None for axis in AXES)]
        return block[::-1] if self.rows_reversed else block

    def __str__(self) -> str:
        return "(" + ", ".join(f"{axis} {self.length(axis)}" for axis in self.order if axis) + ")"


@dataclass(frozen=True)
class Known:
    """What is known of the lengths before the axes are."""

    views: int
    detectors: int | None = None
    channels: int | None = None
    has_slices: bool = False
    one_file_a_channel: bool = False
    many_channels: bool = False
    axis_across: bool = False


def orient(item: Item, option: str | Sequence[str] | None, known: Known) -> tuple[Oriented, str]:
    """The data with its axes, and where they came from."""
    if len(item.shape) < 2 or len(item.lengths) > 4 or 0 in item.shape:
        raise InputError(f"{item.place} has shape {item.shape}, but a scan has two to four axes with data")
    if option is not None:
        return Oriented(item, _from_option(item, option)), "as given"
    if labelled := _from_labels(item):
        order, basis = labelled, "from the file's labels"
    else:
        # The frames' rows are then the detector's elements, and any count of those is checked later.
        upright = replace(known, detectors=None, has_slices=True) if known.axis_across else known
        hinted = _from_hints(item, upright)
        order = _spread(item, hinted or _from_lengths(item, upright))
        basis = "from the file's labels" if hinted else "from the lengths"
    if not known.axis_across:
        return Oriented(item, order), basis
    if "slice" not in order:
        raise InputError(f"--axis-across is for frames with rows and columns, but {item.place} has no rows")
    swapped = {"slice": "detector", "detector": "slice"}
    return Oriented(item, tuple(axis and swapped.get(axis, axis) for axis in order)), f"{basis}, axis across"


def _axis_name(word: str) -> str | None:
    word = "".join(filter(str.isalpha, word.lower()))
    for axis, synonyms in _SYNONYMS.items():
        if {word, word.removesuffix("s")} & {axis, *synonyms}:
            return axis
    return None


def _is_complete(names: Sequence[str | None]) -> bool:
    return None not in names and len(set(names)) == len(names) and {"view", "detector"} <= set(names)


def _from_labels(item: Item) -> Order | None:
    names = tuple(map(_axis_name, item.labels))
    return names if len(names) == len(item.shape) and _is_complete(names) else None


def _from_option(item: Item, option: str | Sequence[str]) -> Order:
    words = re.findall(r"\w+", option) if isinstance(option, str) else list(option)
    if len(words) == 1 and set(words[0].lower()) <= set("scvd"):
        words = list(words[0])
    names = tuple(_axis_name(word) or one_of(word, AXES, "axis") for word in words)
    if not _is_complete(names):
        raise InputError("--axes must name view and detector, may name channel and slice, and each only once")
    if len(names) == len(item.shape):
        return names
    if len(names) == len(item.lengths):
        return _spread(item, names)
    raise InputError(f"--axes names {len(names)} axes, but {item.place} has shape {item.shape}")


def _spread(item: Item, names: Sequence[str | None]) -> Order:
    """Names for `item.lengths`, as names for `item.shape`."""
    remaining = iter(names)
    return tuple(None if length == 1 else next(remaining) for length in item.shape)


def _from_hints(item: Item, known: Known) -> Order | None:
    """Labels such as ImageJ's, which programs also fill in by default, count only where they fit."""
    hints = [hint for hint, length in zip(item.hints, item.shape, strict=False) if length != 1]
    if len(hints) != len(item.lengths):
        return None
    channels = 1 if known.one_file_a_channel else known.channels
    orders = [
        order
        for order in permutations(AXES, len(hints))
        if all(axis in hint for axis, hint in zip(order, hints, strict=True))
        and _fits(order, item.lengths, replace(known, many_channels=True))
        and channels in (None, dict(zip(order, item.lengths, strict=True)).get("channel", 1))
        and ("slice" in order or not known.has_slices)
    ]
    return orders[0] if len(orders) == 1 else None


def _from_lengths(item: Item, known: Known) -> Order:
    lengths = item.lengths
    orders = [order for order in permutations(AXES, len(lengths)) if _fits(order, lengths, known)]
    if item.pages and len(lengths) > 2:
        # The pages of a TIFF file are radiographs or sinograms, and both have the detector across.
        orders = [order for order in orders if order[-1] == "detector"]
        orders = [order for order in orders if order != ("view", "channel", "detector")]
    if len(lengths) == 3:
        orders = [order for order in orders if _third_axis_fits(order, lengths, known)]
    if known.channels:
        as_stated = [o for o in orders if "channel" in o and lengths[o.index("channel")] == known.channels]
        orders = as_stated or orders
    if len(lengths) == 4 and not known.many_channels:
        orders = [order for order in orders if lengths[order.index("channel")] <= _USUAL_CHANNELS] or orders
    if len(orders) == 1:
        return orders[0]
    if orders:
        choices = " or ".join(",".join(order) for order in orders[:4])
        raise InputError(
            f"{item.place} has shape {item.shape}, which fits more than one order of the axes: say which "
            f"with --axes {choices}"
        )
    detectors = f" and {known.detectors} detectors" if known.detectors else ""
    hint = " Does the last angle repeat the first?" if known.views - 1 in lengths else ""
    hint += f" The files are {item.series}." if item.series else ""
    raise InputError(
        f"{item.place} has shape {item.shape}, and no order of its axes fits {known.views} angles"
        f"{detectors}.{hint} Check the angles, or name the axes with --axes"
    )


def _fits(order: tuple[str, ...], lengths: tuple[int, ...], known: Known) -> bool:
    length = dict(zip(order, lengths, strict=True))
    if length.get("view") != known.views or "detector" not in length:
        return False
    if known.detectors:
        wide_enough = length["detector"] == known.detectors
    else:
        wide_enough = len(lengths) == 2 or length["detector"] >= _NARROWEST_DETECTOR
    channels = length.get("channel", 1)
    # Four axes must include the channels, however many there are.
    most = MAX_CHANNELS if known.many_channels or len(lengths) == 4 else _USUAL_CHANNELS
    plausible = channels <= most or channels == known.channels
    return wide_enough and plausible and (len(lengths) < 4 or known.channels in (None, channels))


def _third_axis_fits(order: tuple[str, ...], lengths: tuple[int, ...], known: Known) -> bool:
    """Three axes are a scan's own three, unless something speaks for detector rows."""
    (third,) = set(order) - {"view", "detector"}
    length = lengths[order.index(third)]
    if known.one_file_a_channel:
        return third == "slice"
    if known.many_channels or (length == known.channels and not known.has_slices):
        return third == "channel"
    if length > _USUAL_CHANNELS:
        return third == "slice"
    if known.channels:
        return (third == "channel") == (known.channels > 1)
    if known.has_slices:
        return third == "slice"
    return third == "channel" or order == ("view", "slice", "detector")  # as radiographs are stacked


def orient_like(item: Item, data: Oriented, channels: int, *, frames: bool) -> Oriented:
    """A flat, a dark or a mask, whose axes are some of the data's, in the same order.

    With `frames`, its view axis may have any length and may come first. `channels` counts all inputs'.
    """
    if not item.is_numeric or 0 in item.shape:
        raise InputError(f"{item.place} must hold real numbers, not {item.shape} of {item.dtype}")
    if not item.lengths:
        return Oriented(item, (None,) * len(item.shape))
    axes = [axis for axis in data.order if axis and data.length(axis) > 1]
    if "channel" not in axes:
        axes.insert(0, "channel")
    omissions: list[set[str]] = [{"view"}, set(), {"view", "channel"}, {"channel"}]
    if frames:
        omissions.append({"view", "slice", "detector"})  # one number a channel
    else:
        omissions += [{"view", "slice"}, {"view", "channel", "slice"}, {"slice"}, {"channel", "slice"}]
    orders = [[axis for axis in axes if axis not in omitted] for omitted in omissions]
    if frames:
        orders += [["view", *order] for order in (orders[0], orders[2])]
    if len(item.shape) == len(data.order):  # the same layout as the data
        orders.insert(0, [str(axis) for axis, n in zip(data.order, item.shape, strict=True) if n != 1])

    def fits(axis: str, length: int) -> bool:
        return (
            length == data.length(axis)
            or (axis, length) == ("channel", channels)
            or (frames and axis == "view")
        )

    for order in orders:
        if len(order) == len(item.lengths) and all(map(fits, order, item.lengths)):
            return Oriented(item, _spread(item, order), data.rows_reversed)
    raise InputError(
        f"{item.place} has shape {item.shape}, which does not fit the data, {data}: it needs the same axes "
        f"in the same order, with or without the view axis"
    )
