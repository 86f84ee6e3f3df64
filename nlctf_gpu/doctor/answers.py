"""For each kernel, a job whose answer is known in closed form. Each returns (computed, expected).

They need only NumPy, because a GPU's owner may have no C++ compiler.
"""

import math
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..datatypes.geometry import FanBeam, Geometry, Grid, ParallelBeam, fan_angles, ray_distances_mm
from ..devices.base import Device
from ..priors import cubes, turned
from ..priors.collaborative import CollaborativeFilter
from ..priors.cubes import KbrPenalty
from ..priors.dictionary import code_patches
from ..priors.groups import kbr_of_groups
from ..projection.astra import AstraProjector
from ..projection.base import CM_PER_MM, Projector
from ..projection.builtin import BuiltinProjector
from ..projection.fbp import Fbp
from ..support.arrays import Array, to_numpy
from .samples import Sizes, joined, plane, scanner, tied_image, with_turns

Pair: TypeAlias = tuple[Array, np.ndarray]

_PENALTY = KbrPenalty(alpha=0.0, delta=2.0, theta=1.0, epsilon=0.01, sweeps=2)
_CORE = np.array([3.0, 1.2, 0.2])  # on both sides of that penalty's cut
_BLOB_X_MM, _BLOB_Y_MM, _BLOB_SIGMA_MM = 1.5, -1.0, 1.8


def matching(device: Device, sizes: Sizes) -> Pair:
    """On an image that the window just covers, the matches are the nearest of all patches."""
    layout = sizes.layout
    side = layout.window + layout.patch - 1
    image = tied_image(sizes)[:, :side, :side]
    patches = sliding_window_view(image, (layout.patch, layout.patch), axis=(1, 2))
    distances = ((patches - patches[:, 2:3, 1:2]) ** 2).sum(axis=(0, 3, 4))
    distances[2, 1] = -1
    rows, columns = divmod(np.argsort(distances, axis=None, kind="stable")[: layout.members], layout.window)
    reference = device.xp.asarray(np.array([2 * side + 1], np.int32))
    return cubes.match_patches(device, device.asarray(image), layout, reference)[0], rows * side + columns


def _undone_by(turn: int, patches: np.ndarray) -> np.ndarray:
    """What `turn` makes `patches` of."""
    copy = patches.swapaxes(-1, -2) if turn & 4 else patches
    return copy[..., :: -1 if turn & 2 else 1, :: -1 if turn & 1 else 1]


def describe_patches(device: Device, sizes: Sizes) -> Pair:
    """A product of cosines has one coefficient, and a constant has one in the second channel."""
    computed, expected = [], []
    for layout in sizes.layout, sizes.deep:
        patch, depth = layout.patch, layout.depth
        down, across, through = (
            np.cos(order * np.pi * (np.arange(length) + 0.5) / length)
            for order, length in ((1, patch), (2, patch), (1, depth))
        )
        first = 1 + 6 * np.outer(down, across) + 2**0.5 * (4 * down[:, None] + 5 * through[:, None, None])
        guide = device.asarray(np.stack([first, np.full(first.shape, 2)]))
        descriptors, sketches = turned.describe_patches(device, guide, layout)
        computed += [descriptors[0, 0], sketches[0, 0, :, 0]]
        levels = [1, 2, 5, 0] if depth > 1 else [1, 2]
        terms, features = [*levels, 0, 4, 0, 0, 0, 0, 3, *[0] * 7], [*levels, 4, 0, 0, 3]
        expected.append(np.array(terms + features) * patch * depth**0.5)
    return joined(computed), joined(expected)


def turned_matching(device: Device, sizes: Sizes) -> Pair:
    """The nearest patches to one are its seven other turns, each with the turn that undoes it."""
    layout, patch = sizes.layout, sizes.layout.patch
    side = layout.window + patch - 1
    image = np.zeros((2, side, side))
    original = np.random.default_rng(8).uniform(1, 3, (2, patch, patch))
    image[0, :patch, patch : 2 * patch] = original[0]  # which only the second channel tells from a copy
    expected = []
    for turn, cell in enumerate((0, 2, 3, 4, 5, 6, 7, 8)):
        top, left = cell // 3 * patch, cell % 3 * patch
        image[:, top : top + patch, left : left + patch] = _undone_by(turn, original)
        expected.append(top * side + left + (turn << turned.POSITION_BITS))
    matches = turned.match_turned(device, device.asarray(image), layout, device.xp.zeros(1, np.int32))
    return np.sort(to_numpy(matches)[0, :8]), np.array(expected)


