"""Sinograms of single planes on the host, from a slice, a stack or a cone."""

import math
from collections.abc import Sequence

import numpy as np

from ..datatypes.geometry import (
    Geometry,
    covered_heights_mm,
    element_positions_mm,
    fan_of,
    has_rows,
    moves_along_z,
    row_heights_mm,
    source_heights_mm,
    with_views,
)
from ..datatypes.scan import Scan, slice_of
from ..errors import InputError
from ..raw import fill_masked
from ..support.arrays import to_numpy

_PLANES = 9
_MOST_VIEWS = 360  # in a plane
_FEWEST_VIEWS = 8
# Interpolation at this share of a step keeps as much noise as it does on average, so no tilt is favoured.
_NEUTRAL_SHARE = 0.21


def filled_channels(scan: Scan, views: slice | np.ndarray = slice(None)) -> np.ndarray:
    """One slice's sinogram on the host, with masked rays interpolated."""
    sinogram = to_numpy(scan.sinogram[:, views])
    if scan.valid is None:
        return sinogram.astype(np.float32, order="C", copy=False)
    return fill_masked(sinogram, np.broadcast_to(scan.valid, scan.sinogram.shape)[:, views])


class Planes:
    """Level planes, each named by the height at which the detector sees it: on a helix, from mid-path.

    `heights_mm` are some that are spread over the scan. `rows_mm` are those of a stack's rows.
    """

    def __init__(self, scan: Scan, rows_mm: Sequence[float] | np.ndarray | None = None) -> None:
        geometry, rows = scan.geometry, scan.slices or 1
        self._scan, self._fan = scan, fan_of(geometry)
        self.tilt_deg, self.is_helical = 0.0, moves_along_z(geometry)
        if has_rows(geometry):
            rows_mm, self.tilt_deg = row_heights_mm(geometry), geometry.tilt_deg
        elif rows_mm is None:
            rows_mm = (np.arange(rows) - (rows - 1) / 2) * geometry.detector_pitch_mm
        self.rows_mm = np.asarray(rows_mm, np.float64)
        chosen = np.unique(((np.arange(_PLANES) + 0.5) / _PLANES * (rows - 1)).astype(int))
        self.heights_mm = np.interp(chosen + _NEUTRAL_SHARE, np.arange(rows), self.rows_mm)
        self._lifts_mm, views_of_a_plane = np.zeros(geometry.views), float(geometry.views)
        if has_rows(geometry) and self.is_helical:
            magnification = geometry.source_to_detector_mm / geometry.source_to_origin_mm
            middle_mm = source_heights_mm(geometry).mean()
            self._lifts_mm = (source_heights_mm(geometry) - middle_mm) * magnification
            low_mm, high_mm = (np.array(covered_heights_mm(geometry)) - middle_mm) * magnification
            self.heights_mm = np.linspace(low_mm, high_mm, _PLANES + 2)[1:-1]
            views_of_a_plane *= min(np.ptp(self.rows_mm) / np.ptp(self._lifts_mm), 1)
        self._views = slice(None, None, max(math.ceil(views_of_a_plane / _MOST_VIEWS), 1))
        self._fan, self._lifts_mm = with_views(self._fan, self._views), self._lifts_mm[self._views]
        self._means = np.zeros((rows, self._fan.views, geometry.detectors), np.float32)  # filled as needed
        self._filled: set[int] = set()

    def at(
        self, height_mm: float, offset_mm: float | None = None, tilt_deg: float | None = None
    ) -> tuple[np.ndarray, Geometry]:
        """The channels' mean on an upright detector, were these the offset and the tilt; and its geometry."""
        tilt = math.radians(self.tilt_deg if tilt_deg is None else tilt_deg)
        views = self._views_through(height_mm)
        fan = with_views(self._fan, views)
        across_mm = element_positions_mm(fan) + (
            0 if offset_mm is None else offset_mm - fan.detector_offset_mm
        )
        up_mm = height_mm - (self._lifts_mm[views, None] if self.is_helical else 0.0)
        rows = np.interp(
            up_mm * math.cos(tilt) - across_mm * math.sin(tilt), self.rows_mm, np.arange(len(self.rows_mm))
        )
        plane = np.zeros((len(views), fan.detectors))
        for row, share in ((np.floor(rows), 1 - rows % 1), (np.ceil(rows), rows % 1)):
            row = row.astype(int)
            self._fill(range(row.min(), row.max() + 1))
            along_mm = (across_mm + self.rows_mm[row] * math.sin(tilt)) / math.cos(tilt)
            elements = np.clip((along_mm - across_mm[0]) / fan.detector_pitch_mm, 0, fan.detectors - 1)
            left = np.minimum(elements.astype(int), fan.detectors - 2)
            first, second = (self._means[row, views[:, None], left + step] for step in (0, 1))
            plane += share * (first + (elements - left) * (second - first))
        return plane, fan

    def _views_through(self, height_mm: float) -> np.ndarray:
        if not self.is_helical:
            return np.arange(self._fan.views)
        seen_mm = height_mm - self._lifts_mm
        views = np.flatnonzero((seen_mm >= self.rows_mm[0]) & (seen_mm <= self.rows_mm[-1]))
        if len(views) < _FEWEST_VIEWS:
            raise InputError("cannot find the offset: too few views of the helix see the same plane")
        turned_deg = np.unwrap(self._fan.angles_deg[views], period=360)
        return views[np.abs(turned_deg - np.median(turned_deg)) < 180]

    def _fill(self, rows: range) -> None:
        for row in set(rows) - self._filled:
            self._means[row] = filled_channels(slice_of(self._scan, row), self._views).mean(axis=0)
            self._filled.add(row)
