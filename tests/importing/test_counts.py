"""From counts to line integrals: flats that disagree or are absent, clipping and dead time."""

import numpy as np
import pytest
import tifffile

import nlctf_gpu as nl
from tests.discs import BODY, disc_sinogram, fan

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
GEOMETRY = fan(96)
SINOGRAM = disc_sinogram(GEOMETRY)
OPTIONS = {
    "angles": "0:3:357",
    "source_to_origin_mm": 60,
    "source_to_detector_mm": 120,
    "detector_pitch_mm": 0.625,
}


@pytest.fixture
def imported(tmp_path):
    def load(counts, **options):
        np.save(tmp_path / "a.npy", counts)
        return nl.import_scan(tmp_path / "a.npy", **OPTIONS | options)

    return load


def drawn(mean, seed=0):
    return np.random.default_rng(seed).poisson(mean)


def bias(scan, truth=SINOGRAM[0]):
    """The largest mean error of a view, or of a stretch of eight elements."""
    error = (scan.sinogram - truth).reshape(-1, 120, 12, 8).mean(axis=-1)
    return max(np.abs(error.mean(axis=axis)).max() for axis in (1, 2))


@pytest.mark.parametrize(
    ("frames", "spoilt"),
    [("8 to 9", 0), ("0 to 6", 0), ("0", 0.6), ("4", 2.0), ("2 to 3", np.exp(-0.2 * SINOGRAM[0, 0]))],
    ids=["no beam", "mostly no beam", "shutter opening", "double exposure", "sample still in"],
)
def test_flat_frames_that_disagree_are_left_out(imported, frames, spoilt):
    mean = np.full((10, 96), 2e4)
    mean[int(frames[0]) : int(frames[-1]) + 1] *= spoilt
    counts, options = drawn(2e4 * np.exp(-SINOGRAM[0])) + 100, {"flat": drawn(mean, 1) + 100, "dark": 100}
    scan = imported(counts, **options)
    assert bias(scan) < 0.005
    assert f"frames {frames} of 10" in scan.metadata["import"]["flat rejection"]
    with (
        pytest.warns(nl.InputWarning, match="disagree|over twice|negative")
        if np.ndim(spoilt) == 0
        else np.errstate()
    ):
        assert bias(imported(counts, skip="flat-rejection", **options)) > 0.02


@pytest.mark.parametrize("photons", [3, 100, 1e6])
@pytest.mark.parametrize("frames", [3, 40])
def test_flat_frames_that_differ_only_by_noise_are_all_kept(imported, photons, frames):
    flats = drawn(np.full((frames, 96), photons), 1)
    scan = imported(
        drawn(photons * np.exp(-SINOGRAM[0])), flat=flats, dark=drawn(np.full((frames, 96), 0.01))
    )
    assert [topic for topic in scan.metadata["import"] if "rejection" in topic] == []


def test_a_dark_that_saw_the_beam_is_left_out(imported):
    darks = drawn(np.full((5, 96), 100.0))
    darks[0] += 5000
    assert bias(imported(drawn(2e4 * np.exp(-SINOGRAM[0]) + 100), flat=20100, dark=darks)) < 0.005


def test_flats_from_before_and_after_are_interpolated(imported, tmp_path):
    gains = np.linspace(1, 0.9, 96) * np.array([1, 0.5, 0.2])[:, None, None]
    before, after = 4e4 * gains, 3.6e4 * gains[..., ::-1]
    counts = np.rint((before + (after - before) * np.linspace(0, 1, 120)[:, None]) * np.exp(-SINOGRAM))
    names = []
    for when, flat in (("before", before), ("after", after)):
        for channel in range(3):
            names.append(tmp_path / f"{when}{channel}.npy")
            np.save(names[-1], flat[channel])
    scan = imported(counts, flat=names)
    assert bias(scan, SINOGRAM) < 1e-3
    assert "between 2 sets" in scan.metadata["import"]["flat interpolation"]
    assert bias(imported(counts, flat=names, skip="flat-interpolation"), SINOGRAM) > 0.04
    (folder := tmp_path / "folder").mkdir()
    for name, frames in (("view", counts[0]), ("flat_pre", before[0]), ("flat_post", after[0])):
        for number, frame in enumerate(frames):
            tifffile.imwrite(folder / f"{name}_{number}.tif", frame[None])
    assert bias(nl.import_scan(folder, **OPTIONS)) < 1e-3


