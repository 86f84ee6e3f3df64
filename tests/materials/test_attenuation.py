import subprocess
import sys

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.materials.attenuation import customary_unit, mass_attenuation


@pytest.mark.parametrize(
    ("names", "nist"),  # Hubbell and Seltzer's cm^2/g at 20, 30 and 40 keV
    [
        (["water", "H2O", " Water "], [0.8096, 0.3756, 0.2683]),
        (["soft tissue", "Soft_Tissue"], [0.8230, 0.3790, 0.2688]),
        (["bone", "cortical-bone"], [4.001, 1.331, 0.6655]),
        (["fat"], [0.5677, 0.3063, 0.2396]),
        (["blood"], [0.8428, 0.3852, 0.2715]),
        (["iodine", "I"], [25.43, 8.561, 22.10]),
        (["Aluminium", "aluminum", "Al"], [3.441, 1.128, 0.5685]),
    ],
)
def test_tables_agree_with_nist(names, nist):
    for name in names:
        np.testing.assert_allclose(mass_attenuation(name, np.array([20.0, 30, 40])), nist, rtol=0.003)


@pytest.mark.parametrize(
    ("name", "hint"),
    [("iodin", "'iodine'"), ("gd", "'Gd'"), ("Xx2", "formula"), ("H0", ""), ("((", ""), ("Fm", "")],
)
def test_unknown_materials_are_refused(name, hint):
    with pytest.raises(nl.InputError, match=f"unknown material.*{hint}"):
        mass_attenuation(name, np.array([30.0]))


def test_energies_in_ev_are_refused():
    with pytest.raises(nl.InputError, match="are they in keV"):
        nl.Basis.from_materials(["water"], [20_000, 30_000])


def test_only_elements_go_in_mg_per_ml():
    assert [customary_unit(name) for name in ("GD", "Gold", "water", "CaCO3")] == 2 * ["mg/ml"] + 2 * ["g/ml"]


def test_the_tube_follows_kramers_law_and_its_filter():
    energies, bare = nl.tube_spectrum(60, aluminium_mm=0).T
    filtered = nl.tube_spectrum(60, aluminium_mm=1)[:, 1]
    assert energies.max() < 60
    assert np.interp(20, energies, bare) / np.interp(40, energies, bare) == pytest.approx(2 / 0.5, rel=1e-3)
    at_20, at_40 = np.interp([20, 40], energies, filtered / bare)
    assert at_20 / at_40 == pytest.approx(np.exp(-0.2699 * (3.441 - 0.5685)), rel=0.005)


def test_reading_the_tables_keeps_the_callers_warning_filters():
    program = """
import warnings
from nlctf_gpu.materials.attenuation import mass_fractions
warnings.filterwarnings("error", "mine")
mass_fractions("water")
warnings.warn("mine")
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.returncode == 1 and run.stderr.endswith("UserWarning: mine\n")
