"""Circles that were scanned one after another along the axis, as one scan."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..items import Item, Source, in_memory, joined

_SAMPLED_VIEWS = 6
_FEWEST_ROWS = 3


def connected(parts: list[Source], positions_mm: np.ndarray, row_mm: float) -> Source:
    """`positions_mm` are the stage's, and `row_mm` is a row's height at the axis.

    A stage that rises lowers the source along the object. Where the parts overlap, they have the last word.
    """
    first, data = parts[0], [part.data for part in parts]
    heights_mm = positions_mm[0] - positions_mm
    rows = heights_mm / row_mm * (-1 if first.rows_reversed else 1)
    profiles = [_profile(item) for item in data]
    as_assumed, other_way = (_mismatch(profiles, sign * rows) for sign in (1, -1))
    if other_way < as_assumed / 2:
        heights_mm = 0.0 - heights_mm
    elif not as_assumed < other_way / 2:
        first.doubts["source_z_mm"] = (
            f"the frames of {first.contents.path} do not show in which order its parts are stacked, so each "
            f"is taken to lie below those of a lower scanning position. If that is wrong, give --source-z-mm"
        )
    angles = first.arrays["angles"]
    every = np.concatenate([part.arrays["angles"].read() for part in parts])
    return replace(
        first,
        data=replace(
            joined(data), series=f"{len(parts)} connected scans: " + "; ".join(i.series for i in data)
        ),
        arrays=first.arrays | {"angles": in_memory(angles.name, angles.place, every)},
        geometry=first.geometry | {"source_z_mm": heights_mm.repeat([item.shape[0] for item in data])},
    )


def _profile(frames: Item) -> np.ndarray:
    """The logarithm of the counts, summed along each row of a few views."""
    views = slice(None, None, -(-frames.shape[0] // _SAMPLED_VIEWS))
    return np.log(np.maximum(frames.fetch((views, slice(None), slice(None))), 1)).mean(axis=(0, 2))


def _mismatch(profiles: list[np.ndarray], first_rows: np.ndarray) -> float:
    """Between neighbouring parts where they overlap, were these the places of their first rows."""
    rows, squares = np.arange(len(profiles[0])), []
    for (before, after), shift in zip(pairwise(profiles), np.diff(first_rows), strict=True):
        apart = np.interp(rows + shift, rows, before, left=np.nan, right=np.nan) - after
        squares += (apart[np.isfinite(apart)] ** 2).tolist()
    return float(np.mean(squares)) if len(squares) >= _FEWEST_ROWS else np.inf
