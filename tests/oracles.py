"""Plain float64 NumPy, written from the paper's equations, for the kernels to agree with.

A cube is (pixel, channel, member), the paper's order of modes.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dctn

TURN = 2**28  # a match is its position plus this times its turn


def turned(patches, turn):
    """Bit 0 mirrors the columns and bit 1 the rows. After that, bit 2 transposes."""
    mirrored = np.flip(patches, [axis for bit, axis in ((1, -1), (2, -2)) if turn & bit])
    return mirrored.swapaxes(-1, -2) if turn & 4 else mirrored


def patch_distances(image, reference, patch, window, describe=lambda patches: patches, turn=0):
    """The flat positions in the window of `reference`, and each one's squared distance from it."""
    patches = sliding_window_view(image.astype(np.float64), (patch, patch), axis=(1, 2))
    row, column = divmod(int(reference), image.shape[2])
    spans = []
    for centre, places in ((row, patches.shape[1]), (column, patches.shape[2])):
        first = int(np.clip(centre - window // 2, 0, max(places - window, 0)))
        spans.append(np.arange(first, min(first + window, places)))
    tops, lefts = np.meshgrid(*spans, indexing="ij")
    differences = describe(turned(patches[:, tops, lefts], turn) - patches[:, row, column][:, None, None])
    return (tops * image.shape[2] + lefts).ravel(), (differences**2).sum(axis=(0, 3, 4)).ravel()


def low_cosines(patches):
    """The orthonormal DCT of each, up to a total order of 4 in the first channel and of 0 in the others."""
    orders = np.indices(patches.shape[-2:]).sum(axis=0)
    highest = np.where(np.arange(len(patches)) == 0, 4, 0).reshape(-1, *[1] * (patches.ndim - 1))
    return dctn(patches, axes=(-2, -1), norm="ortho") * (orders <= highest)


def match_patches(image, references, patch, members, window):
    matches = []
    for reference in references:
        positions, distances = patch_distances(image, reference, patch, window)
        matches.append(positions[np.lexsort((positions, distances, positions != reference))][:members])
    return np.array(matches, np.int32)


def average_of_cubes(image, matches, patch, update):
    """Eq. 8 and its inverse. `update(cube, positions)` gives a cube's estimate and its weights."""
    channels, _, columns = image.shape
    flat = image.astype(np.float64).reshape(channels, -1)
    square = np.arange(patch)[:, None] * columns + np.arange(patch)
    sums, weights = np.zeros_like(flat), np.zeros(flat.shape[1])
    for turns, positions in zip(*divmod(matches, TURN), strict=True):
        pixels = np.stack([turned(square, turn).ravel() for turn in turns], axis=1) + positions
        estimate, weight = update(flat[:, pixels].transpose(1, 0, 2), positions)
        np.add.at(sums, (slice(None), pixels), weight * estimate.transpose(1, 0, 2))
        np.add.at(weights, pixels, weight)
    return np.where(weights > 0, sums / np.maximum(weights, 1e-300), flat).reshape(image.shape)


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1)


def fold(matrix, mode, shape):
    return np.moveaxis(matrix.reshape(len(matrix), *np.delete(shape, mode)), 0, mode)


def mode_products(tensor, matrices):
    for mode, matrix in enumerate(matrices):
        if matrix is not None:
            tensor = fold(matrix @ unfold(tensor, mode), mode, tensor.shape)
    return tensor


def threshold(x, strength, epsilon):
    """Eq. 23, where `strength` is c1 * gamma."""
    c2 = np.abs(x) - epsilon
    c3 = np.sqrt(np.maximum((np.abs(x) + epsilon) ** 2 - 4 * strength, 0))
    kept = np.abs(x) > 2 * np.sqrt(strength) - epsilon
    return np.where(kept, np.sign(x) * np.maximum(c2 + c3, 0) / 2, 0.0)


def kbr_update(cube, alpha, delta, theta, epsilon, sweeps, anchor=0.01):
    return kbr_and_core(cube, alpha, delta, theta, epsilon, sweeps, anchor)[0]


def kbr_and_core(cube, alpha, delta, theta, epsilon, sweeps, anchor=0.01):
    """Eqs. 20 to 31 from the HOSVD. `anchor` picks one maximiser of Eq. 25 where there are many."""
    c1, gamma = -1 / np.log(epsilon), 1 / (delta + 3 * theta)

    def f_star(tensor, mode):
        return c1 * np.log(np.linalg.svd(unfold(tensor, mode), compute_uv=False) / epsilon + 1).sum()

    q = [np.linalg.svd(x, full_matrices=len(x) > x.shape[1])[0] for x in (unfold(cube, n) for n in range(3))]
    m, z = [cube] * 3, [np.zeros_like(cube)] * 3
    for _ in range(sweeps):
        b = gamma * (delta * cube + theta * sum(m[n] - z[n] for n in range(3)))
        core = threshold(mode_products(b, [factor.T for factor in q]), c1 * gamma, epsilon)
        for n in range(3):
            others = mode_products(core, [None if e == n else q[e] for e in range(3)])
            g, _, vt = np.linalg.svd(unfold(b, n) @ unfold(others, n).T + anchor * c1 * gamma * q[n])
            q[n] = g @ vt
        t = mode_products(core, q)
        for n in range(3):
            weight = alpha / theta * np.prod([f_star(m[e], e) for e in range(3) if e != n])
            u, s, vt = np.linalg.svd(unfold(t + z[n], n), full_matrices=False)
            m[n] = fold(u * threshold(s, c1 * weight, epsilon) @ vt, n, cube.shape)
            z[n] = z[n] - (m[n] - t)
    return t, core


def taper_of(cube):
    patch = round(len(cube) ** 0.5)
    arch = 1 - ((2 * np.arange(patch) + 1) / patch - 1) ** 2
    return np.outer(arch, arch).reshape(-1, 1)


def kbr_shrink(cube, cut, penalty):
    """The full update about the means, at the scale where Eq. 23 cuts the core at `cut`, and its weights."""
    gamma, means = 1 / (penalty.delta + 3 * penalty.theta), cube.mean(axis=(0, 2), keepdims=True)
    scale = (2 * np.sqrt(-gamma / np.log(penalty.epsilon)) - penalty.epsilon) / cut
    estimate, core = kbr_and_core((cube - means) * scale, **vars(penalty))
    return estimate / scale + means, taper_of(cube) / np.sqrt(1 + np.count_nonzero(core))


def hosvd_shrink(cube, sigma, cuts):
    """The default's update, and its weights: a sequentially truncated HOSVD, shrunk by Eq. 23."""
    taper, means = taper_of(cube), cube.mean(axis=(0, 2), keepdims=True)
    core, factors, gains = cube - means, [None] * 3, [None] * 3
    for mode, cut in ((1, cuts.channel), (0, cuts.pixel), (2, cuts.member)):
        cut *= sigma * np.sqrt(unfold(cube if mode == 1 else cube[:, :1], mode).shape).sum()
        u, s, _ = np.linalg.svd(unfold(core, mode), full_matrices=False)
        if s[0] <= cut:
            return np.zeros_like(cube) + means, taper
        factors[mode], kept = u[:, : (s > cut).sum()], s[s > cut]
        gains[mode] = np.diag(threshold(kept, cut**2 / 4, 0) / kept)
        core = fold(factors[mode].T @ unfold(core, mode), mode, core.shape)
    core = threshold(mode_products(core, gains), (cuts.core * sigma) ** 2 / 4, 0)
    return mode_products(core, factors) + means, taper / np.sqrt(1 + np.count_nonzero(core))
