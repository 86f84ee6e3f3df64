"""Scans with a photon or two in a ray: nothing is masked, and images read true or say that they do not."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu import raw
from nlctf_gpu.inspection.few_counts import logarithms_bias
from nlctf_gpu.inspection.noise import NoiseModel
from tests.discs import disc_image, disc_sinogram, fan

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
GEOMETRY = fan(64, np.arange(360.0))
EXACT = disc_sinogram(GEOMETRY, [(0, 0, 11, 0.45)], 1)


def counts(flat, seed=0):
    return np.random.default_rng(seed).poisson(flat * np.exp(-EXACT))


def imported(readings, flat, folder):
    np.save(folder / "counts.npy", readings)
    lengths = {"source_to_origin_mm": 60, "source_to_detector_mm": 120, "detector_pitch_mm": 60 / 64}
    return nl.import_scan(
        folder / "counts.npy", axes="channel,view,detector", flat=flat, angles=GEOMETRY.angles_deg, **lengths
    )


def middle(result):
    return result.volume[0, disc_image(64, result.pixel_mm, [(0, 0, 8, 1)]) > 0].mean()


@pytest.mark.parametrize(
    ("flat", "gain"), [(0.1, 1), (0.5, 1), (1, 1), (2, 1), (2, 0.5), (2, 100), (3, 0.93)]
)
def test_ordinary_counts_are_not_masked(flat, gain, tmp_path):
    assert imported(counts(flat) * gain, flat * gain, tmp_path).valid is None


@pytest.mark.parametrize(("readings", "flat"), [(counts(1), 1), (counts(1e4) / 1e4, 1), (counts(1e4), 1e4)])
def test_a_direct_hit_still_is(readings, flat, tmp_path):
    readings = readings.copy()
    readings[0, 17, 5] = 30 * flat
    assert np.argwhere(~imported(readings, flat, tmp_path).valid).tolist() == [[0, 17, 5]]


def test_a_whole_gain_changes_nothing():
    np.testing.assert_allclose(
        raw.line_integrals(counts(2) * 100, 200), raw.line_integrals(counts(2), 2), atol=1e-6
    )


@given(st.floats(1, 4), st.floats(0, 1), st.integers(0, 9))
def test_the_bias_is_found_under_any_flat(photons, bowtie, seed):
    flat = photons * np.exp(bowtie * np.cos(np.linspace(-1.5, 1.5, 64)))
    sinogram = raw.line_integrals(counts(flat, seed), flat)
    bias = logarithms_bias(sinogram, NoiseModel(np.array([photons**-0.5]), 1.0))
    assert abs((sinogram + (bias.values if bias else 0) - EXACT)[..., 16:48].mean()) < 0.05


@pytest.mark.parametrize("flat", [1, 2])
def test_the_image_reads_true_or_says_that_it_is_low(flat, tmp_path):
    scan = imported(counts(flat), flat, tmp_path)
    result = nl.reconstruct(scan, iterations=8)
    assert middle(result) == pytest.approx(0.45, rel=0.1) and "few_counts" in result.estimates["corrections"]
    with pytest.warns(nl.InputWarning, match="channel 1 have so few counts"):
        assert middle(nl.reconstruct(scan, "fbp")) < 0.36


@pytest.mark.parametrize(("flat", "least"), [(2, 0.5), (2, 1), (0.2, None)])
def test_what_cannot_be_mended_is_said(flat, least):
    readings = counts(flat) + 0.5 if least is None else np.maximum(counts(flat), least)
    with pytest.warns(nl.InputWarning, match="so few counts"):
        nl.reconstruct(nl.Scan(np.log(flat / readings), GEOMETRY), iterations=1)


def test_plenty_of_counts_are_left_alone():
    assert logarithms_bias(raw.line_integrals(counts(30), 30), NoiseModel(np.array([30**-0.5]), 1.0)) is None
