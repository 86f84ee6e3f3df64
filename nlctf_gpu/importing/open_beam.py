"""A stand-in for the flat field of a scan that has none: the level of the rays that miss the object."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..inspection.ranks import median
from ..raw import fill_masked

_MOST_VIEWS = 180
_BOX = (5, 3)  # views and elements that are averaged, to tell air from noise
_LEAST_WIDTH = 0.01  # of the band of readings that count as air, in parts of its level
_SHADING = 0.15  # the most that air may differ between the detector's sides, or between its rows


@dataclass(frozen=True)
class _Air:
    """The brightest plateau of one side of a row: its level, its mean column, and whether it is level."""

    level: float
    column: float
    is_level: bool


class OpenBeam:
    """Learnt from a few rows of counts, each (channel, view, detector) and net of the dark."""

    def __init__(self, rows: Iterable[np.ndarray]) -> None:
        sides, spectra = [], []
        for counts in rows:
            filled = _filled(counts)
            found = _both_sides(filled.sum(axis=0))
            sides.append([(air.level, air.column, air.is_level) for air, _ in found])
            spectra.append(max((_in_air(filled, rays) for _, rays in found), key=sum))
        levels, columns, is_level = np.moveaxis(np.array(sides), 2, 0)
        if levels.max() <= 0:
            raise InputError("these are counts with no flat field, and none is above the dark")
        is_bright = levels > (1 - _SHADING) * levels.max()
        self.sees_air = bool(is_level[is_bright].any())
        is_air = is_bright & (is_level > 0) if self.sees_air else is_bright
        seen = [side for side in (0, 1) if is_air[:, side].any()]
        self._columns = [float(np.median(columns[is_air[:, side], side])) for side in seen]
        self._levels = [float(np.median(levels[is_air[:, side], side])) for side in seen]
        shares = np.sum(
            [spectrum for spectrum, lit in zip(spectra, is_air, strict=True) if lit.any()], axis=0
        )
        self._shares = shares / shares.sum()

    @property
    def levels(self) -> np.ndarray:
        """Each channel's count through air."""
        return self._shares * np.mean(self._levels)

    def of(self, counts: np.ndarray) -> np.ndarray:
        """One row's beam, as (channel, 1, detector). It slopes from one side's air to the other's.

        Rows differ in gain, so a row that shows air takes its level from that.
        """
        profile = np.interp(np.arange(counts.shape[-1]), self._columns, self._levels)
        found = _both_sides(_filled(counts).sum(axis=0) / profile)
        gains = [air.level for air, _ in found if air.is_level and abs(air.level - 1) < _SHADING]
        # A side that is darker than the other by more than their noise lies behind something.
        gains = [gain for gain in gains if gain > max(gains) - 3 * _LEAST_WIDTH] or [1.0]
        return (self._shares[:, None, None] * profile * np.mean(gains)).astype(np.float32)


def _filled(counts: np.ndarray) -> np.ndarray:
    counts = counts[:, :: -(-counts.shape[1] // _MOST_VIEWS)]
    return counts if np.isfinite(counts).all() else fill_masked(counts, np.isfinite(counts))


def _in_air(counts: np.ndarray, rays: np.ndarray) -> np.ndarray:
    return counts[:, rays].sum(axis=1, dtype=np.float64) / max(rays.sum(), 1)


def _both_sides(counts: np.ndarray) -> list[tuple[_Air, np.ndarray]]:
    """The air in each half of a (view, detector) array, and which rays those are."""
    padded = np.pad(
        counts, [(side // 2 + more,) * 2 for side, more in zip(_BOX, (0, 1), strict=True)], "reflect"
    )
    before, after = padded[:, :-2], padded[:, 2:]
    # The median of three keeps a hot element from passing for air.
    smooth = np.clip(padded[:, 1:-1], np.minimum(before, after), np.maximum(before, after))
    smooth = np.sum([smooth[first : first + counts.shape[0]] for first in range(_BOX[0])], axis=0)
    smooth = np.sum([smooth[:, first : first + counts.shape[1]] for first in range(_BOX[1])], axis=0)
    smooth /= math.prod(_BOX)
    columns = np.arange(counts.shape[1])
    left = columns < len(columns) / 2
    return [
        _plateau(counts, smooth, left, outward=np.maximum(columns - 1, 0)),
        _plateau(counts, smooth, ~left, outward=np.minimum(columns + 1, len(columns) - 1)),
    ]


def _plateau(
    counts: np.ndarray, smooth: np.ndarray, side: np.ndarray, outward: np.ndarray
) -> tuple[_Air, np.ndarray]:
    rising = np.sort(smooth[:, side], axis=None)
    level = float(rising[int(0.98 * len(rising))])
    if level <= 0:
        return _Air(0.0, 0.0, False), np.zeros(counts.shape, bool)
    rises = counts[:, outward] - counts
    inner = side & (outward != np.arange(len(side)))
    bright = rises[inner & (smooth > 0.9 * level)]
    noise = 1.05 * float(median(np.abs(bright - median(bright)))) if bright.size else 0.0
    width = max(_LEAST_WIDTH * level, 3 * noise / math.prod(_BOX) ** 0.5)
    for _ in range(8):  # down from the brightest readings to the nearest peak of their histogram
        first, stop = np.searchsorted(rising, [level - width, level + width])
        level = float(rising[(first + stop) // 2])
    rays = side & (np.abs(smooth - level) <= width)
    # Where the object fills the field, the brightest rays are at the rim and still rise towards it.
    steps = rises[rays & inner]
    rise = median(steps) - 5 * noise / len(steps) ** 0.5 if steps.size else np.inf
    readings = counts[rays]
    usual = readings[np.abs(readings - level) <= width + 5 * noise]
    level = float(usual.mean(dtype=np.float64)) if usual.size else level
    return _Air(level, float(np.nonzero(rays)[1].mean()), bool(rise * len(side) < level)), rays