@pytest.mark.parametrize(("top", "dtype"), [(4095, "u2"), (11810, "i4"), (60000, "f4"), (65535, "u2")])
def test_clipped_readings_are_named(imported, top, dtype):
    counts = np.minimum(drawn(1.2 * top * np.exp(-SINOGRAM[0])), top).astype(dtype)
    with pytest.warns(nl.InputWarning, match=f"readings in a row are clipped at {top}"):
        assert "clipped" in imported(counts, flat=top).metadata["import"]


def test_a_clipped_flat_is_named(imported):
    with pytest.warns(nl.InputWarning, match="flat is clipped at 4095"):
        imported(drawn(3500 * np.exp(-SINOGRAM[0])), flat=np.full((2, 96), 4095))


@pytest.mark.parametrize(("photons", "allowed"), [(300, 0.02), (2e4, 0.005)])
def test_counts_with_no_flat_take_air_from_the_rays_that_miss(imported, photons, allowed):
    beam = photons * np.array([1, 0.7, 1.5])[:, None, None]
    with pytest.warns(nl.InputWarning, match="air is taken from the rays that miss the object"):
        scan = imported(drawn(beam * np.exp(-SINOGRAM)), photon_counting=photons < 1e3)
    assert np.abs((scan.sinogram - SINOGRAM).mean(axis=(1, 2))).max() < allowed
    assert "no flat field" in scan.metadata["import"]["air"]
    assert photons > 1e3 or scan.photons == pytest.approx(beam.ravel(), rel=0.02)


def test_without_a_flat_each_row_has_its_gain_and_a_row_with_no_air_borrows_the_level(imported):
    legs = disc_sinogram(GEOMETRY, [(13 * np.cos(a), 13 * np.sin(a), 1.5, 0.5) for a in (0, 2.1, 4.2)])[0]
    rows = np.stack([SINOGRAM[0], SINOGRAM[0] + legs, SINOGRAM[0], SINOGRAM[0] + 0.8, 0 * legs])
    beam = 3e4 * np.array([1, 1.04, 0.95, 1, 1.02])[:, None, None] * np.linspace(0.98, 1.02, 96)
    counts = drawn(beam * np.exp(-rows))
    counts[..., 3] *= 5
    with pytest.warns(nl.InputWarning, match="no flat field"):
        scan = imported(counts, axes="svd")
    errors = np.abs((scan.sinogram[:, 0] - rows).mean(axis=(1, 2)))
    assert (errors < [0.001, 0.001, 0.001, 0.02, 0.001]).all()


def test_an_object_that_fills_the_field_is_not_taken_for_air(imported):
    with pytest.warns(nl.InputWarning, match="no rays seem to miss the object.*give --flat"):
        imported(drawn(2e4 * np.exp(-disc_sinogram(GEOMETRY, [(0, 0, 18, 0.4), *BODY[1:]])[0])))


@pytest.mark.parametrize("thresholds", [False, True])
@pytest.mark.parametrize("paralysable", [False, True])
def test_dead_time_is_undone(imported, paralysable, thresholds):
    def counted(photons):
        load = photons.sum(axis=0) * 50e-9 / 0.02
        counts = photons * (np.exp(-load) if paralysable else 1 / (1 + load))
        return np.rint(counts[::-1].cumsum(axis=0)[::-1] if thresholds else counts)

    beam = np.array([6e4, 4e4, 2e4])[:, None, None] * np.ones(96)
    options = {"flat": counted(beam), "thresholds": thresholds}
    assert bias(imported(counted(beam * np.exp(-SINOGRAM)), **options), SINOGRAM) > 0.1
    options |= {"dead_time_ns": 50, "exposure_ms": 20, "paralysable": paralysable}
    scan = imported(counted(beam * np.exp(-SINOGRAM)), **options)
    np.testing.assert_allclose(scan.sinogram, SINOGRAM, atol=1e-3)
    assert f"{'25.9' if paralysable else '23.1'}% of counts lost" in scan.metadata["import"]["dead time"]
    for changes, cause in (
        ({"exposure_ms": None}, "give --exposure-ms"),
        ({"exposure_ms": 2}, "counts faster"),
    ):
        with pytest.raises(nl.InputError, match=cause):
            imported(counted(beam * np.exp(-SINOGRAM)), **options | changes)
