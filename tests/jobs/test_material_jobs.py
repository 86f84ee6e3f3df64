from dataclasses import replace

import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks import vials
from tests.commands import nlctf
from tests.jobs.test_resume import run

CHOSEN = {"materials": ",".join(vials.MATERIALS), "iterations": 5}


@pytest.fixture
def stack(tmp_path):
    first, second = (vials.scan(discs, size=24, counts=1e6) for discs in (vials.CYLINDER, vials.OTHER))
    nl.save(replace(first, sinogram=np.stack([first.sinogram, second.sinogram])), tmp_path / "scan.h5")
    return nl.load(tmp_path / "scan.h5")


def true_calibration(scan):
    report = {"known": np.empty((0, 4)), "measured": np.empty((0, 4)), "errors": np.empty((0, 4))}
    report |= {
        "materials": vials.MATERIALS,
        "units": vials.UNITS,
        "misfit": np.ones(6),
        "thickest": np.full(6, 9),
    }
    return nl.Calibration(scan.spectrum[:, 0], scan.response * scan.spectrum[:, 1], **report)


@pytest.mark.parametrize("stop_after", [2, 9])  # before the model is linearised anew, and after
def test_maps_resume_to_the_bit(stack, tmp_path, stop_after):
    assert run(tmp_path, stop_after=stop_after, chosen=CHOSEN)[0].code == 130
    assert len(run(tmp_path, "--resume", chosen=CHOSEN)[1]) == 10 - stop_after
    stored, direct = (
        nl.load(tmp_path / "out.h5"),
        nl.reconstruct_materials(stack, vials.MATERIALS, iterations=5),
    )
    np.testing.assert_array_equal(stored.maps, direct.maps)
    np.testing.assert_array_equal(stored.noise, direct.noise)


@pytest.mark.slow
def test_a_batch_skips_its_maps_until_the_calibration_changes(stack, tmp_path):
    calibration = true_calibration(stack)
    nl.save(calibration, tmp_path / "scanner.h5")

    def batch(given):
        settings = {"materials": vials.MATERIALS, "calibration": given, "iterations": 1, "workers": 1}
        return nl.batch(tmp_path / "scan.h5", tmp_path / "maps", **settings)[0]

    assert [batch(given).status for given in (tmp_path / "scanner.h5", calibration)] == ["done", "skipped"]
    assert nl.load(tmp_path / "maps/scan.h5").metadata["estimates"]["model"] == "a calibration"
    assert "calibration was" in batch(replace(calibration, spectra=calibration.spectra**2)).reason


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--calibration", "scanner.h5", "-o", "a.h5"], "name them with --materials"),
        (["--materials", "water", "--method", "tv", "-o", "a.h5"], "reconstructed by nlctf"),
        (["--materials", "water", "--calibration", "scan.h5", "-o", "a.h5"], "is a scan, and a calibration"),
        (["--materials", "water", "--calibration", "scanner.h5", "-o", "scanner.h5", "--overwrite"], "input"),
    ],
)
def test_requests_that_do_not_fit_are_refused(stack, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    nl.save(true_calibration(stack), "scanner.h5")
    code, _, err = nlctf("reconstruct", "scan.h5", *flags)
    assert code == 2 and message in err
