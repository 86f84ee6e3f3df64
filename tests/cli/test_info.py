import numpy as np
import pytest

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.ellipsoids import cone


@pytest.fixture
def info(tmp_path):
    def lines_on(data):
        nl.save(data, tmp_path / "a.h5")
        code, out, _ = nlctf("info", tmp_path / "a.h5")
        assert code == 0
        return dict(map(str.strip, line.split("  ", 1)) for line in out.splitlines())

    return lines_on


def test_a_helix_and_a_response(info):
    helix = cone(8, 5, 24, turns=2, feed_mm=6, row_pitch_mm=2, row_offset_mm=3, tilt_deg=0.5)
    beam = {"spectrum": [[20, 3], [40, 1]], "response": [[1, 1], [0, 1]]}
    lines = info(nl.Scan(np.ones((5, 2, 24, 8)), helix, **beam))
    assert lines["scan"].startswith("5 rows, 2 channels") and lines["tilt"] == "0.5 degrees"
    assert "level with the source at row 0.50" in lines["rows"] and "6 mm a turn" in lines["path"]
    assert "25.0, 40.0 keV" in lines["response"]


def test_a_volume_its_misfit_and_its_corrections(info):
    estimates = {"misfit": 1.25, "corrections": {"outliers": 17, "gain_spreads": [0.01]}}
    lines = info(
        nl.Reconstruction(np.ones((3, 1, 4, 4)), 1, slice_positions_mm=[2, 4, 6], estimates=estimates)
    )
    assert lines["slices"] == "from z = 2 to 6 mm, 2 mm apart"
    assert (
        lines["misfit"].startswith("1.25") and lines["outliers"].startswith("17") and "1%" in lines["gains"]
    )


def test_a_users_own_estimates_are_printed_as_they_are(info):
    lines = info(nl.Reconstruction(np.ones((1, 4, 4)), 1, estimates={"misfit": "low", "corrections": 3}))
    assert lines["estimates"] == "misfit low, corrections 3"


def test_a_calibration_is_described_and_drawn(info, tmp_path):
    fit = {"materials": ("I",), "units": ("mg/ml",), "misfit": [1.1], "thickest": [2]}
    amounts = {"known": [[0], [10]], "measured": [[0.1], [9.5]], "errors": [[0.2], [0.2]]}
    lines = info(nl.Calibration([20, 30], [[0.4, 0.6]], **fit, **amounts))
    assert lines["I (mg/ml)"] == "0 to 10 in 2 regions, read to within 0.5" and "26.0 keV" in lines["spectra"]
    assert nlctf("show", tmp_path / "a.h5", "-o", tmp_path / "a.svg").code == 0
    assert "off by at most 0.5 mg/ml" in (tmp_path / "a.svg").read_text()


def test_the_most_channels_fit_on_a_screen(info):
    record = {"bins_kev": np.linspace(10, 110, 2049), "estimates": {"noise_levels": [0.1] * 2048}}
    lines = info(nl.Reconstruction(np.arange(2048.0)[:, None, None] * np.ones((2, 2)), 1, **record))
    assert len(lines) < 15 and max(map(len, lines.values())) < 80
    assert lines["channel 2048"].endswith("mean 2047")