def _diagonal_cube(device: Device, sizes: Sizes) -> tuple[Callable[[np.ndarray], np.ndarray], Array]:
    """Patches side by side, with a diagonal HOSVD core: their image for any core, and their matches."""
    random, patch, members = np.random.default_rng(5), sizes.layout.patch, sizes.layout.members
    draws = [random.standard_normal((n, 3)) for n in (sizes.channels, patch, members, patch)]
    draws[2] -= draws[2].mean(axis=0)  # so each channel's mean is zero
    factors = [np.linalg.qr(draw)[0] for draw in draws]

    def image_of(core: np.ndarray) -> np.ndarray:
        return np.einsum("r,cr,yr,mr,xr->cymx", core, *factors).reshape(sizes.channels, patch, -1)

    return image_of, device.xp.asarray(np.arange(members, dtype=np.int32)[None] * patch)


def _core_after_kbr(modes: int) -> np.ndarray:
    """With alpha at 0 the factors stay, M is the estimate and Z is zero: only Eqs. 20 and 23 remain."""
    delta, theta, epsilon = _PENALTY.delta, modes * _PENALTY.theta, _PENALTY.epsilon
    core = _CORE
    for _ in range(_PENALTY.sweeps):
        target = (delta * _CORE + theta * core) / (delta + theta)
        discriminant = (target + epsilon) ** 2 + 4 / math.log(epsilon) / (delta + theta)
        core = np.where(discriminant > 0, (target - epsilon + np.sqrt(abs(discriminant))) / 2, 0)
    return core


def kbr_update(device: Device, sizes: Sizes) -> Pair:
    image_of, matches = _diagonal_cube(device, sizes)
    updated = cubes.kbr_update(device, device.asarray(image_of(_CORE)), sizes.layout, matches, _PENALTY)
    return updated, image_of(_core_after_kbr(3))


def kbr_groups(device: Device, sizes: Sizes) -> Pair:
    image_of, matches = _diagonal_cube(device, sizes)
    image = device.asarray(image_of(_CORE))
    updated = kbr_of_groups(device, image, sizes.layout, matches, plane(device, image, 1.0), _PENALTY)
    return updated, image_of(_core_after_kbr(4))


def hosvd_shrink(device: Device, sizes: Sizes) -> Pair:
    parts = _shrunk_core(device, sizes), _shrunk_depths(device, sizes), _tapered_means(device, sizes)
    computed, expected = zip(*parts, strict=True)
    return joined(computed), joined(expected)


def _turned_about_means(image: np.ndarray, members: int) -> np.ndarray:
    """Patches side by side, laid down for `with_turns`, with a mean added to each channel."""
    patches = [_undone_by(member % 8, each) for member, each in enumerate(np.split(image, members, axis=2))]
    return np.concatenate(patches, axis=2) + np.linspace(0.2, 0.8, len(image))[:, None, None]


def kbr_shrink(device: Device, sizes: Sizes) -> Pair:
    image_of, matches = _diagonal_cube(device, sizes)
    before, after = (
        _turned_about_means(image_of(4 * core), sizes.layout.members) for core in (_CORE, _core_after_kbr(3))
    )
    cube = device.asarray(before), sizes.layout, with_turns(matches, device.xp)
    return cubes.kbr_shrink(
        device, *cube, plane(device, before, 2.0), _PENALTY, 2 * _PENALTY.core_cut(3)
    ), after


def _shrunk_core(device: Device, sizes: Sizes) -> Pair:
    """The means and what is far above the noise stay, and what is below the core's cut goes."""
    image_of, matches = _diagonal_cube(device, sizes)
    before, after = (
        _turned_about_means(image_of(np.array([200.0, 40.0, last])), sizes.layout.members) for last in (2, 0)
    )
    cube = device.asarray(before), sizes.layout, with_turns(matches, device.xp)
    return cubes.hosvd_shrink(
        device, *cube, plane(device, before, 1.0), cubes.Cuts(0.01, 0.01, 0.01, 3.0)
    ), after


def _shrunk_depths(device: Device, sizes: Sizes) -> Pair:
    """In a volume, what is weak through the slices goes at the cut of that mode alone."""
    layout = sizes.deep
    image_of, matches = _diagonal_cube(device, replace(sizes, layout=layout))
    profiles = np.linalg.qr(np.random.default_rng(12).standard_normal((layout.depth, 2)))[0].T
    cut = 30 / (layout.depth**0.5 + layout.patch * layout.members**0.5)
    strong, weak = image_of(np.array([100.0, 0, 0])), image_of(np.array([0, 20.0, 0]))
    before, after = (
        np.stack(
            [_turned_about_means(a * strong + b * weak, layout.members) for a, b in zip(*mix, strict=True)], 1
        )
        for mix in (profiles, profiles * [[0.5 + 0.5 * (1 - 0.3**2) ** 0.5], [0]])
    )
    cube = device.asarray(before), layout, with_turns(matches, device.xp), plane(device, before, 1.0)
    return cubes.hosvd_shrink(device, *cube, cubes.Cuts(0.01, 0.01, 0.01, 0.01, depth=cut)), after


