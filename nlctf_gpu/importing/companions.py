"""The flats, darks and masks that go with the data, from the options or from the inputs themselves."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import InputError
from .axes import Oriented, orient_like
from .flats import Frames
from .inputs import Inputs, is_name
from .items import Item, Source, in_memory

_DEFECT_BITS = 0xFFFF  # of NeXus's pixel_mask; the higher bits only describe a pixel


class Companions:
    """The arrays of each role together have one channel, or as many as the data."""

    def __init__(self, sources: list[Source], data: list[Oriented], inputs: Inputs) -> None:
        self.sources, self.data, self._inputs = sources, data, inputs
        self.channels = sum(part.length("channel") for part in data)
        self.are_counts = any(source.contents.scanner for source in sources)

    def frames(self, role: str, given: Any) -> list[Frames]:
        """The flats or the darks. Several sets for the same channels are spread evenly over the scan."""
        if given is None:
            frames = [self._own_frames(role, index) for index in range(len(self.sources))]
            if any(frames) and not all(frames):
                path = self.sources[frames.index(None)].contents.path
                raise InputError(f"{path} has no {role}, but other inputs do")
            found = list(filter(None, frames))
            self._require_channels(role, sum(each.channels for each in found))
            return found
        parts = self._oriented(self._named(role, given), frames=True)
        counts = np.cumsum([part.length("channel") for part in parts])
        each = int(np.searchsorted(counts, self.channels)) + 1  # how many arrays cover the channels once
        channels = [part.length("channel") for part in parts]
        if self.channels in counts and channels == channels[:each] * (len(parts) // each):
            return [self._spread(parts[first::each]) for first in range(each)]
        self._require_channels(role, int(counts[-1]))
        return [self._spread(parts)]

    def masks(self, given: Any) -> list[list[Oriented]]:
        """Masks that are True at bad rays."""
        listed = self._own_masks("mask") if given is None else self._named("mask", given)
        masks = [
            [_mapped(item, lambda values: values != 0) for item in listed],
            [_mapped(item, _is_defect) for item in self._own_masks("pixel_mask")],
            [_mapped(item, lambda values: values == 0) for item in self._own_masks("valid")],
        ]
        oriented = [self._oriented(items, frames=False) for items in masks]
        for parts in oriented:
            self._require_channels("mask", sum(part.length("channel") for part in parts))
        return oriented

    def _own_frames(self, role: str, index: int) -> Frames | None:
        source = self.sources[index]
        items = [item for name in (role, f"{role}_after") if (item := source.arrays.get(name))]
        if not items:
            return None
        frames = self._spread(self._oriented(items, frames=True, data=self.data[index]))
        if role == "flat" and source.flat_positions is not None:
            frames = replace(frames, positions=source.flat_positions)
        seconds = source.seconds.get(role)
        return (
            frames if seconds is None else replace(frames, seconds=np.resize(seconds, frames.positions.shape))
        )

    def _spread(self, sets: list[Oriented]) -> Frames:
        positions = np.linspace(0, self.data[0].length("view") - 1, len(sets))
        return Frames(sets, positions.repeat([part.length("view") for part in sets]))

    def _oriented(self, items: list[Item], *, frames: bool, data: Oriented | None = None) -> list[Oriented]:
        return [
            orient_like(item, data or self.data[index % len(self.data)], self.channels, frames=frames)
            for index, item in enumerate(map(self._inputs.verified, items))
        ]

    def _require_channels(self, role: str, channels: int) -> None:
        if channels not in (0, 1, self.channels):
            raise InputError(
                f"the {role} has {channels} channels, but the data has {self.channels}; to give several "
                f"files as one, use a pattern in quotes"
            )

    def _own_masks(self, role: str) -> list[Item]:
        found = [source.arrays.get(role) for source in self.sources]
        if not any(found):
            return []
        masks_nothing = (np.full(data.length("channel"), role == "valid") for data in self.data)
        return [
            item or in_memory(role, role, blank) for item, blank in zip(found, masks_nothing, strict=True)
        ]

    def _named(self, role: str, given: Any) -> list[Item]:
        sources = self.sources
        listed = isinstance(given, list | tuple) and len(given) > 0 and all(map(is_name, given))
        names = list(given) if listed else [given]
        if all(is_name(name) and sources[0].contents.lookup(str(name)) for name in names):
            names = [name for name in names for _ in sources]  # names inside each input
        return [self._inputs.array(name, role, sources[i % len(sources)]) for i, name in enumerate(names)]


def _mapped(item: Item, function: Callable[[np.ndarray], np.ndarray]) -> Item:
    return replace(item, fetch=lambda index: function(np.asarray(item.fetch(index))))


def _is_defect(values: np.ndarray) -> np.ndarray:
    return (values.astype(np.int64) & _DEFECT_BITS if values.dtype.kind in "iu" else values) != 0
