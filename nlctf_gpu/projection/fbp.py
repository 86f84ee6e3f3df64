"""Filtered back projection, for every geometry on either device."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..datatypes.geometry import (
    CurvedFanBeam,
    Geometry,
    Grid,
    ParallelBeam,
    fan_angles,
    ray_distances_mm,
    ray_spacing_mm,
)
from ..devices.base import Device
from ..support.arguments import MAX_DETECTORS
from ..support.arrays import Array, to_numpy
from .base import CM_PER_MM
from .builtin import BuiltinProjector
from .redundancy import ray_weights

# Each takes the frequency in cycles an element.
WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
}
_TRUNCATED_SHARE = 0.05  # of the highest line integral, at an end of the detector


class Fbp:
    """It works on a widened detector: the ramp's negative tails make the corners of the image right."""

    def __init__(self, device: Device, geometry: Geometry, grid: Grid) -> None:
        from scipy.fft import next_fast_len

        self._device, self._detectors = device, geometry.detectors
        self._margin = _margin_elements(geometry)
        wide = replace(geometry, detectors=geometry.detectors + 2 * self._margin)
        self._projector = BuiltinProjector(device, wide, grid)
        self._length = next_fast_len(2 * wide.detectors, real=True)
        self._distances = ray_distances_mm(wide)

        fan = fan_angles(wide)
        measured = ray_distances_mm(geometry)[[0, -1]]
        weights = ray_weights(wide, (measured[0], measured[1]))
        if not isinstance(wide, ParallelBeam):
            weights = weights * (np.cos(fan) + wide.axis_offset_mm / wide.source_to_origin_mm * np.sin(fan))
        self._before = device.asarray(weights)
        self._after = device.asarray(np.cos(fan) ** (2 if isinstance(wide, CurvedFanBeam) else 0))

    def __call__(self, sinogram: Array, window: str = "ramp") -> Array:
        device, geometry = self._device, self._projector.geometry
        response = _ramp_response(geometry, self._length) * WINDOWS[window](np.fft.rfftfreq(self._length))
        gains = device.asarray(response)
        filtered = self._widened(sinogram)
        for plane in filtered:
            spectrum = device.rfftn(plane * self._before, (self._length,))
            spectrum *= gains
            plane[...] = device.irfftn(spectrum, (self._length,))[:, : geometry.detectors] * self._after
        return self._projector.smear(filtered, 1 / (ray_spacing_mm(geometry) * CM_PER_MM), squared=True)

    def _widened(self, sinogram: Array) -> Array:
        margin, detectors = self._margin, self._detectors
        wide = self._device.xp.zeros((*sinogram.shape[:2], detectors + 2 * margin), np.float32)
        wide[..., margin : margin + detectors] = sinogram
        if margin:
            for outwards in (slice(None), slice(None, None, -1)):
                for plane in wide:
                    self._continue_past_end(plane[:, outwards], self._distances[outwards])
        return wide

    def _continue_past_end(self, plane: Array, distances: np.ndarray) -> None:
        """Where the object is wider than the detector, let each view fall off as a uniform disc's would."""
        xp, end = self._device.xp, self._margin + self._detectors
        profile = to_numpy(plane[:, self._margin : end].mean(axis=0)).astype(np.float64)
        if self._detectors < 16 or profile[-2:].min() <= _TRUNCATED_SHARE * np.abs(profile).max():
            return
        excess = distances[end:] ** 2 - distances[end - 1] ** 2
        if excess[-1] <= 0:
            return
        # A disc's squared line integral falls in proportion to the squared distance.
        fitted = self._detectors // 8
        fall = -np.polyfit(distances[end - fitted : end] ** 2, profile[-fitted:] ** 2, 1)[0]
        squares = xp.maximum(plane[:, end - 1 : end], 0.0) ** 2
        falls = xp.maximum(squares / float(excess[-1]), float(fall))
        plane[:, end:] = xp.sqrt(xp.maximum(squares - falls * self._device.asarray(excess), 0.0))


def _margin_elements(geometry: Geometry) -> int:
    """Elements to add at each end: enough for the corners and for the mirror image of an offset."""
    pitch = geometry.detector_pitch_mm
    distances = ray_distances_mm(geometry)
    margin = geometry.detectors // 4 + int(abs(distances[0] + distances[-1]) / ray_spacing_mm(geometry))
    if not isinstance(geometry, ParallelBeam):
        widest = math.radians(59.9)
        limit = geometry.source_to_detector_mm * (
            widest if isinstance(geometry, CurvedFanBeam) else math.tan(widest)
        )
        margin = min(margin, int((limit - abs(geometry.detector_offset_mm)) / pitch - geometry.detectors / 2))
    return max(min(margin, (MAX_DETECTORS - geometry.detectors) // 2), 0)


def _ramp_response(geometry: Geometry, length: int) -> np.ndarray:
    """The transform of the sampled ramp kernel. Sampling |f| itself would lose the image's mean."""
    lags = np.minimum(np.arange(length), length - np.arange(length))
    is_used = (lags % 2 == 1) & (lags < geometry.detectors)
    spread = lags[is_used].astype(np.float64)
    if isinstance(geometry, CurvedFanBeam):
        step = geometry.detector_pitch_mm / geometry.source_to_detector_mm
        spread = np.sin(spread * step) / step
    kernel = np.zeros(length)
    kernel[0], kernel[is_used] = 0.25, -1 / (np.pi * spread) ** 2
    return np.fft.rfft(kernel).real
