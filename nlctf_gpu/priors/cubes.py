"""Non-local cubes (section 2.C of the paper): matching their patches, and updating all of them at once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..devices.base import Device, timed
from ..devices.kernel import Kernel
from ..support.arrays import Array

_WEIGHT_UNIT = 2**20  # as in cube.h
_PEAK_UNITS = 2**28  # an estimate may overshoot the image's peak sevenfold before it is clipped


@dataclass(frozen=True)
class CubeLayout:
    """Cubes of `members` patches: a reference every `stride` pixels, and its matches within `window`."""

    patch: int
    members: int
    window: int
    stride: int

    def fitted(self, rows: int, columns: int) -> "CubeLayout":
        """The same, reduced where the image is too small to hold a patch or its matches."""
        patch = min(self.patch, rows, columns)
        candidates = min(self.window, rows - patch + 1) * min(self.window, columns - patch + 1)
        return CubeLayout(patch, min(self.members, candidates), self.window, self.stride)


@dataclass(frozen=True)
class KbrPenalty:
    """The weights of Eq. 19, and the epsilon of Eq. 2."""

    alpha: float
    delta: float
    theta: float
    epsilon: float
    sweeps: int

    @classmethod
    def balanced(cls, alpha: float, sweeps: int) -> "KbrPenalty":
        """Table I's delta and epsilon. Theta equals delta, so that the ranks count within a few sweeps."""
        return cls(alpha, delta=20_000.0, theta=20_000.0, epsilon=1e-3, sweeps=sweeps)

    def core_cut(self, modes: int) -> float:
        """Where Eq. 23 cuts the core of a tensor with this many modes."""
        return 2 * (-math.log(self.epsilon) * (self.delta + modes * self.theta)) ** -0.5 - self.epsilon


@dataclass(frozen=True)
class Cuts:
    """Where Eq. 23 cuts, in units of the noise. A mode's cut is times sqrt(rows) + sqrt(columns) too."""

    pixel: float
    channel: float
    member: float
    core: float


def _tallest(layout: CubeLayout) -> int:
    return -(-layout.window // 8) * 8


def candidate_bytes(layout: CubeLayout) -> int:
    """The size of nearest.h's `Candidates`."""
    return 16 * layout.members + 4 * _tallest(layout) * layout.window + 8


def match_kernel(layout: CubeLayout) -> Kernel:
    tile = 4 * (_tallest(layout) + layout.patch - 1) * (layout.window + layout.patch - 1)
    constants = (("PATCH", layout.patch), ("MEMBERS", layout.members), ("WINDOW", layout.window))
    return Kernel("match_patches", constants, (candidate_bytes(layout), tile), on_chip=2, threads=256)


def _cube_kernel(
    name: str, layout: CubeLayout, channels: int, matrices: int, vectors: int, other_cubes: int
) -> Kernel:
    """`matrices` and `vectors` count the work arrays beside the factors, as long as the longest mode."""
    pixels = layout.patch**2
    extents = (pixels, channels, layout.members)
    longest = max(extents)
    cube = 4 * channels * layout.members * (pixels | 1)
    factors = sum(n * (n | 1) for n in extents)
    small = 4 * (factors + (matrices * longest + vectors) * (longest | 1))
    constants = (("PATCH", layout.patch), ("MEMBERS", layout.members), ("CHANNELS", channels))
    return Kernel(name, constants, (small, cube, other_cubes * cube), on_chip=2 + (other_cubes == 1))


def kbr_kernel(layout: CubeLayout, channels: int) -> Kernel:
    return _cube_kernel("kbr_update", layout, channels, matrices=2, vectors=19, other_cubes=5)


def shrink_kernel(layout: CubeLayout, channels: int) -> Kernel:
    return _cube_kernel("hosvd_shrink", layout, channels, matrices=1, vectors=45, other_cubes=1)


def kbr_shrink_kernel(layout: CubeLayout, channels: int) -> Kernel:
    return _cube_kernel("kbr_shrink", layout, channels, matrices=2, vectors=20, other_cubes=5)


def reference_positions(rows: int, columns: int, layout: CubeLayout, shift: int = 0, xp: Any = np) -> Array:
    """Top left pixels every `stride` from `shift`, with the first and last row and column always included."""
    tops, lefts = (
        xp.asarray(np.unique(np.r_[0, shift % layout.stride : last : layout.stride, last]), np.int32)
        for last in (rows - layout.patch, columns - layout.patch)
    )
    return (tops[:, None] * columns + lefts).ravel()


@timed("matching")
def match_patches(device: Device, guide: Array, layout: CubeLayout, references: Array) -> Array:
    """(reference, member) positions, nearest first by squared distance over all channels of `guide`."""
    channels, rows, columns = guide.shape
    matches = device.xp.empty((len(references), layout.members), np.int32)
    device.launch(
        match_kernel(layout),
        len(references),
        image=guide,
        channels=channels,
        rows=rows,
        columns=columns,
        references=references,
        matches=matches,
    )
    return matches


def kbr_update(
    device: Device, image: Array, layout: CubeLayout, matches: Array, penalty: KbrPenalty
) -> Array:
    """Eq. 17 for every cube, averaged over the patches that cover each pixel."""
    return average_of_cubes(device, kbr_kernel(layout, len(image)), image, matches, **vars(penalty))


@timed("cubes")
def average_of_cubes(device: Device, kernel: Kernel, image: Array, matches: Array, **settings: Any) -> Array:
    xp = device.xp
    channels, rows, columns = image.shape
    unit = _PEAK_UNITS / max(float(image.max()), -float(image.min()), 1e-20)
    sums = xp.zeros((channels + 1, rows, columns), np.int64)
    device.launch(
        kernel,
        len(matches),
        image=image,
        rows=rows,
        columns=columns,
        matches=matches,
        unit=unit,
        sums=sums,
        **settings,
    )
    weights = sums[-1].astype(np.float32)
    average = sums[:-1].astype(np.float32)
    average *= (_WEIGHT_UNIT / unit) / xp.maximum(weights, 1.0)
    return xp.where(weights > 0, average, image)  # a stride beyond the patch leaves gaps


def hosvd_shrink(
    device: Device, image: Array, layout: CubeLayout, matches: Array, noise: Array, cuts: Cuts
) -> Array:
    """Shrink every cube about its means, in its HOSVD basis. `noise` is one plane. Matches may be turned."""
    settings = {f"{name}_cut": cut for name, cut in vars(cuts).items()}
    return average_of_cubes(
        device, shrink_kernel(layout, len(image)), image, matches, noise=noise, **settings
    )


def kbr_shrink(
    device: Device,
    image: Array,
    layout: CubeLayout,
    matches: Array,
    noise: Array,
    penalty: KbrPenalty,
    core_cut: float,
) -> Array:
    """`hosvd_shrink` with the full update of Eqs. 22 to 31.

    The penalty sees each cube at the scale where it cuts the core at `core_cut` times the noise.
    """
    kernel, level = kbr_shrink_kernel(layout, len(image)), penalty.core_cut(3) / core_cut
    return average_of_cubes(device, kernel, image, matches, noise=noise, level=level, **vars(penalty))
