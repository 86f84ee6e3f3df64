"""Conjugate rays: lines that a scan measures from both ends, which agree only where the geometry is right."""

from copy import copy
from dataclasses import replace

import numpy as np

from ..datatypes.geometry import Geometry, ParallelBeam, fan_angles, ray_distances_mm, ray_spacing_mm
from ..errors import InputError

_COARSE_STEPS = 48
_SMOOTH_DEGREE = 4
_UNRELATED_DETAIL = 0.6  # independent values give 1


def axis_column(geometry: Geometry) -> float:
    """The detector column, counted from 0, on which the rotation axis is seen."""
    axis_mm = 0.0 if isinstance(geometry, ParallelBeam) else geometry.axis_offset_mm
    offset = geometry.detector_offset_mm / geometry.detector_pitch_mm
    return (geometry.detectors - 1) / 2 - offset + axis_mm / ray_spacing_mm(geometry)


class ConjugateRays:
    """Compares the rays of one (view, detector) sinogram with their conjugates, on a grid of samples."""

    def __init__(self, sinogram: np.ndarray, geometry: Geometry, samples: int) -> None:
        self._samples, self._sharp = samples, _without_spikes(sinogram.astype(np.float32, copy=False))
        self._blurred: dict[int, np.ndarray] = {}
        self._turn(geometry)

    def other_way(self) -> "ConjugateRays":
        """The same sinogram with its angles negated."""
        other = copy(self)
        other._turn(replace(self._geometry, angles_deg=-self._geometry.angles_deg))
        return other

    def _turn(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._angles, order = _in_turning_order(geometry.angles_deg)
        self._step = float(np.median(np.diff(self._angles))) if len(order) > 1 else 0.0
        self.full_turn = 360 - np.ptp(self._angles) <= 2.5 * self._step
        if self.full_turn:
            self._angles, order = np.append(self._angles, self._angles[0] + 360), np.append(order, order[0])
        self._views = order
        # Half a step beyond each end is where the two ends of a half turn meet.
        between = (self._angles[1:] + self._angles[:-1]) / 2
        stride = -(-len(order) // self._samples)
        ends = self._angles[[0, -1]] + np.array([-0.5, 0.5]) * self._step
        self._probes = np.concatenate([between[::stride], [] if self.full_turn else ends])

    def search(self) -> tuple[float, float]:
        """The best offset in mm, from coarse steps down to a quarter of an element, and its mismatch."""
        geometry = self._geometry
        pitch = geometry.detector_pitch_mm
        best = axis_column(geometry) + geometry.detector_offset_mm / pitch - (geometry.detectors - 1) / 2
        reach = geometry.detectors * (0.45 if self.full_turn else 0.3)
        step, count = 2 * reach / _COARSE_STEPS, _COARSE_STEPS // 2
        while True:
            # Nearest first, so that a tie goes to the smaller offset.
            candidates = best + step * np.array(sorted(range(-count, count + 1), key=abs))
            mismatches = [self.mismatch(elements * pitch, blur=step) for elements in candidates]
            best = candidates[np.argmin(mismatches)]
            if step <= 0.25:
                return float(best * pitch), min(mismatches)
            step, count = step / 2, 2

    def refine(self, offset_mm: float) -> float:
        """The vertex of a parabola through the mismatches close to an offset."""
        for reach in (1.0, 0.5):
            shifts = np.linspace(-reach, reach, 5) * self._geometry.detector_pitch_mm
            mismatches = np.array([self.mismatch(offset_mm + shift, blur=1) for shift in shifts])
            if np.isfinite(mismatches).all() and np.ptp(mismatches) > 0:
                curvature, slope, _ = np.polyfit(shifts, mismatches, 2)
                vertex = -slope / (2 * curvature) if curvature > 0 else shifts[mismatches.argmin()]
                offset_mm += float(np.clip(vertex, shifts[0], shifts[-1]))
        return offset_mm

    def shows_an_object(self, offset_mm: float) -> bool:
        """Whether detail matches too. A smooth error of the flat mirrors itself about some column."""
        return self.mismatch(offset_mm, self._geometry.detectors / 64, of_detail=True) < _UNRELATED_DETAIL

    def mismatch(self, offset_mm: float, blur: float, *, of_detail: bool = False) -> float:
        """The squared difference of conjugate rays over their variance; infinite where there are none."""
        try:
            geometry = replace(self._geometry, detector_offset_mm=offset_mm)
        except InputError:
            return np.inf
        distances, fan = ray_distances_mm(geometry), np.degrees(fan_angles(geometry))
        overlap = min(-distances[0], distances[-1])
        if overlap <= 0 or not self._step:
            return np.inf
        # Interpolation averages noise most halfway between elements. Positions in steps of the golden
        # ratio meet all phases alike, so that no offset is favoured.
        s = overlap * (2 * (np.arange(1, self._samples + 1) * 0.6180339887 % 1) - 1)
        here, there = (np.interp(side, distances, np.arange(len(fan))) for side in (s, -s))
        turn = 180 + np.interp(-s, distances, fan) - np.interp(s, distances, fan)
        sinogram = self._blur(blur)
        rays, has_ray = self._sample(sinogram, self._probes[:, None], here)
        conjugates, has_conjugate = self._sample(sinogram, self._probes[:, None] + turn, there)
        paired = has_ray & has_conjugate
        if paired.sum() < self._samples / 2:
            return np.inf
        rays, conjugates = rays[paired], conjugates[paired]
        if of_detail:
            smooth = np.polynomial.legendre.legvander((s / overlap)[paired.nonzero()[1]], _SMOOTH_DEGREE)
            rays, conjugates = (
                each - smooth @ np.linalg.lstsq(smooth, each, None)[0] for each in (rays, conjugates)
            )
        variance = rays.var() + conjugates.var()
        return float(np.mean((rays - conjugates) ** 2) / variance) if variance > 1e-12 else 1.0

    def _blur(self, width: float) -> np.ndarray:
        radius = max(1, round(width / 2))
        if radius not in self._blurred:
            self._blurred[radius] = _box_mean(_box_mean(self._sharp, radius), radius)
        return self._blurred[radius]

    def _sample(
        self, sinogram: np.ndarray, angles: np.ndarray, elements: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bilinear values, and where they can be trusted: near a view, or up to a step past the end."""
        known = self._angles
        start = known[0] - (0 if self.full_turn else self._step)
        angles = angles - 360 * np.floor((angles - start) / 360)
        view = np.clip(np.searchsorted(known, angles) - 1, 0, len(known) - 2)
        gap = known[view + 1] - known[view]
        along = (angles - known[view]) / gap
        left = np.minimum(elements.astype(int), sinogram.shape[1] - 2)
        across = elements - left
        first, second = (
            sinogram[row, left] * (1 - across) + sinogram[row, left + 1] * across
            for row in (self._views[view], self._views[view + 1])
        )
        return first + along * (second - first), (np.abs(along - 0.5) <= 1.5) & (gap <= 4 * self._step)


def _in_turning_order(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct angles, rising from the widest gap on, and the views that have them."""
    order = np.argsort(angles_deg % 360, kind="stable")
    angles = angles_deg[order] % 360
    gaps = np.diff(angles, prepend=angles[-1] - 360)
    first = int(gaps.argmax())
    distinct = np.roll(gaps, -first) > 0.05 * (360 - gaps[first]) / len(angles)
    angles = (np.roll(angles, -first) - angles[first]) % 360 + angles[first]
    return angles[distinct], np.roll(order, -first)[distinct]


def _without_spikes(sinogram: np.ndarray) -> np.ndarray:
    """The median of three along the detector: a bad column would match itself at the wrong offset."""
    padded = np.pad(sinogram, ((0, 0), (1, 1)), mode="reflect")
    left, right = padded[:, :-2], padded[:, 2:]
    return np.minimum(np.maximum(sinogram, np.minimum(left, right)), np.maximum(left, right))


def _box_mean(sinogram: np.ndarray, radius: int) -> np.ndarray:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(sinogram, 2 * radius + 1, mode="nearest")
