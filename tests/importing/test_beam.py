"""Spectra, responses and the summing of channels."""

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.importing.lab import GEOMETRY, OPTIONS, SINOGRAM

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
KEV = np.arange(20.5, 60)
SPECTRUM = np.column_stack([KEV, 60 - KEV])
RESPONSE = np.stack([1 - KEV / 60, 0.2 + 0 * KEV, KEV / 100])


@pytest.fixture
def imported(tmp_path):
    def load(data, **options):
        np.save(tmp_path / "a.npy", data)
        return nl.import_scan(tmp_path / "a.npy", **OPTIONS | options)

    return load


def table(header, energies, columns, delimiter=","):
    return "\n".join(
        [header, *(delimiter.join(map(str, row)) for row in np.column_stack([energies, *columns]))]
    )


@pytest.mark.parametrize(
    "text",
    [
        table("keV,bin 1,bin 2,bin 3", KEV, RESPONSE),
        table("", KEV[::-1], RESPONSE[:, ::-1], " "),
        table("Energy (eV);40-60;20-30;30-40", 1000 * KEV[::3], RESPONSE[[2, 0, 1], ::3], ";").replace(
            ".", ","
        ),
        "\n".join(
            ",".join(map(str, [name, *row]))
            for name, row in zip(["keV", *"abc"], [KEV, *RESPONSE], strict=True)
        ),
    ],
)
def test_a_response_from_a_table_is_put_on_the_spectrums_energies(imported, tmp_path, text):
    (tmp_path / "response.csv").write_text(text)
    scan = imported(SINOGRAM, spectrum=SPECTRUM, response=tmp_path / "response.csv")
    np.testing.assert_allclose(scan.response, RESPONSE)


def test_a_response_from_an_array_or_by_name(imported, tmp_path):
    np.savez(tmp_path / "r.npz", matrix=RESPONSE.T, other=np.eye(4))
    for response in (RESPONSE, f"{tmp_path}/r.npz:matrix"):
        np.testing.assert_array_equal(
            imported(SINOGRAM, spectrum=SPECTRUM, response=response).response, RESPONSE
        )
    scan = imported(
        SINOGRAM, kvp=60, anode="none", filters_mm="Cu=0.1", bins_kev="20,30,40,60", response="cdte"
    )
    np.testing.assert_array_equal(scan.spectrum, nl.tube_spectrum(60, filters_mm={"Cu": 0.1}))
    np.testing.assert_array_equal(
        scan.response, nl.detector_response("CdTe", [20, 30, 40, 60], scan.spectrum)
    )


def test_dual_energy_has_a_spectrum_for_each_channel(imported):
    scan = imported(SINOGRAM[:2], kvp="50,90", anode="none")
    assert [scan.spectrum[row > 0, 0].max() for row in scan.response] == pytest.approx([50, 90], abs=0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"response": RESPONSE}, "needs the tube's spectrum"),
        ({"response": RESPONSE[:2], "spectrum": SPECTRUM}, "3 channels by the spectrum's 40 energies"),
        ({"response": -RESPONSE, "spectrum": SPECTRUM}, "not negative"),
        ({"response": "Si", "spectrum": SPECTRUM}, "give --bins"),
        ({"kvp": "50,90", "anode": "none"}, "each of the 3 channels needs a spectrum"),
        ({"anode": "Mo"}, "give its --kvp"),
        ({"sum_bins": "20,40"}, "give --bins"),
        ({"sum_bins": "20,21,50", "bins_kev": "20,30,40,50"}, "no channel lies from 20 to 21"),
        ({"skip": "exposures"}, "Did you mean 'exposure'"),
    ],
)
def test_a_mistake_in_the_beam_is_named(imported, options, cause):
    with pytest.raises(nl.InputError, match=cause):
        imported(SINOGRAM, **options)


def test_a_simulators_archive_needs_no_more_than_its_direction(tmp_path):
    arrays = {
        "counts": 1e4 * np.exp(-SINOGRAM),
        "air": np.full((3, 40), 1e4),
        "thresholds_kev": [20, 30, 40, 60],
    }
    arrays |= {"energy_kev": KEV, "spectrum": np.tile(SPECTRUM[:, 1], (40, 1)), "response": np.eye(40)}
    arrays |= {
        "bin_response": RESPONSE,
        "sid_mm": 60,
        "sdd_mm": 120,
        "pitch_mm": 1.5,
        "source_z_mm": np.zeros(24),
    }
    np.savez(tmp_path / "a.npz", angles=-np.radians(GEOMETRY.angles_deg), **arrays)
    scan = nl.import_scan(tmp_path / "a.npz", radians=True, clockwise=True)
    assert (scan.geometry.kind, scan.geometry.source_to_origin_mm, scan.bins_kev[2, 1]) == ("fan", 60, 60)
    np.testing.assert_equal((scan.spectrum, scan.response), (SPECTRUM, RESPONSE))


FLAT = np.linspace(200, 20, 100)
COUNTS = np.random.default_rng(0).poisson(
    FLAT[:, None, None] * np.exp(-np.linspace(1, 0.5, 100)[:, None, None] * SINOGRAM[0])
)


def test_a_hundred_channels_are_imported_or_summed(imported, tmp_path):
    beam = {"bins_kev": np.arange(20, 121), "spectrum": SPECTRUM, "flat": FLAT, "photon_counting": True}
    response = np.random.default_rng(1).random((100, 40))
    whole = imported(COUNTS, response=response, **beam)
    assert whole.channels == 100
    nl.save(whole, tmp_path / "whole.h5")
    groups = [slice(0, 40), slice(40, 80), slice(80, 100)]
    for scan in (
        imported(COUNTS, sum_channels=40, response=response, **beam),
        imported(COUNTS, sum_bins="20,60,100,200", response=response, **beam),
        nl.import_scan(tmp_path / "whole.h5", sum_channels=40),
    ):
        assert scan.bins_kev.tolist() == [[20, 60], [60, 100], [100, 120]]
        for channel, group in enumerate(groups):
            expected = -np.log((COUNTS[group].sum(axis=0) + 0.5) / FLAT[group].sum())
            np.testing.assert_allclose(scan.sinogram[channel], expected, atol=1e-5)
            assert scan.photons[channel] == pytest.approx(FLAT[group].sum())
            # Behind a filter, the sum must count what its channels count.
            filtered = SPECTRUM[:, 1] * np.exp(-30 / KEV)
            passed = (FLAT * (response @ filtered) / (response @ SPECTRUM[:, 1]))[group].sum()
            share = scan.response[channel] @ filtered / (scan.response[channel] @ SPECTRUM[:, 1])
            assert share * scan.photons[channel] == pytest.approx(passed, rel=1e-5)


def test_a_sum_does_without_a_little_of_its_beam_but_not_without_much(imported):
    mask = np.zeros((100, 40), bool)
    mask[0, 10], mask[:25, 20] = True, True
    scan = imported(COUNTS, flat=FLAT, mask=mask, axes="cvd", sum_channels=50)
    assert np.argwhere(~scan.valid).tolist() == [[0, 0, 20]]
    expected = -np.log((COUNTS[1:50, :, 10].sum(axis=0) + 0.5) / FLAT[1:50].sum())
    np.testing.assert_allclose(scan.sinogram[0, :, 10], expected, atol=1e-5)