def _tapered_means(device: Device, sizes: Sizes) -> Pair:
    """In heavy noise only the means are left of two cubes, and they blend where the cubes overlap."""
    patch, side = sizes.layout.patch, sizes.layout.patch + 1
    image = np.zeros((sizes.channels, side, side))
    image[:, 0, 0] = 10 * patch**2
    arch = 1 - ((2 * np.arange(patch) + 1) / patch - 1) ** 2
    first = np.pad(np.outer(arch, arch), (0, 1))
    expected = np.broadcast_to(10 * first / (first + first[::-1, ::-1] + 1e-30), image.shape)
    matches = device.xp.asarray(
        np.repeat(np.array([[0], [side + 1]], np.int32), sizes.layout.members, axis=1)
    )
    noise, cuts = plane(device, image, 1e4), cubes.Cuts(1.0, 1.0, 1.0, 1.0)
    return cubes.hosvd_shrink(device, device.asarray(image), sizes.layout, matches, noise, cuts), expected


def collaborative_filter(device: Device, sizes: Sizes) -> Pair:
    """With a cut of zero, the transform and its inverse give the image back."""
    image = np.random.default_rng(6).standard_normal((sizes.channels, *[3 * sizes.layout.patch] * 2))
    noisy, reference = device.asarray(image), device.xp.zeros(1, np.int32)
    stages = CollaborativeFilter(device, sizes.layout, sizes.channels)
    return stages.threshold(noisy, reference, plane(device, image, 0.0)), image


def sparse_code(device: Device, sizes: Sizes) -> Pair:
    """Among orthonormal atoms, the pursuit keeps those whose amounts exceed the cut."""
    shape = (sizes.channels, sizes.layout.patch, sizes.layout.patch)
    draws = np.random.default_rng(7).standard_normal((3, *shape))
    draws -= draws.mean(axis=(2, 3), keepdims=True)
    atoms = np.zeros((sizes.atoms, *shape))
    atoms[[-1, 0, 5]] = np.linalg.qr(draws.reshape(3, -1).T)[0].T.reshape(3, *shape)
    expected = 0.5 + 3 * atoms[-1] - 2 * atoms[0]
    image, position = device.asarray(expected + 0.5 * atoms[5]), device.xp.zeros(1, np.int32)
    cuts = plane(device, image, 1.0)
    return code_patches(device, image, position, device.asarray(atoms), sizes.sparsity, cuts).image, expected


def _blob(geometry: Geometry, grid: Grid, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian off the axis, and its line integrals."""
    heights = np.arange(1.0, channels + 1)[:, None, None]
    x = grid.centre_mm[0] + (np.arange(grid.columns) - (grid.columns - 1) / 2) * grid.pixel_mm
    y = grid.centre_mm[1] + ((grid.rows - 1) / 2 - np.arange(grid.rows)[:, None]) * grid.pixel_mm
    normals = np.radians(geometry.angles_deg)[:, None] - fan_angles(geometry)
    misses = ray_distances_mm(geometry) - _BLOB_X_MM * np.cos(normals) - _BLOB_Y_MM * np.sin(normals)
    image, sinogram = (
        heights * np.exp(-0.5 * (distances / _BLOB_SIGMA_MM) ** 2)
        for distances in (np.hypot(x - _BLOB_X_MM, y - _BLOB_Y_MM), misses)
    )
    return image, sinogram * math.sqrt(2 * math.pi) * _BLOB_SIGMA_MM * CM_PER_MM


def project_forward(device: Device, sizes: Sizes) -> Pair:
    geometry, grid = scanner(FanBeam)
    image, sinogram = _blob(geometry, grid, sizes.channels)
    return BuiltinProjector(device, geometry, grid).forward(device.asarray(image)), sinogram


def project_back(device: Device, sizes: Sizes) -> Pair:
    """Through FBP, which also checks the FFT."""
    geometry, grid = scanner(FanBeam)
    image, sinogram = _blob(geometry, grid, sizes.channels)
    return Fbp(device, geometry, grid)(device.asarray(sinogram)), image


def astra_pairs(device: Device, reference: Device) -> dict[str, Pair]:
    """ASTRA's projections of smooth data, and those of our own pair on `reference`."""
    fan, grid = scanner(FanBeam)
    fan = replace(fan, detector_pitch_mm=0.62, angles_deg=np.arange(1.0, 360, 2.3))
    pairs: dict[str, Pair] = {}
    for geometry in (fan, ParallelBeam(0.42, fan.detectors, fan.angles_deg, fan.detector_offset_mm)):
        image, sinogram = _blob(geometry, grid, channels=2)
        with reference.active():
            ours = _both_ways(BuiltinProjector(reference, geometry, grid), image, sinogram)
        with device.active(), closing(AstraProjector(device, geometry, grid)) as projector:
            theirs = _both_ways(projector, image, sinogram)
        pairs |= {f"{geometry.kind} {way}": (theirs[way], ours[way]) for way in ours}
    return pairs


def _both_ways(projector: Projector, image: np.ndarray, sinogram: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "forward": to_numpy(projector.forward(projector.device.asarray(image))),
        "back": to_numpy(projector.back(projector.device.asarray(sinogram))),
    }
