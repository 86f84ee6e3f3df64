"""The data of an import together with its flats, darks and masks, read a block of rows at a time."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import InputError, InputWarning
from ..files.text import normal_key
from ..support.arguments import one_of
from .axes import Oriented, orient_like
from .correction import Readings, as_readings, mean_frame
from .inputs import Inputs, is_name, selection
from .items import Item, in_memory
from .layouts import Source
from .options import ImportOptions

BLOCK_BYTES = 2**27  # files are chunked by frame, so reading many rows at once saves many passes
VALUES = ("line-integrals", "transmission", "counts")


class RowReader:
    """`shape` is that of one slice, and `values` is one of `VALUES`."""

    def __init__(
        self, sources: list[Source], data: list[Oriented], options: ImportOptions, inputs: Inputs
    ) -> None:
        self._sources, self._data, self._options, self._inputs = sources, data, options, inputs
        self._channels = sum(part.length("channel") for part in data)
        self.shape = (self._channels, data[0].length("view"), data[0].length("detector"))
        self.slice_bytes = 4 * math.prod(self.shape)
        self._flat = self._companions("flat", options.flat)
        counted = self._flat or options.thresholds or options.photon_counting
        values = normal_key(options.values or ("counts" if counted else "line-integrals"))
        self.values = one_of(values.replace("_", "-"), VALUES, "--values")
        if self.values == "counts":
            self._require_flat()
            self._dark = self._companions("dark", options.dark)
        else:
            self._refuse_options_for_counts()
            self._flat = self._companions("flat", 1.0) if self.values == "transmission" else []
            self._dark = []
        self._masks = [self._companions("mask", options.mask), self._companions("pixel_mask", None)]
        self._valid = self._companions("valid", None)
        bad = options.bad_elements
        self._bad_elements = [] if bad is None else selection(bad, self.shape[-1], "--bad-elements")

    def describe(self) -> dict[str, str]:
        if self.values != "counts":
            return {"values": self.values.replace("-", " ")}
        lines = {"values": "threshold counts, turned into bins" if self._options.thresholds else "counts"}
        for role, parts in (("flat", self._flat), ("dark", self._dark)):
            lines[role] = (
                "; ".join(f"{part.item.place} {part}".removesuffix(" ()") for part in parts) or "none"
            )
        return lines

    def read(self, rows: list[int]) -> Iterator[Readings]:
        """The rows, which are in rising order."""
        longest = max(1, BLOCK_BYTES // self.slice_bytes)
        start = 0
        while start < len(rows):
            block = [row for row in rows[start : start + longest] if row < rows[start] + longest]
            yield from self._read_block(block)
            start += len(block)

    def _read_block(self, rows: list[int]) -> Iterator[Readings]:
        span = slice(rows[0], rows[-1] + 1)
        data = [part.read(span) for part in self._data]
        flat = [mean_frame(part.read(span)) for part in self._flat]
        dark = [mean_frame(part.read(span)) for part in self._dark]
        masks = [[part.read(span) != 0 for part in parts] for parts in self._masks]
        masks.append([part.read(span) == 0 for part in self._valid])
        for index in (row - rows[0] for row in rows):
            values = np.concatenate([as_readings(part[index], self.values == "counts") for part in data])
            values[..., self._bad_elements] = np.nan
            for mask in filter(None, masks):
                np.copyto(values, np.nan, where=_joined(mask, index))
            yield Readings(
                values, _joined(flat, index) if flat else None, _joined(dark, index) if dark else None
            )

    def _require_flat(self) -> None:
        if not self._flat:
            raise InputError("counts need a flat field: give --flat, as a file or as the count through air")
        shared = sum(part.length("channel") for part in self._flat) < self._channels
        if shared and self._flat[0].item.lengths:
            message = "one flat field serves all channels, though each has its own counts"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _refuse_options_for_counts(self) -> None:
        for name in ("flat", "dark", "thresholds", "photon_counting"):
            if (value := getattr(self._options, name)) is not None and value is not False:
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{flag} is for counts with a --flat, and these are {self.values}")

    def _companions(self, role: str, given: Any) -> list[Oriented]:
        """Arrays that go with the data, and that together have one channel or as many as the data."""
        items = self._in_the_inputs(role) if given is None else self._named(role, given)
        frames = role in ("flat", "dark")
        parts = [
            orient_like(item, self._data[index % len(self._data)], self._channels, frames=frames)
            for index, item in enumerate(map(self._inputs.verified, items))
        ]
        if (channels := sum(part.length("channel") for part in parts)) not in (0, 1, self._channels):
            raise InputError(f"the {role} has {channels} channels, but the data has {self._channels}")
        return parts

    def _in_the_inputs(self, role: str) -> list[Item]:
        found = [source.arrays.get(role) for source in self._sources]
        if not any(found):
            return []
        if role in ("flat", "dark") and not all(found):
            raise InputError(
                f"{self._sources[found.index(None)].contents.path} has no {role}, but other inputs do"
            )
        masks_nothing = (np.full(data.length("channel"), role == "valid") for data in self._data)
        return [
            item or in_memory(role, role, blank) for item, blank in zip(found, masks_nothing, strict=True)
        ]

    def _named(self, role: str, given: Any) -> list[Item]:
        sources = self._sources
        listed = isinstance(given, list | tuple) and len(given) > 0 and all(map(is_name, given))
        names = list(given) if listed else [given]
        if len(names) == 1 and is_name(names[0]) and sources[0].contents.lookup(str(names[0])):
            names *= len(sources)  # a name inside each input
        return [self._inputs.array(name, role, sources[i % len(sources)]) for i, name in enumerate(names)]


def _joined(blocks: list[np.ndarray], index: int) -> np.ndarray:
    """One slice of blocks that are each (slice, channel, ...), with the channels side by side."""
    parts = [block[min(index, len(block) - 1)] for block in blocks]
    frame = np.broadcast_shapes(*(part.shape[1:] for part in parts))
    return np.concatenate([np.broadcast_to(part, (len(part), *frame)) for part in parts])
