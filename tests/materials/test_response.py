import sys

import numpy as np
import pytest
import xraydb

import nlctf_gpu as nl
from nlctf_gpu.materials.response import detector_response, integrating_response

EDGES = [1e-6, 8.5, 9.5, 28.5, 99.5, 100.5]


def pulse_heights(sensor, kev, **settings):
    return detector_response(sensor, EDGES, [[kev, 1]], **settings)[:, 0]


def test_cdte_agrees_with_photons_followed_one_by_one():
    random, photons, kev = np.random.default_rng(0), 400_000, 70.0
    parts = [xraydb.atomic_mass(name) * xraydb.mu_elam(name, kev * 1e3, "photo") for name in ("Cd", "Te")]
    line = np.where(random.random(photons) < parts[0] / sum(parts), 23.17, 27.47)
    escapes = random.random(photons) < 0.2
    deposits = np.concatenate([kev - line * escapes, line[escapes & (random.random(photons) < 0.5)]])
    split = np.where(random.random(len(deposits)) < 0.4, random.random(len(deposits)), 1.0)
    pulses = np.concatenate([deposits * split, (deposits * (1 - split))[split < 1]])
    bins = [20, 30, 40, 50, 65, 90]
    counted = np.histogram(pulses + random.normal(0, 6 / 2.355, len(pulses)), bins)[0] / photons
    response = detector_response("cdte", bins, [[kev, 1]], resolution_kev=6, escape=0.2, sharing=0.4)[:, 0]
    np.testing.assert_allclose(response / response.sum(), counted / counted.sum(), rtol=0.02)


def test_no_fluorescence_escapes_below_the_edges():
    heights = pulse_heights("CZT", 9.0, resolution_kev=0, sharing=0, escape=1)
    assert heights[1] == pytest.approx(1, abs=0.002)


def test_thin_silicon_lets_hard_photons_through_and_scatters_them():
    heights = pulse_heights("Si", 100.0, resolution_kev=0, sharing=0)
    absorbed = xraydb.mu_elam("Si", 1e5, "photo") * 2.33 * 0.05
    assert heights[4] == pytest.approx(absorbed, rel=0.02)
    assert heights[:3].sum() > 4 * heights[4] and heights[3] < 1e-12  # the Compton edge is at 28 keV


def test_an_integrating_detector_weights_each_tube_by_energy():
    spectrum, response = integrating_response([[[40, 2], [60, 2]], [[60, 1], [120, 3]]], thickness_mm=500)
    assert spectrum[:, 0].tolist() == [40, 60, 120]
    np.testing.assert_allclose(response * spectrum[:, 1] * 2, [[20, 30, 0], [0, 15, 90]])


def test_filters_follow_beers_law():
    bare, filtered = nl.tube_spectrum(80), nl.tube_spectrum(80, filters_mm={"copper": 0.2})
    ratio = (filtered[:, 1] / bare[:, 1].clip(1e-300))[100:]
    passed = np.exp(-0.02 * 8.96 * xraydb.mu_elam("Cu", 1e3 * bare[100:, 0]))
    np.testing.assert_allclose(ratio / ratio[-1], passed / passed[-1], rtol=0.01)


@pytest.mark.slow
def test_a_tungsten_anode_has_its_k_lines():
    pytest.importorskip("spekpy")
    energies, photons = nl.tube_spectrum(100, anode="W").T
    assert energies[photons.argmax()] == pytest.approx(59.3, abs=0.3)
    with pytest.raises(nl.InputError, match="no spectrum for a 'Fe' anode"):
        nl.tube_spectrum(100, anode="Fe")


def test_without_spekpy_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "spekpy", None)
    with pytest.raises(nl.InputError, match=r"nlctf-gpu\[spectra\]"):
        nl.tube_spectrum(100, anode="W")


@pytest.mark.parametrize(
    ("sensor", "settings", "message"),
    [
        ("GaAs", {}, "unknown sensor"),
        ("Si", {"sharing": 30}, "from 0 to 1"),
        ("Si", {"thickness_mm": 0}, "positive"),
    ],
)
def test_bad_settings_are_refused(sensor, settings, message):
    with pytest.raises(nl.InputError, match=message):
        pulse_heights(sensor, 50, **settings)
