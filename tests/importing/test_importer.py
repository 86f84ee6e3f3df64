from itertools import permutations
from pathlib import Path

import h5py
import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.importing.geometry import read_geometry_file
from tests.commands import nlctf
from tests.importing.lab import FLAGS, GEOMETRY, LENGTHS, OPTIONS, SINOGRAM, STACK, assert_holds, write_hdf5

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
AXES = np.array(["slice", "channel", "view", "detector"])


@pytest.fixture
def saved(tmp_path):
    def save(array, name="a"):
        np.save(tmp_path / f"{name}.npy", array)
        return tmp_path / f"{name}.npy"

    return save


def test_every_order_of_axes_can_be_named(saved):
    for order in permutations(range(4)):
        path = saved(STACK.transpose(order))
        assert_holds(nl.import_scan(path, axes=",".join(AXES[list(order)]), **OPTIONS), STACK)


def test_labels_settle_what_lengths_cannot(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "a.h5", {"data": STACK.T}), "a") as file:
        for axis, label in zip(file["data"].dims, ("x", "theta", "Energy", "rows"), strict=True):
            axis.label = label
    assert_holds(nl.import_scan(tmp_path / "a.h5", **OPTIONS), STACK)


def test_lengths_settle_the_order_where_only_one_fits(saved):
    assert_holds(nl.import_scan(saved(SINOGRAM.transpose(1, 2, 0)), **OPTIONS), SINOGRAM)
    assert_holds(nl.import_scan(saved(SINOGRAM[0].T[:, None]), **OPTIONS), SINOGRAM[:1])
    assert_holds(nl.import_scan(saved(STACK.T), bins_kev="20,30,40,50", **OPTIONS), STACK)
    assert_holds(nl.import_scan([saved(STACK[:, c], c) for c in (2, 0)], **OPTIONS), STACK[:, [2, 0]])


