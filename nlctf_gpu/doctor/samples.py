"""A small job on noisy data for each kernel, to be run on two devices and compared.

A denoiser returns what it took from the image: an error would hide in the image itself.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..datatypes.geometry import CurvedFanBeam, FanBeam, Geometry, Grid
from ..devices.base import Device
from ..methods.cube_options import cube_layout
from ..methods.nlctf import NlctfOptions
from ..priors import cubes, turned, tv
from ..priors.collaborative import CollaborativeFilter
from ..priors.cubes import CubeLayout, KbrPenalty
from ..priors.dictionary import code_patches
from ..priors.groups import kbr_of_groups
from ..projection.builtin import BuiltinProjector
from ..support.arrays import Array

# A quarter of the cut of the paper's penalty. More noise, or a far stronger signal, would leave factors
# and cuts to the last bits of float32, and two sound devices would differ.
_NOISE = 1e-3
_PENALTY = KbrPenalty(alpha=0.01, delta=2e4, theta=250.0, epsilon=1e-3, sweeps=2)


@dataclass(frozen=True)
class Sizes:
    """What is fixed when the kernels are compiled, and the number of cubes in a job."""

    layout: CubeLayout
    channels: int
    atoms: int
    sparsity: int
    cubes: int


TINY = Sizes(CubeLayout(patch=3, members=8, window=8, stride=4), channels=3, atoms=32, sparsity=4, cubes=3)
PAPER = Sizes(CubeLayout(patch=6, members=51, window=80, stride=5), 8, atoms=512, sparsity=16, cubes=200)
DEFAULT = replace(PAPER, layout=cube_layout(NlctfOptions(), Grid(512, 512, 1.0)))


def noisy_image(sizes: Sizes) -> np.ndarray:
    """Waves with a spectrum each, and noise. It is wider than the window, and not square."""
    random, side = np.random.default_rng(0), sizes.layout.window + sizes.layout.patch + 3
    y, x = np.mgrid[:side, : side + 5]
    waves = np.stack([np.ones(y.shape), np.sin(0.9 * x + 0.2 * y), np.cos(0.7 * y)])
    clean = np.tensordot(random.uniform(0.001, 0.003, (sizes.channels, len(waves))), waves, 1)
    return (clean + _NOISE * random.standard_normal(clean.shape)).astype(np.float32)


def scattered_positions(image: Array, patch: int, shape: tuple[int, ...]) -> np.ndarray:
    """Random top left pixels. The first and the last lie in opposite corners."""
    random, (_, rows, columns) = np.random.default_rng(1), image.shape
    positions = random.integers(rows - patch + 1, size=shape) * columns
    positions += random.integers(columns - patch + 1, size=shape)
    positions.flat[0], positions.flat[-1] = 0, (rows - patch) * columns + columns - patch
    return positions.astype(np.int32)


def tied_image(sizes: Sizes) -> np.ndarray:
    """Small whole numbers: their distances are exact in any order, and many tie."""
    return np.round(noisy_image(sizes) * 500)


def plane(device: Device, image: Array, value: float) -> Array:
    return device.asarray(np.full(image.shape[1:], value))


def _cube_job(device: Device, sizes: Sizes) -> tuple[Array, Array]:
    """The second cube repeats one patch and the third is zero: the solvers take other branches there."""
    image, patch = noisy_image(sizes), sizes.layout.patch
    matches = scattered_positions(image, patch, (sizes.cubes, sizes.layout.members))
    image[:, :patch, -patch:], matches[0, -1] = 0, matches[-1, -1]
    matches[1:2], matches[2:3] = matches[0, 1], image.shape[2] - patch
    return device.asarray(image), device.xp.asarray(matches)


def matching(device: Device, sizes: Sizes) -> Array:
    image = tied_image(sizes)
    references = device.xp.asarray(scattered_positions(image, sizes.layout.patch, (sizes.cubes,)))
    return cubes.match_patches(device, device.asarray(image), sizes.layout, references)


def describe_patches(device: Device, sizes: Sizes) -> Array:
    return turned.describe_patches(device, device.asarray(noisy_image(sizes)[:2]), sizes.layout.patch)


def turned_matching(device: Device, sizes: Sizes) -> Array:
    """On descriptors of small whole numbers, for exact distances and many ties."""
    guide, patch = noisy_image(sizes)[:2], sizes.layout.patch
    shape = (guide.shape[1], turned.term_count(patch, len(guide)), guide.shape[2] + 16)
    descriptors = device.asarray(np.random.default_rng(9).integers(-2, 3, shape))
    references = device.xp.asarray(scattered_positions(guide, patch, (sizes.cubes,)))
    return turned.nearest_turned(device, descriptors, guide.shape, sizes.layout, references)


def with_turns(matches: Array, xp: Any = np) -> Array:
    """The members take the eight turns in rotation."""
    return matches + (xp.arange(matches.shape[1], dtype=np.int32) % 8) * (1 << turned.POSITION_BITS)


def kbr_update(device: Device, sizes: Sizes) -> Array:
    image, matches = _cube_job(device, sizes)
    return image - cubes.kbr_update(device, image, sizes.layout, matches, _PENALTY)


def _turned_job(device: Device, sizes: Sizes) -> tuple[Array, CubeLayout, Array, Array]:
    image, matches = _cube_job(device, sizes)
    mixed = with_turns(matches, device.xp)
    mixed[1:2] = matches[1:2]  # the turns of one patch would have equal eigenvalues, and no one basis
    return image, sizes.layout, mixed, plane(device, image, _NOISE)


def hosvd_shrink(device: Device, sizes: Sizes) -> Array:
    job = _turned_job(device, sizes)
    return job[0] - cubes.hosvd_shrink(device, *job, cubes.Cuts(0.5, 0.5, 0.5, 3.0))


def kbr_shrink(device: Device, sizes: Sizes) -> Array:
    job = _turned_job(device, sizes)
    return job[0] - cubes.kbr_shrink(device, *job, _PENALTY, core_cut=4.0)


def kbr_groups(device: Device, sizes: Sizes) -> Array:
    image, matches = _cube_job(device, sizes)
    return image - kbr_of_groups(device, image, sizes.layout, matches, plane(device, image, 0.8), _PENALTY)


def collaborative_filter(device: Device, sizes: Sizes) -> Array:
    image = device.asarray(noisy_image(sizes))
    guide = device.asarray(tied_image(sizes) / 512)  # a power of two keeps the distances exact
    references = device.xp.asarray(scattered_positions(image, sizes.layout.patch, (sizes.cubes,)))
    stages = CollaborativeFilter(device, sizes.layout, sizes.channels)
    return image - stages.wiener(image, guide, references, plane(device, image, 4 * _NOISE))


def sparse_code(device: Device, sizes: Sizes) -> Array:
    image, patch = device.asarray(noisy_image(sizes)), sizes.layout.patch
    atoms = np.random.default_rng(2).standard_normal((sizes.atoms, sizes.channels, patch, patch))
    dictionary = device.asarray(atoms / np.sqrt((atoms**2).sum(axis=(1, 2, 3), keepdims=True)))
    positions = device.xp.asarray(scattered_positions(image, patch, (6 * sizes.cubes,)))
    cuts = plane(device, image, 3 * _NOISE)
    return image - code_patches(device, image, positions, dictionary, sizes.sparsity, cuts).image


def tv_step(device: Device, sizes: Sizes) -> Array:
    image = denoised = device.asarray(noisy_image(sizes))
    for coupling in (tv.Coupling.NUCLEAR, tv.Coupling.SEPARATE):
        dual = tv.zero_dual(device, image.shape)
        denoised = tv.denoise_tv(device, denoised, _NOISE, dual, coupling=coupling, steps=2)
    return image - denoised


def scanner(kind: type[FanBeam | CurvedFanBeam]) -> tuple[Geometry, Grid]:
    """Both offsets, and sizes that leave a part of a tile, a band and a block."""
    return kind(60.0, 90.0, 0.75, 70, np.arange(7.0, 360, 9), 1.5, -0.5), Grid(31, 37, 0.5)


def project_forward(device: Device, sizes: Sizes) -> Array:
    geometry, grid = scanner(FanBeam)
    image = np.random.default_rng(3).standard_normal((sizes.channels, *grid.shape))
    return BuiltinProjector(device, geometry, grid).forward(device.asarray(image))


def project_back(device: Device, sizes: Sizes) -> Array:
    geometry, grid = scanner(CurvedFanBeam)
    sinogram = np.random.default_rng(4).standard_normal((sizes.channels, geometry.views, geometry.detectors))
    return BuiltinProjector(device, geometry, grid).back(device.asarray(sinogram))
