"""How much each ray counts in FBP, for full, short and uneven scans and for offset detectors."""

import numpy as np

from ..datatypes.geometry import Geometry, fan_angles, ray_distances_mm, unmeasured_arcs

_TAPER_DEG = 20.0
_TAPER_RAYS = 32


def ray_weights(geometry: Geometry, measured_mm: tuple[float, float]) -> np.ndarray:
    """(view, detector): each view's angular step in radians, shared with the ray that runs the other way.

    `measured_mm` is the range of ray distances that the real detector covers.
    """
    angles = np.round(geometry.angles_deg % 360, 6) % 360
    distinct, index, repeats = np.unique(angles, return_inverse=True, return_counts=True)
    gaps, is_hole = unmeasured_arcs(angles)
    usual_gap = float(np.median(gaps))
    reach = np.where(is_hole, usual_gap, gaps) / 2
    steps = np.radians((reach + np.roll(reach, 1)) / repeats)[index, None]

    distances, fan_deg = ray_distances_mm(geometry), np.degrees(fan_angles(geometry))
    own, opposite = (_detector_trust(sign * distances, measured_mm)[None] for sign in (1, -1))
    if is_hole.any():
        holes = (distinct[is_hole] + usual_gap / 2, gaps[is_hole] - usual_gap)
        opposite_angles = angles[:, None] + 180 - fan_deg + np.interp(-distances, distances, fan_deg)
        if distances[0] != -distances[-1]:  # past the short end, the fan is its own mirror image
            beyond = (-distances < distances[0]) | (-distances > distances[-1])
            opposite_angles = np.where(beyond, angles[:, None] + 180 - 2 * fan_deg, opposite_angles)
        own = own * _angular_trust(angles[:, None], *holes)
        opposite = opposite * _angular_trust(opposite_angles, *holes)
    return steps * own / np.maximum(own + opposite, 1e-300)


def detector_shares(distances: np.ndarray, measured_mm: tuple[float, float]) -> np.ndarray:
    """Each ray's share of its line in a full turn: a half, unless the detector is far off centre."""
    own, opposite = (_detector_trust(sign * distances, measured_mm) for sign in (1, -1))
    return own / np.maximum(own + opposite, 1e-300)


def is_off_centre(low_mm: float, high_mm: float) -> bool:
    return abs(low_mm + high_mm) >= 0.05 * (high_mm - low_mm)


def _smooth_step(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2


def _angular_trust(angles: np.ndarray, hole_starts: np.ndarray, hole_lengths: np.ndarray) -> np.ndarray:
    """1 far from the unmeasured arcs, falling smoothly to 0 at their ends."""
    trust = np.ones_like(angles)
    for start, length in zip(hole_starts, hole_lengths, strict=True):
        from_middle = np.abs((angles - start - length / 2 + 180) % 360 - 180)
        trust *= _smooth_step((from_middle - length / 2) / _TAPER_DEG)
    return trust


def _detector_trust(distances: np.ndarray, measured_mm: tuple[float, float]) -> np.ndarray:
    """1 on a centred detector. On one that is far off centre, it falls to 0 at the short end."""
    low, high = measured_mm
    if not is_off_centre(low, high):
        return np.ones_like(distances)
    short_end = max(min(-low, high), 1e-9)
    inwards = distances - low if high > -low else high - distances
    fewest_mm = _TAPER_RAYS * np.abs(np.diff(distances)).max()  # a steeper fall would leave a ring
    return _smooth_step(inwards / np.clip(fewest_mm, 0.5 * short_end, 2 * short_end))
