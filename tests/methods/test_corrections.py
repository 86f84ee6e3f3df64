"""Faults of real detectors, on exact line integrals: each gives the right image, or a message."""

from dataclasses import replace

import numpy as np
import pytest

import nlctf_gpu as nl
from benchmarks import ellipses, faults
from tests.commands import nlctf
from tests.discs import BODY, disc_image, disc_sinogram, fan, noisy

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
SUBJECT = faults.Subject(faults.CYLINDER, 64)
FAULTS = faults.spoiled(SUBJECT.counts())


@pytest.fixture(scope="module")
def clean():
    return nl.reconstruct(SUBJECT.scan(SUBJECT.counts()))


def test_a_clean_scan_is_left_alone(clean):
    plain = nl.reconstruct(SUBJECT.scan(SUBJECT.counts()), corrections=False)
    assert clean.estimates["corrections"] == {} and clean.estimates["misfit"] == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(clean.volume, plain.volume)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_hardly_changes_the_image_and_is_recorded(fault, clean):
    result = nl.reconstruct(SUBJECT.scan(FAULTS[fault]))
    assert faults.rms(result.volume - clean.volume) < 0.025 * faults.rms(clean.volume)
    is_flux = any(word in fault for word in ("flat", "tube", "flux"))
    assert ("air_levels" if is_flux else "outliers") in result.estimates["corrections"]


@pytest.mark.parametrize(("method", "fault"), [("tv", "direct hits"), ("fbp", "a flat 20% too bright")])
def test_other_methods_are_corrected_unless_it_is_switched_off(method, fault):
    def volume(counts, **settings):
        return nl.reconstruct(SUBJECT.scan(counts), method, iterations=6, **settings).volume

    on, off = (
        faults.rms(volume(FAULTS[fault], corrections=c) - volume(SUBJECT.counts())) for c in (True, ["gains"])
    )
    assert on < 0.2 * off


@pytest.mark.slow
def test_the_papers_method_is_never_corrected():
    scan = SUBJECT.scan(FAULTS["a flat 20% too bright"])
    assert nl.reconstruct(scan, "nlctf-paper", size=16, iterations=1).estimates["corrections"] == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most_per_cm", "most"), [("trunk", 0.004, 1.1), ("centred cylinder", 0.00125, 1.5)]
)
def test_gain_errors_draw_no_rings_and_add_no_components(name, most_per_cm, most):
    subject = faults.Subject(faults.OBJECTS[name], 128)
    least = nl.reconstruct(subject.scan(subject.counts()))
    offsets = faults.gain_errors(subject)["by element"]
    flat, whole = faults.ring_costs(subject, offsets, least.volume)
    assert flat * faults.rms((least.volume - subject.truth)[:, subject.flat_tissue]) < most_per_cm
    assert whole < most
    estimates = nl.reconstruct(subject.scan(subject.counts() * np.exp(-offsets)), iterations=1).estimates
    assert np.mean(estimates["corrections"]["gain_spreads"]) == pytest.approx(0.01, rel=0.25)
    assert len(estimates["spectral_basis"]) <= len(least.estimates["spectral_basis"])


def test_opaque_pins_draw_no_streaks_and_are_still_there():
    error, volume = faults.error_beside_pins(SUBJECT)
    assert error < 0.3 * faults.error_beside_pins(SUBJECT, corrections=False, iterations=6)[0]
    assert volume[0, faults.PINS[0].coverage(64) > 0.99].min() > 10 * SUBJECT.truth.max()


@pytest.mark.parametrize("has_hits", [False, True])
def test_a_wire_thinner_than_a_pixel_survives(has_hits):
    wire = ellipses.Ellipse(4 - 2j, (0.15, 0.15), (0, 20, 0))
    subject = replace(SUBJECT, parts=(*SUBJECT.parts, wire))
    counts = faults.spoiled(subject.counts())["direct hits"] if has_hits else subject.counts()
    ours = nl.reconstruct(subject.scan(counts), iterations=4).volume
    plain = nl.reconstruct(subject.scan(subject.counts()), iterations=4, corrections=False).volume
    assert ours.max() == pytest.approx(plain.max(), rel=0.03) and ours.max() > 1.3 * SUBJECT.truth.max()


def test_an_object_that_moved_is_reported():
    geometry = fan(64, np.arange(0, 360, 4.0))
    moved = disc_sinogram(geometry, [(x + 1, *rest) for x, *rest in BODY])
    sinogram = np.where(np.arange(90)[:, None] < 45, disc_sinogram(geometry), moved)
    with pytest.warns(nl.InputWarning) as caught:
        result = nl.reconstruct(nl.Scan(noisy(sinogram, 2e4), geometry, photons=2e4))
    assert any("does not explain the data" in str(each.message) for each in caught)
    assert result.estimates["misfit"] > 3


def test_a_run_that_ends_unsettled_says_so(monkeypatch):
    monkeypatch.setattr("nlctf_gpu.methods.nlctf.Nlctf.iterations", 1)
    with pytest.warns(nl.InputWarning, match="had not settled after 1 iteration"):
        assert not nl.reconstruct(SUBJECT.scan(SUBJECT.counts())).estimates["settled"]


def test_the_command_reports_what_it_mended_in_any_slice(tmp_path):
    scans = [SUBJECT.scan(counts) for counts in (SUBJECT.counts(), FAULTS["a spoiled view"])]
    nl.save(replace(scans[0], sinogram=np.stack([scan.sinogram for scan in scans])), tmp_path / "scan.h5")
    command = (
        "reconstruct",
        tmp_path / "scan.h5",
        "--iterations",
        1,
        "--overwrite",
        "-o",
        tmp_path / "out.h5",
    )
    assert "readings disagreed" in nlctf(*command).out
    assert "readings disagreed" not in nlctf(*command, "--corrections", "air,gains").out
    assert nl.load(tmp_path / "out.h5").parameters["corrections"] == ["air", "gains"]
    assert "Did you mean 'gains'" in nlctf(*command, "--corrections", "gain").err


def test_two_hundred_channels_keep_the_iodine_edge():
    scan, truth = faults.many_channels()
    ours, fbp = (nl.reconstruct(scan, method).volume for method in ("nlctf", "fbp"))
    assert nl.rmse(ours, truth).mean() < 0.25 * nl.rmse(fbp, truth).mean()
    assert faults.iodine_edge_kept(ours, truth) == pytest.approx(1, abs=0.15)
    with pytest.raises(nl.InputError, match="tv takes at most 32 channels"):
        nl.reconstruct(scan, "tv")


@pytest.mark.parametrize("unit", [20, 200])
def test_a_tube_in_a_unit_of_thickness_keeps_its_bore(unit):
    geometry, tube = fan(64, np.arange(0, 181, 2.0), nl.ParallelBeam), [(2, 1, 9, 0.6), (2, 1, 4.5, -0.6)]
    result = nl.reconstruct(
        nl.Scan(unit * noisy(disc_sinogram(geometry, tube, 1), 1e4), geometry), iterations=4
    )
    bore = disc_image(64, result.pixel_mm, [(2, 1, 3, 1)]) > 0
    assert abs(result.volume[0, bore].mean()) < 0.03 * unit and result.estimates["corrections"] == {}
