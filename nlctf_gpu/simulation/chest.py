"""A mouse's whole chest, 30 mm wide and long, with the spine at the bottom and the head towards +z."""

import math
from collections.abc import Iterator
from random import Random

import numpy as np

from .solids import Block, Solid, ellipsoid, tube
from .tissues import AIR, BLOOD, CORD, CORTEX, FAT, HEART_WALL, LIVER, LUNG, MARROW, MUSCLE, Content

HALF_LENGTH_MM = 15.0
_CAVITY = ellipsoid((0, 0.9, -2), (11.2, 9.3, 13.5))
_LIVER = ellipsoid((-1, 1.5, -12), (12.5, 10.5, 6.5))
_HEART = ellipsoid((1.2, 4.0, 0), (4.8, 4.0, 5.2), -28)
_BACK = ellipsoid((0, -8.2, 0), (4.1, 3.9, 14), bluntness=8)
_LUNGS = _CAVITY.without(_LIVER).without(_BACK).without(ellipsoid((0.1, -2.5, 0), (2, 5.6, 14), bluntness=8))
_VERTEBRA_MM = 2.6

_Layers = Iterator[tuple[Solid, Content]]


def paint_chest(block: Block) -> None:
    for part in (_body, _lungs, _heart, _ribs, _spine):
        for solid, content in part():
            block.paint(solid, content)


def _body() -> _Layers:
    for depth_mm, content in ((0, MUSCLE), (0.35, FAT), (1.0, MUSCLE)):
        yield ellipsoid((0, 0, 0), np.array([15.1, 13.3, HALF_LENGTH_MM]) - depth_mm, bluntness=5), content
    abdomen = ellipsoid((0, 0.9, -5), (11.2, 9.3, 8.5), bluntness=4)
    yield _LIVER.within(abdomen).without(_BACK), LIVER
    yield ellipsoid((5, 2, -10), (2.2, 1.6, 1.3), 30), AIR  # gas in the stomach


def _lungs() -> _Layers:
    yield _LUNGS, LUNG
    random = Random(5)  # Python, unlike NumPy, promises the same stream in every version
    for side in (1, -1):
        for heading in ((0.9, 0.3, 0.8), (1, -0.5, 0.2), (1, 0.4, -0.3), (0.8, -0.4, -0.9)):
            step = 3.0 * np.array(heading) * (side, 1, 1) / math.hypot(*heading)
            for vessel in _branches(np.array([side * 1.8, -1.8, 2 + heading[2]]), step, 0.42, random):
                yield vessel.within(_LUNGS), BLOOD
        for content, wall_mm in ((MUSCLE, 0.2), (AIR, 0.0)):
            airway = [(0, -1.2, 13), (0, -1.6, 6), (side * 3.3, -2.8, 3), (side * 5.5, -3.8, -2)]
            yield tube(airway, 0.65 + wall_mm, 0.3 + wall_mm), content


def _branches(start: np.ndarray, step: np.ndarray, radius_mm: float, random: Random) -> Iterator[Solid]:
    """A vessel and all that it feeds."""
    yield tube([start, start + step], radius_mm, 0.82 * radius_mm)
    aside = np.cross(step, [random.random() - 0.5 for _ in range(3)])
    aside *= np.linalg.norm(step) / np.linalg.norm(aside)
    for turn, thinning, shortening in ((0.3, 0.76, 0.78), (-0.8, 0.58, 0.62)):
        if thinning * radius_mm > 0.1:
            onward = shortening * (step * math.cos(turn) + aside * math.sin(turn))
            yield from _branches(start + step, onward, thinning * radius_mm, random)


def _heart() -> _Layers:
    yield _HEART, HEART_WALL
    yield ellipsoid((2.5, 3.7, -0.3), (2.2, 1.8, 3.3), -35), BLOOD
    yield (
        ellipsoid((-0.6, 4.7, 0.6), (2.0, 2.5, 3.2), -25).without(ellipsoid((2.2, 3.7, 0), (3.1, 2.9, 5))),
        BLOOD,
    )
    aorta = [(2, 3.2, 2), (0.6, 2, 6.5), (0.8, 0, 8), (1.5, -2.5, 7), (1.3, -3.6, 3), (0.9, -3.7, -12)]
    yield tube(aorta, 0.85, 0.65), BLOOD
    yield tube([(-1.6, 1, 10), (-1.4, 2, 3), (-1.4, 0.2, -4), (-1.6, -1, -11)], 0.6, 0.8), BLOOD  # vena cava


def _bone(path: list[tuple[float, float, float]], radius_mm: float) -> _Layers:
    yield tube(path, radius_mm, radius_mm), CORTEX
    yield tube(path, radius_mm - 0.2, radius_mm - 0.2), MARROW


def _ribs() -> _Layers:
    for z in np.arange(-2, 5) * _VERTEBRA_MM:
        girth = 1 - 0.4 * (max(z, 0) / 10.4) ** 2
        for side in (1, -1):
            angles = np.radians(np.linspace(-76, 62, 9))
            path = [
                (
                    side * 11.95 * girth * math.cos(a),
                    (1 - girth) * -5 + 0.9 + 10.05 * girth * math.sin(a),
                    z - 1.9 * (a + 1.3),
                )
                for a in angles
            ]
            yield from _bone(path, 0.45)
    for z in np.arange(-3, 2) * 3.0:
        yield from _bone([(0, 11.1, z), (0, 11.1, z + 1.4)], 0.65)  # the sternum


def _spine() -> _Layers:
    for z in np.arange(-4, 5) * _VERTEBRA_MM:
        for side in (1, -1):
            yield tube([(side * 1.2, -8.3, z), (side * 3.0, -8.9, z + 0.4)], 0.42, 0.3), CORTEX
        yield tube([(0, -9.7, z), (0, -11.4, z - 0.8)], 0.36, 0.2), CORTEX
        yield ellipsoid((0, -8.55, z), (1.6, 1.4, 0.9), bluntness=4), CORTEX
        yield ellipsoid((0, -6.35, z), (1.85, 1.4, 1.05), bluntness=4), CORTEX
        yield ellipsoid((0, -6.35, z), (1.6, 1.15, 0.8), bluntness=4), (0.8, 0.45, 0.0)  # spongy bone
    yield tube([(0, -8.65, -12), (0, -8.65, 12)], 0.95, 0.95), CORD
