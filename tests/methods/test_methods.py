"""What every method must do, and the images of the first six."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import minimize

import nlctf_gpu as nl
from nlctf_gpu.methods import METHODS
from tests import oracles
from tests.discs import disc_image, disc_sinogram, fan, noisy

GEOMETRY = fan(48, np.arange(0, 360, 6.0))
SCAN = nl.Scan(noisy(disc_sinogram(GEOMETRY), 1e3), GEOMETRY)
PIXEL_MM = GEOMETRY.field_of_view_mm / 48
TRUTH = (
    disc_image(192, PIXEL_MM / 4).reshape(48, 4, 48, 4).mean(axis=(1, 3)) * 0.8 ** np.arange(3)[:, None, None]
)


def error(method, **settings):
    return nl.rmse(nl.reconstruct(SCAN, method, device="cpu", **settings).volume, TRUTH).mean()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_one_thread_and_two_give_the_same_bits_and_the_record_repeats_them(method, monkeypatch):
    monkeypatch.setenv("NLCTF_THREADS", "1")
    first = nl.reconstruct(SCAN, method, size=26, iterations=2, strength=1.2, device="cpu")
    monkeypatch.setenv("NLCTF_THREADS", "2")
    again = nl.reconstruct(SCAN, device="cpu", **first.parameters)
    assert first.volume.dtype == np.float32 and first.volume.shape == (3, 26, 26)
    np.testing.assert_array_equal(first.volume, again.volume)


@pytest.mark.parametrize("method", METHODS)
def test_options_are_frozen_and_exported(method):
    options = METHODS[method].options_type()
    assert getattr(nl, type(options).__name__) is type(options)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(options, dataclasses.fields(options)[0].name, 1)


@pytest.mark.parametrize(
    ("method", "iterations"), [("tv", None), ("tnv", None), ("nlctf", None), ("nlctf-paper", 8)]
)
def test_regularised_methods_beat_fbp(method, iterations):
    assert error(method, iterations=iterations) < 0.65 * error("fbp")


@pytest.mark.parametrize("method", ["tv", "tnv", "nlctf", "nlctf-paper"])
def test_strength_smooths(method):
    weak, strong = (nl.reconstruct(SCAN, method, iterations=3, strength=s).volume for s in (0.3, 3))
    assert np.abs(np.diff(strong)).sum() < 0.9 * np.abs(np.diff(weak)).sum()


def system_matrix(geometry, size):
    pixels = np.eye(size * size).reshape(-1, size, size)
    return nl.project(pixels, geometry, device="cpu").reshape(size * size, -1).T.astype(np.float64)


def test_sart_follows_its_equation():
    geometry, size = fan(20, np.arange(0, 360, 9.0)), 20
    sinogram = disc_sinogram(geometry, channels=1)
    h = system_matrix(geometry, size)
    expected = np.zeros(size * size)
    for _ in range(3):
        expected += 0.8 * h.T @ ((sinogram.ravel() - h @ expected) / h.sum(axis=1)) / h.sum(axis=0)
    options = nl.SartOptions(subsets=1, relaxation=0.8, non_negative=False)
    ours = nl.reconstruct(nl.Scan(sinogram, geometry), "sart", iterations=3, options=options).volume
    assert np.linalg.norm(ours.ravel() - expected) < 0.02 * np.linalg.norm(expected)


def test_tv_reaches_the_minimum_that_lbfgs_finds():
    geometry, size, photons = fan(16, np.arange(0, 360, 12.0)), 16, 300
    sinogram = noisy(disc_sinogram(geometry, channels=1), photons)
    result = nl.reconstruct(nl.Scan(sinogram, geometry, photons=photons), "tv", iterations=60)
    neighbours = np.pad(sinogram[0], ((0, 0), (1, 1)), "reflect")
    weights = photons * np.exp(-np.maximum(neighbours[:, 2:] + neighbours[:, :-2], 0) / 2).ravel()
    h, weight = system_matrix(geometry, size), nl.TvOptions().weight / result.estimates["image_noise"][0]

    def objective(x):
        image, residual = x.reshape(size, size), h @ x - sinogram.ravel()
        down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
        length = np.sqrt(down**2 + across**2 + 1e-7)
        pull = np.diff(down / length, axis=0, prepend=0) + np.diff(across / length, axis=1, prepend=0)
        return weights @ residual**2 / 2 + weight * length.sum(), h.T @ (
            weights * residual
        ) - weight * pull.ravel()

    best = minimize(objective, np.zeros(size * size), jac=True, bounds=[(0, None)] * size**2).x
    assert np.linalg.norm(result.volume.ravel() - best) < 0.04 * np.linalg.norm(best)


@pytest.mark.slow
def test_nlctf_paper_follows_algorithm_one():
    options = nl.NlctfPaperOptions(patch=3, matches=6, window=9, stride=2)
    result = nl.reconstruct(SCAN, "nlctf-paper", size=13, iterations=2, options=options)
    scales = np.reshape(result.estimates["normalisation_cm"], (3, 1, 1))
    first, second = (nl.reconstruct(SCAN, "sart", size=13, iterations=n).volume for n in (1, 2))
    references = (np.arange(0, 11, 2)[:, None] * 13 + np.arange(0, 11, 2)).ravel()
    matches = oracles.match_patches(first * scales, references, 3, 7, 9)

    def update(cube, _):
        return oracles.kbr_update(cube, alpha=10, delta=20_000, theta=250, epsilon=1e-3, sweeps=2), 1.0

    clean = oracles.average_of_cubes(first * scales, matches, 3, update) / scales
    prior_step = -0.5 * (first - clean + (first - clean))
    assert np.linalg.norm(result.volume - second - prior_step) < 0.02 * np.linalg.norm(prior_step)


@pytest.mark.filterwarnings("error")
def test_nlctf_paper_warns_of_a_mu_at_which_it_oscillates():
    def last_step(mu):
        volumes = []
        options = nl.NlctfPaperOptions(patch=3, matches=6, window=9, stride=2, mu=mu)
        nl.reconstruct(
            SCAN, "nlctf-paper", size=20, iterations=25, options=options,
            callback=lambda step: volumes.append(np.array(step.volume)),
        )  # fmt: skip
        return np.linalg.norm(volumes[-1] - volumes[-2])

    settled = last_step(0.6)
    with pytest.warns(nl.InputWarning, match="mu is 0.8: above 2/3"):
        assert last_step(0.8) > 5 * settled
