"""Whether the views of a scan are where its angles put them.

Only what changes from view to view can tell, so the mean of each view and of each detector column is taken
out. The flux of the tube and the gains of the elements go with them.
"""

from dataclasses import replace

import numpy as np

from ..datatypes.geometry import Geometry, ray_distances_mm
from .conjugates import ConjugateRays

_BINS = 32  # across the detector: a feature stays within about one from view to view
_LEAST_OVER_NOISE = 12.0  # in variance, with room for a detector that blurs its noise
_LEAST_OVER_ROUGH = 3.0  # over what differs from bin to bin: a screen's noise shows only there
_LEAST_SHARE = 1e-3  # of the sinogram's variance: below it, drift and scatter may be all that changes
_UNRELATED = 0.5  # independent values have a mismatch of 1


class ChangingPart:
    """Of one (view, detector) sinogram, in wide bins."""

    def __init__(self, sinogram: np.ndarray, geometry: Geometry) -> None:
        width = max(geometry.detectors // _BINS, 1)
        bins, spare = divmod(geometry.detectors, width)
        whole = sinogram[:, : bins * width]
        binned = whole.reshape(len(whole), bins, width) @ np.full(width, 1 / width, whole.dtype)
        self._rays = binned - binned.mean(axis=0)
        self._rays -= self._rays.mean(axis=1, keepdims=True)
        some_views = whole[:: max(len(whole) // 32, 1)]
        noise = np.diff(some_views, 2).var(axis=0).mean() / 6 / width
        rough = np.diff(self._rays, 2).var() / 6 if bins > 2 else 0.0
        self._least_variance = max(
            _LEAST_OVER_NOISE * noise, _LEAST_OVER_ROUGH * rough, _LEAST_SHARE * binned.var()
        )
        self._given, self._width, self._bins = geometry, width, bins
        self._shift_mm = -spare / 2 * geometry.detector_pitch_mm

    def jumps_between_views(self) -> bool:
        """Whether views that are close in angle are unrelated."""
        order = np.argsort(self._given.angles_deg, kind="stable")
        close = np.diff(self._given.angles_deg[order]) <= 120 / _BINS
        variance = self._rays.var()
        if close.mean() < 0.5 or variance <= self._least_variance:
            return False
        return bool(np.mean(np.diff(self._rays[order], axis=0)[close] ** 2) > _UNRELATED * 2 * variance)

    def differs_from_opposite(self, offset_mm: float, direction: int = 1) -> bool:
        """Whether the two ends of the lines are unrelated. False where the scan cannot tell."""
        given = self._given
        offset_mm += self._shift_mm
        pitch_mm = self._width * given.detector_pitch_mm
        if abs(offset_mm) > 0.4 * self._bins * pitch_mm:
            return False
        geometry = replace(
            given,
            detectors=self._bins,
            detector_pitch_mm=pitch_mm,
            detector_offset_mm=offset_mm,
            angles_deg=direction * given.angles_deg,
        )
        distances = ray_distances_mm(geometry)
        seen_twice = self._rays[:, abs(distances) <= min(-distances[0], distances[-1])]
        if seen_twice.shape[1] < 4 or seen_twice.var() <= self._least_variance:
            return False
        rays = ConjugateRays(self._rays, geometry, _BINS)
        return rays.full_turn and _UNRELATED < rays.mismatch(offset_mm, blur=1) < np.inf
