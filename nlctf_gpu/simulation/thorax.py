"""A slice through a mouse's chest at the heart, 30 mm wide, with the spine at the bottom."""

import cmath
import math
from collections.abc import Iterator
from itertools import pairwise
from random import Random

import numpy as np

from ..datatypes.geometry import Grid
from ..datatypes.maps import MaterialMaps
from ..support.arguments import MAX_IMAGE_SIDE, MAX_SLICES, positive_number, whole_number
from .canvas import Canvas, Shape, mesh, oval, stroke
from .chest import paint_chest
from .protocol import paper_geometry
from .solids import Block
from .tissues import AIR, BLOOD, CORD, CORTEX, FAT, HEART_WALL, LUNG, MARROW, MUSCLE, TRABECULA, Content

_CHEST = oval(0.9j, 11.2, 9.3, lobes=(0, 0.02j))
_HEART = oval(1.2 + 4.3j, 5.0, 4.1, -28, lobes=(0, 0.05, 0.015j))
_MEDIASTINUM = oval(0.1 - 3.2j, 2.0, 5.6)
_BACK = oval(-8.2j, 4.1, 3.9)

# A full width at half maximum of two pixels. The paper's 640 views cannot sample sharper bone: its
# streaks would put more error into the noise-free reference than Table II gives for TV.
_BLUR_PIXELS = 2 / 2.355
_BLUR_VOXELS = 0.5  # a volume is coarse already, and this only hides the grid

_BYTES_A_POINT = 140  # the canvas, and the complex temporaries of the largest shape

_Layers = Iterator[tuple[Shape, Content]]


def thorax_phantom(size: int = 512, pixel_mm: float | None = None, slices: int | None = None) -> MaterialMaps:
    """Maps of soft tissue, bone and iodine. By default they span the paper's field of view.

    With `slices`, it is that many slices of cubes from the middle of a whole chest, centred on z = 0.
    """
    from scipy.ndimage import gaussian_filter

    size = whole_number(size, "size", 1, MAX_IMAGE_SIDE)
    if pixel_mm is None:
        pixel_mm = paper_geometry().field_of_view_mm / size
    pixel_mm, positions_mm = positive_number(pixel_mm, "pixel_mm"), None
    if slices is None:
        maps = gaussian_filter(_slice(size, pixel_mm), _BLUR_PIXELS, axes=(1, 2))
    else:
        slices = whole_number(slices, "slices", 1, MAX_SLICES)
        _require_room(slices * size**2, size)
        block = Block(3, slices, size, pixel_mm)
        paint_chest(block)
        maps = gaussian_filter(block.maps, _BLUR_VOXELS, axes=(0, 2, 3))
        positions_mm = Grid(size, size, pixel_mm, slices).slice_positions_mm
    names, units = ("soft tissue", "bone", "iodine"), ("g/ml", "g/ml", "mg/ml")
    return MaterialMaps(np.maximum(maps, 0), names, pixel_mm, units=units, slice_positions_mm=positions_mm)


def _require_room(points: int, size: int) -> None:
    from ..files.guards import require_memory

    require_memory(_BYTES_A_POINT * points, f"a thorax of {size} pixels a side", "lower size")


def _slice(size: int, pixel_mm: float) -> np.ndarray:
    subpixels = 2 if size <= 1024 else 1
    _require_room((size * subpixels) ** 2, size)
    canvas = Canvas(3, size * subpixels, pixel_mm / subpixels)
    for part in (_body, _lungs, _heart, _great_vessels, _ribs, _shoulders, _vertebra):
        for shape, content in part():
            canvas.paint(shape, content)
    return canvas.maps.reshape(3, size, subpixels, size, subpixels).mean(axis=(2, 4))


def _body() -> _Layers:
    outline = (0, -0.025j, -0.012, 0.006 + 0.008j)
    yield oval(0, 15.1, 13.3, lobes=outline), MUSCLE
    yield oval(0, 14.75, 12.95, lobes=outline), FAT
    yield oval(0.1j, 14.1, 12.45, lobes=(0, -0.015j, -0.004, 0.004j, 0.012)), MUSCLE


def _lungs() -> _Layers:
    lungs = _CHEST.without(_HEART).without(_MEDIASTINUM).without(_BACK)
    yield lungs, LUNG
    random = Random(5)  # Python, unlike NumPy, promises the same stream in every version
    trees = [
        (-1.6 - 1.4j, 135, 2.7),
        (-1.7 - 2.2j, 178, 2.9),
        (-1.7 - 3.0j, 212, 2.1),
        (-5.3 + 2.6j, 85, 1.7),
        (1.8 - 1.4j, 12, 2.9),
        (1.8 - 2.8j, -24, 2.4),
        (6.6 + 0.6j, 62, 1.8),
    ]
    for root, heading_deg, length_mm in trees:
        step = cmath.rect(length_mm, math.radians(heading_deg))
        for vessel in _branches(root, step, 0.095 * length_mm, random):
            yield vessel.within(_CHEST).without(_BACK), BLOOD
    for _ in range(70):  # vessels that cross the slice
        centre = 0.9j + complex(10.6 * (2 * random.random() - 1), 8.8 * (2 * random.random() - 1))
        radius = 0.06 + 0.14 * random.random() ** 2
        yield oval(centre, 1.3 * radius, radius, 180 * random.random()).within(lungs), BLOOD
    for centre, radius in [(-3.3 - 1.2j, 0.5), (3.4 - 1.9j, 0.45), (-6.4 - 3.6j, 0.26), (7.4 - 1.4j, 0.24)]:
        yield oval(centre, 1.2 * radius + 0.12, radius + 0.12, 20), MUSCLE
        yield oval(centre, 1.2 * radius, radius, 20), AIR


