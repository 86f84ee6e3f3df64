"""A small job on noisy data for each kernel, to be run on two devices and compared.

A denoiser returns what it took from the image: an error would hide in the image itself.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..datatypes.geometry import CurvedFanBeam, FanBeam, Geometry, Grid
from ..devices.base import Device
from ..methods.cube_options import cube_layout
from ..methods.nlctf import VOLUME_CUBES, NlctfOptions
from ..priors import cubes, turned
from ..priors.collaborative import CollaborativeFilter
from ..priors.cubes import CubeLayout, KbrPenalty
from ..priors.dictionary import code_patches
from ..priors.groups import kbr_of_groups
from ..projection.builtin import BuiltinProjector
from ..support.arrays import Array, to_numpy

# A quarter of the cut of the paper's penalty. More noise, or a far stronger signal, would leave factors
# and cuts to the last bits of float32, and two sound devices would differ.
_NOISE = 1e-3
_PENALTY = KbrPenalty(alpha=0.01, delta=2e4, theta=250.0, epsilon=1e-3, sweeps=2)
_TINY_DEEP = CubeLayout(patch=3, members=8, window=8, stride=4, depth=3)


@dataclass(frozen=True)
class Sizes:
    """What is fixed when the kernels are compiled, and the number of cubes in a job."""

    layout: CubeLayout
    channels: int
    atoms: int
    sparsity: int
    cubes: int
    deep: CubeLayout = _TINY_DEEP  # for a volume


TINY = Sizes(CubeLayout(patch=3, members=8, window=8, stride=4), channels=3, atoms=32, sparsity=4, cubes=3)
PAPER = Sizes(CubeLayout(patch=6, members=51, window=80, stride=5), 8, atoms=512, sparsity=16, cubes=200)
DEFAULT = replace(PAPER, layout=cube_layout(NlctfOptions(), Grid(512, 512, 1.0)), deep=VOLUME_CUBES)


def noisy_image(sizes: Sizes) -> np.ndarray:
    """Waves with a spectrum each, and noise. It is wider than the window, and not square."""
    random, side = np.random.default_rng(0), sizes.layout.window + sizes.layout.patch + 3
    y, x = np.mgrid[:side, : side + 5]
    waves = np.stack([np.ones(y.shape), np.sin(0.9 * x + 0.2 * y), np.cos(0.7 * y)])
    clean = np.tensordot(random.uniform(0.001, 0.003, (sizes.channels, len(waves))), waves, 1)
    return (clean + _NOISE * random.standard_normal(clean.shape)).astype(np.float32)


def noisy_volume(sizes: Sizes) -> np.ndarray:
    """The same, drifting sideways through one slice more than a patch holds."""
    image = noisy_image(replace(sizes, layout=sizes.deep))
    return np.stack([np.roll(image, shift, axis=2) for shift in range(sizes.deep.depth + 1)], axis=1)


def joined(arrays: Iterable[Array]) -> np.ndarray:
    """The results of a job's parts as one."""
    return np.concatenate([to_numpy(array).ravel() for array in arrays])


def scattered_positions(image: Array, patch: int, shape: tuple[int, ...]) -> np.ndarray:
    """Random top left pixels. The first and the last lie in opposite corners."""
    random, (_, rows, columns) = np.random.default_rng(1), image.shape
    positions = random.integers(rows - patch + 1, size=shape) * columns
    positions += random.integers(columns - patch + 1, size=shape)
    positions.flat[0], positions.flat[-1] = 0, (rows - patch) * columns + columns - patch
    return positions.astype(np.int32)


def scattered_in_volume(volume: Array, patch: int, shape: tuple[int, ...]) -> np.ndarray:
    """The same in `noisy_volume`, where all but the first cube start in its second slice."""
    positions = scattered_positions(volume[:, 0], patch, shape)
    positions[1:] += volume.shape[2] * volume.shape[3]
    return positions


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


def describe_patches(device: Device, sizes: Sizes) -> np.ndarray:
    guides = (noisy_image(sizes)[:2], sizes.layout), (noisy_volume(sizes)[:2], sizes.deep)
    described = [turned.describe_patches(device, device.asarray(guide), layout) for guide, layout in guides]
    return joined(part for each in described for part in each)


def turned_matching(device: Device, sizes: Sizes) -> np.ndarray:
    """On descriptions of small whole numbers, for exact distances and many ties."""
    random, matches = np.random.default_rng(9), []
    for guide, layout, scatter in (
        (noisy_image(sizes)[:2], sizes.layout, scattered_positions),
        (noisy_volume(sizes)[:2], sizes.deep, scattered_in_volume),
    ):
        rows, columns = guide[0].size // guide.shape[-1], guide.shape[-1]
        shapes = (
            (rows, columns, turned.term_count(layout, len(guide))),
            (
                -(-columns // turned.SKETCH_BLOCK),
                rows,
                turned.feature_count(layout, len(guide)),
                turned.SKETCH_BLOCK,
            ),
        )
        described = turned.Descriptions(*(device.asarray(random.integers(-2, 3, each)) for each in shapes))
        references = device.xp.asarray(scatter(guide, layout.patch, (sizes.cubes,)))
        matches.append(turned.nearest_turned(device, described, guide.shape, layout, references))
    return joined(matches)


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


def hosvd_shrink(device: Device, sizes: Sizes) -> np.ndarray:
    volume = device.asarray(noisy_volume(sizes))
    matches = with_turns(scattered_in_volume(volume, sizes.deep.patch, (sizes.cubes, sizes.deep.members)))
    deep = volume, sizes.deep, device.xp.asarray(matches), plane(device, volume, _NOISE)
    cuts = cubes.Cuts(0.5, 0.5, 0.5, 3.0, later=1.5)
    return joined(
        job[0] - cubes.hosvd_shrink(device, *job, cuts) for job in (_turned_job(device, sizes), deep)
    )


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


def scanner(kind: type[FanBeam | CurvedFanBeam]) -> tuple[Geometry, Grid]:
    """Both offsets, a grid off the axis, and sizes that leave a part of a tile, a band and a block."""
    grid = Grid(31, 37, 0.5, centre_mm=(0.2, -0.15))
    return kind(60.0, 90.0, 0.75, 70, np.arange(7.0, 360, 9), 1.5, -0.5), grid


def project_forward(device: Device, sizes: Sizes) -> Array:
    geometry, grid = scanner(FanBeam)
    image = np.random.default_rng(3).standard_normal((sizes.channels, *grid.shape))
    return BuiltinProjector(device, geometry, grid).forward(device.asarray(image))


def project_back(device: Device, sizes: Sizes) -> Array:
    geometry, grid = scanner(CurvedFanBeam)
    sinogram = np.random.default_rng(4).standard_normal((sizes.channels, geometry.views, geometry.detectors))
    return BuiltinProjector(device, geometry, grid).back(device.asarray(sinogram))
