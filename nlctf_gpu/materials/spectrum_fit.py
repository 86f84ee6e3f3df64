"""Each channel's effective spectrum, from rays whose paths through the materials are known."""

from dataclasses import dataclass

import numpy as np

from .model import ForwardModel

_STEP = 0.02  # between energies, as a share of them
_LOWEST_KEV, _HIGHEST_KEV = 7.0, 160.0
_USUAL_WIDTH = 0.07  # of a spectrum's features, as a share of their energy
_MOST_RAYS = 200_000
_BLOCK_RAYS = 4000
_RANK_TOLERANCE = 1e-7
_ROUNDS = 3
_CLEARLY_WORSE = 1.05
_STRAY = 4.0  # sigmas


@dataclass(frozen=True)
class KnownRays:
    """`paths` is (material, ray), and `passed` the (channel, ray) share of the counts through air.

    `flat` is each channel's count through air, whose noise grows by the power `growth` of what passes.
    `doubt` is each ray's error in its line integrals, where the phantom's edges make its path uncertain.
    """

    paths: np.ndarray
    passed: np.ndarray
    valid: np.ndarray
    flat: np.ndarray
    growth: float
    doubt: np.ndarray


def candidate_energies(bins_kev: np.ndarray | None) -> np.ndarray:
    """A channel counts photons from a little below its threshold up to the tube's unknown voltage."""
    lowest = _LOWEST_KEV if bins_kev is None else max(0.6 * bins_kev.min(), 1.0)
    highest = _HIGHEST_KEV if bins_kev is None else float(np.clip(1.05 * bins_kev.max(), _HIGHEST_KEV, 790))
    return np.exp(np.arange(np.log(min(lowest, highest / 4)), np.log(highest), _STEP))


def fit_spectra(
    table: np.ndarray, rays: KnownRays, likely: int, bins_kev: np.ndarray | None = None
) -> tuple[ForwardModel, np.ndarray]:
    """The model, and each channel's RMS residual in units of its noise. `table` is (energy, material).

    Transmission is linear in the spectrum, so this is non-negative least squares. Many spectra fit alike, and
    a light penalty on their curvature picks a smooth one, which carries over to other objects. Only the first
    `likely` energies are used, unless the others fit clearly better.
    """
    picked = np.random.default_rng(0).permutation(rays.paths.shape[1])[:_MOST_RAYS]
    blocks = np.array_split(picked, len(picked) // _BLOCK_RAYS + 1)

    def through(block: np.ndarray) -> np.ndarray:
        return np.exp(-(rays.paths[:, block].T @ table.T).clip(-5, 200))

    # The rays tell only a few dozen sums over the energies apart.
    _, strengths, shapes = np.linalg.svd(through(blocks[0]), full_matrices=False)
    shapes = shapes[strengths > _RANK_TOLERANCE * strengths[0]]
    design, triangle = np.linalg.qr(np.concatenate([through(block) @ shapes.T for block in blocks]))
    to_design = triangle @ shapes

    widths = np.full(len(rays.passed), _USUAL_WIDTH)
    if bins_kev is not None:
        widths = (np.log(bins_kev[:, 1] / bins_kev[:, 0]) / 2).clip(_STEP / 2, _USUAL_WIDTH)
    doubt = rays.doubt[picked]
    channels = list(zip(rays.passed, rays.valid, rays.flat, widths / _STEP, strict=True))

    def fitted(energies: int) -> tuple[np.ndarray, np.ndarray]:
        fits = [
            _fit_channel(
                design,
                to_design[:, :energies],
                passed[picked],
                valid[picked],
                flat,
                rays.growth,
                doubt,
                width,
            )
            for passed, valid, flat, width in channels
        ]
        spectra, misfits = (np.array(column) for column in zip(*fits, strict=True))
        return np.pad(spectra, ((0, 0), (0, len(table) - energies))), misfits

    # Hard photons that are not there could hide an error in the phantom, and would spoil denser objects.
    spectra, misfits = fitted(len(table))
    if likely < len(table):
        narrow = fitted(likely)
        if np.linalg.norm(narrow[1]) < _CLEARLY_WORSE * np.linalg.norm(misfits):
            spectra, misfits = narrow
    # The sum was left free, so that a drift of the flux since the flat field does not bend the spectrum.
    return ForwardModel(spectra / spectra.sum(axis=1, keepdims=True), table), misfits


def _fit_channel(
    design: np.ndarray,
    to_design: np.ndarray,
    passed: np.ndarray,
    valid: np.ndarray,
    flat: float,
    growth: float,
    doubt: np.ndarray,
    width: float,
) -> tuple[np.ndarray, float]:
    """Reweighted in rounds: by the fitted counts, and against stray rays. `width` is in energy steps."""
    from scipy.optimize import nnls

    energies = to_design.shape[1]
    if not valid.any():
        return np.ones(energies), 0.0
    # Second differences, with zeros beyond both ends, over those of a bump of this width.
    curvature = np.diff(np.eye(energies + 4)[:, 2:-2], 2, axis=0) * 2.5 * width**3
    penalty = np.vstack([curvature, np.full(energies, 10.0)])  # without rays through air, the sum is near 1
    aims = np.append(np.zeros(len(curvature)), 10.0)

    expected, trust, excess = passed.clip(1 / flat, 2), valid.astype(float), 1.0
    for _ in range(_ROUNDS):
        noise = expected ** (2 - growth) / flat
        variance = noise + (doubt * expected) ** 2
        weighted = design.T * (trust / variance / excess**2)
        values, vectors = np.linalg.eigh(weighted @ design)
        roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
        matrix = np.vstack([(vectors * roots).T @ to_design, penalty])
        right = np.concatenate([vectors.T @ (weighted @ passed) / roots, aims])
        spectrum = nnls(matrix, right, maxiter=50 * energies)[0]
        expected = np.maximum(design @ (to_design @ spectrum), 0.1 / flat)
        scores = (passed - expected) / np.sqrt(expected ** (2 - growth) / flat + (doubt * expected) ** 2)
        excess = max(1.4826 * np.median(np.abs(scores[valid])), 1.0)
        trust = valid / np.maximum(np.abs(scores) / (_STRAY * excess), 1) ** 2
    telling = trust * noise / variance * np.maximum(-np.log(expected), 1e-6)
    return (spectrum if spectrum.any() else np.ones(energies)), float(
        np.average(scores**2, weights=telling)
    ) ** 0.5