def _branches(start: complex, step: complex, radius_mm: float, random: Random) -> Iterator[Shape]:
    """A vessel and all that it feeds, down to a diameter of about 0.07 mm."""
    bend = start + step * complex(0.5, 0.2 * (random.random() - 0.5))
    yield stroke(start, bend, radius_mm, 0.92 * radius_mm)
    yield stroke(bend, start + step, 0.92 * radius_mm, 0.82 * radius_mm)
    side = 1 if random.random() < 0.5 else -1
    for turn, thinning, shortening in ((0.28 * side, 0.74, 0.78), (-0.75 * side, 0.52, 0.58)):
        if thinning * radius_mm > 0.04:
            onward = step * cmath.rect(shortening, turn + 0.3 * (random.random() - 0.5))
            yield from _branches(start + step, onward, thinning * radius_mm, random)


def _heart() -> _Layers:
    yield stroke(0.4 + 7.6j, 0.1 + 10.0j, 0.9, 0.45), FAT  # the pad that ties it to the sternum
    yield _HEART, HEART_WALL
    left_ventricle = oval(2.5 + 3.9j, 2.3, 1.8, -35, lobes=(0, 0.06, 0.04j))
    yield left_ventricle, BLOOD
    yield oval(-0.7 + 5.0j, 2.1, 2.7, -25).without(oval(2.2 + 3.9j, 3.2, 3.0, -35)), BLOOD
    for centre in (3.6 + 2.6j, 3.5 + 4.7j):  # papillary muscles
        yield oval(centre, 0.55, 0.42, 40).within(left_ventricle), HEART_WALL
    for centre in (1.9 + 7.5j, 5.3 + 2.2j):  # coronary arteries
        yield oval(centre, 0.17, 0.14), BLOOD


def _great_vessels() -> _Layers:
    yield oval(0.9 - 3.7j, 0.75, 0.72), BLOOD  # aorta
    yield oval(-1.0 - 0.4j, 0.85, 0.65, 30), BLOOD  # vena cava
    yield oval(-0.9 - 4.2j, 0.28, 0.24), BLOOD  # azygos vein
    yield oval(-0.2 - 2.2j, 0.38, 0.2, 15), AIR  # oesophagus
    for centre in (-1.5 + 10.9j, 1.6 + 10.9j, -12.9 + 3.4j, 13.0 + 3.0j):
        yield oval(centre, 0.2, 0.17), BLOOD


def _bone(centre: complex, a_mm: float, b_mm: float, turn_deg: float, shell_mm: float) -> _Layers:
    yield oval(centre, a_mm, b_mm, turn_deg), CORTEX
    yield oval(centre, a_mm - shell_mm, b_mm - shell_mm, turn_deg), MARROW


def _ribs() -> _Layers:
    for side, shift_deg in ((1, 0), (-1, 3)):
        for angle_deg, length_mm in ((-52, 1.05), (-27, 0.75), (-2, 0.62), (24, 0.58), (51, 0.55)):
            angle = math.radians(angle_deg + shift_deg)
            centre = complex(side * 11.95 * math.cos(angle), 0.9 + 10.05 * math.sin(angle))
            tangent = complex(-side * 11.95 * math.sin(angle), 10.05 * math.cos(angle))
            yield from _bone(centre, length_mm, 0.38, math.degrees(cmath.phase(tangent)), 0.19)
    yield from _bone(11.2j, 0.85, 0.6, 0, 0.17)  # sternum
    yield oval(11.2j, 0.72, 0.47).within(_trabeculae()), TRABECULA


def _shoulders() -> _Layers:
    for side in (1, -1):
        blade = [complex(side * x, y) for x, y in ((7.0, -9.7), (8.8, -8.7), (10.4, -7.3), (11.6, -5.7))]
        for (start, end), radii in zip(pairwise(blade), pairwise((0.2, 0.09, 0.1, 0.24)), strict=True):
            yield stroke(start, end, *radii), CORTEX


def _vertebra() -> _Layers:
    for side in (1, -1):
        yield stroke(side * 1.2 - 8.3j, side * 3.0 - 8.9j, 0.42, 0.3), CORTEX  # transverse process
        yield stroke(side * 1.6 - 8.43j, side * 2.9 - 8.87j, 0.17, 0.12), MARROW
        yield from _bone(side * 2.95 - 7.3j, 1.05, 0.4, -side * 22, 0.18)  # head of a rib
    yield stroke(-9.7j, -11.6j, 0.36, 0.17), CORTEX  # spinous process
    yield oval(-8.55j, 1.6, 1.4), CORTEX
    yield from _bone(-6.35j, 1.85, 1.4, 0, 0.17)
    yield oval(-6.35j, 1.72, 1.27).within(_trabeculae()), TRABECULA
    yield oval(-8.65j, 1.2, 0.95), CORD


def _trabeculae() -> Shape:
    random = Random(3)
    headings = np.linspace(0, math.pi, 12, endpoint=False)
    waves = [(cmath.rect(6 + 3 * random.random(), turn), math.tau * random.random()) for turn in headings]
    return mesh(waves, thickness_mm=0.14)