@pytest.mark.parametrize(
    "array", [SINOGRAM[0, :, :24], STACK, SINOGRAM.swapaxes(0, 1), np.ones((24, 50, 40))]
)
def test_the_order_is_never_guessed(saved, array):
    with pytest.raises(nl.InputError, match=r"more than one order.*--axes"):
        nl.import_scan(saved(array), **OPTIONS)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angles": None}, "no angles"),
        ({"angles": "0:15:360"}, "last angle repeat"),
        ({"angles": "0:360:15"}, "step comes second"),
        ({"angles": "absent.txt"}, "absent.txt does not exist"),
        ({"angles": ""}, "file name is empty"),
        ({"axes": "c,d,v"}, "looks transposed"),
        ({"axes": "chanel,view,detector"}, "Did you mean 'channel'"),
        ({"axes": "view,detector"}, "names 2 axes"),
        ({"detector_pitch_mm": None}, "lacks --detector-pitch-mm"),
        ({"source_to_origin_mm": 120, "source_to_detector_mm": 60}, "swapped"),
        ({"kind": "parallel"}, "has no source_to_origin_mm"),
        ({"slices": "2:9"}, "from -3 to 3"),
        ({"flat": np.ones(7)}, "does not fit the data"),
        ({"dark": 100}, "with a --flat"),
        ({"mask": np.ones(40)}, "every ray is masked"),
        ({"find_offset": True, "axis_column": 3}, "one or the other"),
        ({"bins_kev": "20,30,40"}, "must be 4 edges"),
        ({"falt": 1}, "Did you mean 'flat'"),
    ],
)
def test_a_mistake_in_the_options_is_named(saved, changes, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.import_scan(saved(SINOGRAM), **OPTIONS | changes)


def test_channels_must_share_their_geometry(tmp_path):
    for pitch in (1, 2):
        np.savez(tmp_path / f"{pitch}.npz", sinogram=SINOGRAM[0], **LENGTHS | {"detector_pitch_mm": pitch})
    files = sorted(tmp_path.iterdir())
    with pytest.raises(nl.InputError, match="detector_pitch_mm is 1 in"):
        nl.import_scan(files, angles="0:15:345")
    assert nl.import_scan(files, angles="0:15:345", detector_pitch_mm=1.5).geometry == GEOMETRY


def test_options_override_toml_which_overrides_the_file(tmp_path):
    np.savez(tmp_path / "a.npz", sinogram=SINOGRAM, sod=1, sdd=120, detector_offset_mm=9)
    np.savetxt(tmp_path / "angles.csv", -np.radians(GEOMETRY.angles_deg), header="Angle (rad)")
    (toml := tmp_path / "g.toml").write_text(
        "[Geometry]\nSource_To_Origin_MM = 60\ndetector_pitch_mm = 7\naxis_column = 19.5\n"
        "angles = 'angles.csv'\nclockwise = true\n"
    )
    scan = nl.import_scan(tmp_path / "a.npz", geometry=toml, detector_pitch_mm=1.5)
    assert_holds(scan, SINOGRAM)
    assert vars(scan.geometry) | {"angles_deg": 0} == vars(GEOMETRY) | {"angles_deg": 0}


def test_a_toml_file_can_hold_a_whole_geometry(tmp_path):
    (toml := tmp_path / "g.toml").write_text(
        'kind = "parallel"\ndetectors = 11\ndetector_pitch_mm = 2\nangles_deg = [0, 90]\naxis_column = 4'
    )
    assert read_geometry_file(toml) == nl.ParallelBeam(2, 11, [0, 90], detector_offset_mm=2)


def test_radians_are_converted_or_warned_of(saved):
    options = LENGTHS | {"angles": np.radians(GEOMETRY.angles_deg)}
    assert_holds(nl.import_scan(saved(SINOGRAM), radians=True, **options), SINOGRAM)
    with pytest.warns(nl.InputWarning, match="--radians"):
        nl.import_scan(saved(SINOGRAM), **options)


def test_transmission_is_not_taken_for_line_integrals(saved):
    path = saved(np.exp(-SINOGRAM))
    with pytest.raises(nl.InputError, match="--values transmission"):
        nl.import_scan(path, **OPTIONS)
    scan = nl.import_scan(path, values="transmission", **OPTIONS)
    assert_holds(scan, SINOGRAM)
    assert scan.photons is None


def test_a_flat_for_data_that_is_already_corrected_is_warned_of(saved):
    with pytest.warns(nl.InputWarning, match="flat-corrected already"):
        nl.import_scan(saved(np.exp(-SINOGRAM)), flat=1e4, **OPTIONS)


def test_a_result_is_not_imported_as_a_scan():
    with pytest.raises(nl.InputError, match="is a reconstruction, not a scan"):
        nl.import_scan(Path(__file__).parents[1] / "files/samples/result-v1.h5")


def test_threshold_counters_give_bins_and_photons_and_a_dead_one_spoils_two_bins(saved):
    photons = np.array([3e5, 2e5, 1e5])
    counters = np.rint(photons[:, None, None] * np.exp(-SINOGRAM))[::-1].cumsum(axis=0)[::-1]
    options = OPTIONS | {"flat": "6e5,3e5,1e5", "thresholds": True}
    scan = nl.import_scan(saved(counters), **options)
    assert_holds(scan, SINOGRAM)
    assert scan.photons.tolist() == photons.tolist()
    counters[1, :, 12] = 0
    assert np.argwhere(~nl.import_scan(saved(counters), **options).valid).tolist() == [[0, 0, 12], [1, 0, 12]]


def test_flagged_rays_hits_and_dropped_frames_are_masked(saved):
    counts = np.rint(1e4 * np.exp(-SINOGRAM)).astype(np.int32)
    bad = np.zeros(counts.shape, bool)
    for rays, reading in (((0, ..., 20), -1), ((1, 3, 9), 2**31 - 1), ((1, 7, 30), 90_000), ((2, 5), 0)):
        counts[rays], bad[rays] = reading, True
    scan = nl.import_scan(saved(counts), flat=1e4, **OPTIONS)
    np.testing.assert_array_equal(~scan.valid, bad)
    assert np.abs(scan.sinogram - SINOGRAM).max() < 0.6


def test_line_integrals_are_masked_where_nan_stuck_or_listed(saved):
    sinogram = SINOGRAM.copy()
    sinogram[..., 8], sinogram[..., 15], sinogram[..., 22:25] = np.inf, np.nan, 0
    options = OPTIONS | {"mask": saved(np.arange(40) == 30, "mask"), "bad_elements": "0,2:4"}
    for auto_mask, stuck in ((True, [22, 23, 24]), (False, [])):
        scan = nl.import_scan(saved(sinogram), auto_mask=auto_mask, **options)
        assert np.flatnonzero(~scan.valid[0, 0]).tolist() == [0, 2, 3, 8, 15, *stuck, 30]
        assert np.isfinite(scan.sinogram).all()


def test_the_command_streams_blocks_of_rows_and_reports(saved, tmp_path, monkeypatch):
    monkeypatch.setattr("nlctf_gpu.importing.readings.BLOCK_BYTES", 2 * 4 * SINOGRAM.size)
    counts = np.rint(1e5 * np.exp(-STACK))
    counts[2] = 0  # the gap between two rows of chips
    (spectrum := tmp_path / "spectrum.csv").write_text("keV;photons\n25;1\n45;3\n")
    flags = [*FLAGS, "--flat", "1e5", "--photon-counting", "--bins", "20,30,40,50", "--spectrum", spectrum]
    code, out, err = nlctf("import", saved(counts), *flags, "-o", tmp_path / "a.h5")
    assert (code, err.count("warning"), "between chips: 2." in err) == (0, 1, True)
    for fact in ("slice 5, channel 3, view 24, detector 40", "2880 of 14400 rays (20.00%)", "mean 40 keV"):
        assert fact in out
    scan = nl.load(tmp_path / "a.h5")
    np.testing.assert_allclose(scan.sinogram[[0, 1, 3, 4]], STACK[[0, 1, 3, 4]], atol=1e-3)
    assert scan.valid.mean(axis=(1, 2, 3)).tolist() == [1, 1, 0, 1, 1]
    assert (scan.photons.tolist(), scan.bins_kev[2].tolist()) == ([1e5] * 3, [40, 50])
    for output in (tmp_path / "a.npy", spectrum):
        code, _, err = nlctf("import", tmp_path / "a.npy", *flags, "-o", output, "--overwrite")
        assert (code, "is also the input" in err) == (2, True)


def test_channels_may_differ_in_angle_by_an_encoders_noise(tmp_path):
    for name, shift in (("a", 0), ("noisy", 0.03), ("next turn", 360), ("between", 7.5)):
        np.savez(tmp_path / name, sinogram=SINOGRAM[0], angles=GEOMETRY.angles_deg + shift, **LENGTHS)
    assert (
        nl.import_scan([tmp_path / f"{name}.npz" for name in ("a", "noisy", "next turn")]).geometry
        == GEOMETRY
    )
    with pytest.raises(nl.InputError, match=r"by up to 7\.5 degrees.*--angles"):
        nl.import_scan([tmp_path / "a.npz", tmp_path / "between.npz"])
