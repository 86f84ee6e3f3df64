"""K-CPD: learning a dictionary whose atoms are products of a spectrum, a column and a row."""

from typing import Any

import numpy as np

from ..devices.base import Device
from ..support.arrays import Array
from .dictionary import ATOM_BLOCK, code_patches

_ROUNDS = 12
_PATCHES_AN_ATOM = 12
_BUSY_SHARE = 0.2  # flat patches would teach only noise
_ALS_STEPS = 4
_SEED = 0


def learn_dictionary(
    device: Device,
    image: Array,
    patch: int,
    size: int,
    sparsity: int,
    cuts: Array,
) -> Array:
    """`size` atoms for the patches of `image`. `sparsity` and `cuts` are those of `code_patches`."""
    xp = device.xp
    positions = _busy_positions(xp, image, patch, size * _PATCHES_AN_ATOM)
    patches = centred_patches(xp, image, positions, patch)
    dictionary = nearest_rank_one(xp, patches[xp.arange(size) % len(patches)])
    for _ in range(_ROUNDS):
        coding = code_patches(device, image, positions, dictionary, sparsity, cuts)
        codes = xp.zeros((len(patches), size + 1), np.float32)
        codes[xp.arange(len(patches))[:, None], coding.chosen] = coding.amounts
        dictionary = refit_atoms(xp, dictionary, patches, codes[:, :size])
    return dictionary


def refit_atoms(xp: Any, dictionary: Array, patches: Array, codes: Array) -> Array:
    """Each atom becomes the rank-one tensor that best explains what the others leave of its patches.

    `codes` is (patch, atom). Atoms take turns a block at a time, and unused ones stay as they are.
    """
    shape, size = dictionary.shape, len(dictionary)
    overlaps, demands = codes.T @ codes, codes.T @ patches.reshape(len(patches), -1)
    usage = xp.maximum(overlaps.diagonal(), 1e-20)[:, None]
    atoms = dictionary.reshape(size, -1).copy()
    for first in range(0, size, ATOM_BLOCK):
        block = slice(first, first + ATOM_BLOCK)
        wanted = atoms[block] + (demands[block] - overlaps[block] @ atoms) / usage[block]
        fitted = nearest_rank_one(xp, wanted.reshape(-1, *shape[1:]))
        atoms[block] = fitted.reshape(len(fitted), -1)
    return atoms.reshape(shape)


def nearest_rank_one(xp: Any, tensors: Array, steps: int = _ALS_STEPS) -> Array:
    """The CP decomposition of rank one of each tensor, at unit norm, by alternating least squares.

    It starts from the fibres through the largest entry. A zero tensor stays zero.
    """
    count, _, rows, columns = tensors.shape
    each, peak = xp.arange(count), abs(tensors).reshape(count, -1).argmax(axis=1)
    channel, row, column = peak // (rows * columns), peak // columns % rows, peak % columns
    spectrum, across = _unit(xp, tensors[each, :, row, column]), _unit(xp, tensors[each, channel, row])
    for _ in range(steps):
        plane = xp.einsum("kcyx,kc->kyx", tensors, spectrum)
        down = _unit(xp, xp.einsum("kyx,kx->ky", plane, across))
        across = _unit(xp, xp.einsum("kyx,ky->kx", plane, down))
        plane = down[:, :, None] * across[:, None, :]
        spectrum = _unit(xp, xp.einsum("kcyx,kyx->kc", tensors, plane))
    return spectrum[:, :, None, None] * plane[:, None]


def _unit(xp: Any, vectors: Array) -> Array:
    return vectors / xp.sqrt((vectors * vectors).sum(axis=1, keepdims=True) + 1e-30)


def centred_patches(xp: Any, image: Array, positions: Array, patch: int) -> Array:
    """(patch, channel, row, column), with each channel's mean removed."""
    channels, rows, columns = image.shape
    steps = xp.arange(patch)
    offsets = xp.arange(channels)[:, None, None] * (rows * columns) + steps[:, None] * columns + steps
    patches = image.ravel()[positions[:, None, None, None] + offsets]
    return patches - patches.mean(axis=(2, 3), keepdims=True)


def _busy_positions(xp: Any, image: Array, patch: int, count: int) -> Array:
    """Up to `count` positions, drawn from the patches that vary the most."""
    means = _box_sums(image, patch) / patch**2
    variation = (_box_sums(image * image, patch) / patch**2 - means * means).sum(axis=0)
    busy = min(max(round(_BUSY_SHARE * variation.size), count), variation.size)
    ranks = xp.asarray(np.random.default_rng(_SEED).permutation(busy)[:count])
    drawn = xp.argsort(-variation.ravel(), kind="stable")[ranks]
    return (drawn + drawn // variation.shape[1] * (patch - 1)).astype(np.int32)


def _box_sums(image: Array, side: int) -> Array:
    rows, columns = (extent - side + 1 for extent in image.shape[1:])
    down: Array = sum(image[:, shift : shift + rows] for shift in range(side))
    return sum(down[:, :, shift : shift + columns] for shift in range(side))
