import re
import subprocess
import sys

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.discs import disc_sinogram, fan, noisy

ANGLES = np.arange(0, 360, 9.0)
GEOMETRY = fan(32, ANGLES)
SINOGRAM = noisy(disc_sinogram(GEOMETRY), 2e3).astype(np.float32)
SCAN = nl.Scan(SINOGRAM, GEOMETRY)


def spoilt(value):
    sinogram = SINOGRAM.astype(np.float64)
    sinogram[1, 2, 3] = value
    return sinogram


BAD_INPUT = {
    r"shape \(40, 32\).*sinogram\[None\]": lambda: nl.Scan(SINOGRAM[0], GEOMETRY),
    "transposed": lambda: nl.Scan(SINOGRAM.transpose(0, 2, 1), GEOMETRY),
    "has 40 views": lambda: nl.Scan(SINOGRAM[:, 1:], GEOMETRY),
    "empty": lambda: nl.Scan(SINOGRAM[:0], GEOMETRY),
    "2049 channels": lambda: nl.Scan(np.zeros((2049, 40, 32)), GEOMETRY),
    r"NaN.*index \[1, 2, 3\] of \(channel, view": lambda: nl.Scan(spoilt(np.nan), GEOMETRY),
    "infinite": lambda: nl.Scan(spoilt(1e300), GEOMETRY),
    "real numbers": lambda: nl.Scan(SINOGRAM * 1j, GEOMETRY),
    "geometry must be": lambda: nl.Scan(SINOGRAM, None),
    "broadcast": lambda: nl.Scan(SINOGRAM, GEOMETRY, valid=np.ones(5)),
    "every ray": lambda: nl.reconstruct(nl.Scan(SINOGRAM, GEOMETRY, valid=False)),
    "swapped": lambda: nl.FanBeam(180, 132, 0.1, 512, ANGLES),
    "detector_pitch_mm must be positive": lambda: nl.FanBeam(132, 180, 0, 512, ANGLES),
    "source_to_origin_mm must be a finite": lambda: nl.FanBeam(np.nan, 180, 0.1, 512, ANGLES),
    "detectors must be a whole": lambda: nl.FanBeam(132, 180, 0.1, 51.2, ANGLES),
    "angles_deg contains NaN": lambda: nl.FanBeam(132, 180, 0.1, 512, [0, np.nan]),
    "angles_deg must be a list": lambda: nl.FanBeam(132, 180, 0.1, 512, []),
    "all in mm": lambda: nl.FanBeam(132, 180, 100, 512, ANGLES),
    "outside the detector": lambda: nl.FanBeam(132, 180, 0.1, 512, ANGLES, 40),
    "source.*pass through": lambda: nl.reconstruct(SCAN, pixel_mm=10),
    "takes a Scan": lambda: nl.reconstruct(SINOGRAM),
    "unknown method 'nlcft'. Did you mean 'nlctf'": lambda: nl.reconstruct(SCAN, "nlcft"),
    "unknown device": lambda: nl.reconstruct(SCAN, device="gpu"),
    "size must be": lambda: nl.reconstruct(SCAN, size=0),
    "iterations must be": lambda: nl.reconstruct(SCAN, iterations=-1),
    "strength must be": lambda: nl.reconstruct(SCAN, strength=-1),
    "Did you mean 'matches'": lambda: nl.reconstruct(SCAN, options={"match": 3}),
    "takes NlctfOptions": lambda: nl.reconstruct(SCAN, options=nl.TvOptions()),
    "cannot hold 31 matches": lambda: nl.NlctfOptions(window=5),
    "true or false": lambda: nl.TvOptions(non_negative="no"),
    "volume contains NaN": lambda: nl.project(np.full((1, 4, 4), np.nan), GEOMETRY),
    r"volume has shape \(4,\)": lambda: nl.project(np.ones(4), GEOMETRY),
}


@pytest.mark.parametrize("message", BAD_INPUT)
def test_bad_input_names_its_cause(message):
    with pytest.raises(nl.InputError, match=message):
        BAD_INPUT[message]()


def test_a_job_beyond_the_memory_says_so_before_it_starts(monkeypatch):
    monkeypatch.setattr("nlctf_gpu.devices.cpu.available_memory", lambda: 2e9)
    with pytest.raises(nl.InputError, match=r"needs about .* GB.*2 GB free: lower size"):
        nl.reconstruct(SCAN, size=8000, device="cpu")


def test_the_default_grid_spans_the_field_of_view():
    assert nl.FanBeam(132, 180, 0.1, 512, ANGLES).field_of_view_mm == pytest.approx(
        37.2, abs=0.05
    )  # as printed
    result = nl.reconstruct(SCAN, "fbp")
    assert result.volume.shape == (3, 32, 32)
    assert 32 * result.pixel_mm == pytest.approx(120 * np.sin(np.arctan(30 / 120)))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "disguise",
    [
        np.asfortranarray,
        read_only,
        lambda array: array.astype(">f4"),
        lambda array: array.astype(np.float64),
        lambda array: np.repeat(array, 2, axis=2)[..., ::2],
        lambda array: array[:, ::-1].copy()[:, ::-1],
        np.ndarray.tolist,
    ],
)
def test_any_layout_gives_the_same_bits_and_is_left_alone(disguise):
    given = disguise(SINOGRAM)
    clean, ours = (nl.reconstruct(nl.Scan(s, GEOMETRY), iterations=1).volume for s in (SINOGRAM, given))
    np.testing.assert_array_equal(ours, clean)
    np.testing.assert_array_equal(given, SINOGRAM)
    np.testing.assert_array_equal(nl.project(disguise(clean), GEOMETRY), nl.project(clean, GEOMETRY))


def test_callbacks_see_every_iteration_of_every_slice():
    seen = []
    stack = nl.Scan(np.stack([SINOGRAM, SINOGRAM[::-1]]), GEOMETRY)
    result = nl.reconstruct(stack, "tv", iterations=3, callback=lambda step: seen.append((step, step.volume)))
    assert [(step.slice, step.iteration) for step, _ in seen] == [(s, i) for s in (0, 1) for i in (1, 2, 3)]
    np.testing.assert_array_equal([seen[2][1], seen[5][1]], result.volume)
    np.testing.assert_array_equal(result.history["change"].ravel(), [step.change for step, _ in seen])


def test_progress_shows_a_bar(capsys):
    nl.reconstruct(SCAN, "sart", iterations=2, progress=True)
    assert re.search(r"sart on .*100%", capsys.readouterr().err)


def test_a_masked_slice_comes_out_as_zeros():
    stack = nl.Scan(np.stack([SINOGRAM * np.nan, SINOGRAM]), GEOMETRY, valid=np.reshape([0, 1], (2, 1, 1, 1)))
    with pytest.warns(nl.InputWarning, match="masked"):
        empty, whole = nl.reconstruct(stack, iterations=1).volume
    assert not empty.any()
    np.testing.assert_allclose(whole, nl.reconstruct(SCAN, iterations=1).volume, atol=1e-4)


@pytest.mark.filterwarnings("ignore::nlctf_gpu.InputWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["fbp", "sart", "tv", "nlctf"])
def test_odd_scans_give_finite_images(method):
    hot, blank = SINOGRAM.copy(), SINOGRAM.copy()
    hot[..., 7], blank[1] = 1e4, 0
    few = nl.Scan(SINOGRAM[:, :1], fan(32, [0]))
    for scan in few, *(nl.Scan(s, GEOMETRY) for s in (hot, blank, 0 * SINOGRAM, 1e-12 * SINOGRAM)):
        assert np.isfinite(nl.reconstruct(scan, method, iterations=2).volume).all()


@pytest.mark.parametrize("size", [1, (33, 21)])
def test_images_of_any_size(size):
    volume = nl.reconstruct(SCAN, size=size, iterations=1).volume
    assert volume.shape[1:] == tuple(np.broadcast_to(size, 2)) and 0.1 < volume[0].mean() < 0.5


def test_help_loads_no_heavy_library():
    script = "import sys, atexit, nlctf_gpu.cli as c; atexit.register(lambda: print(*sys.modules)); c.main()"
    loaded = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True).split()
    assert "typer" in loaded and not {"astra", "cupy", "scipy", "matplotlib"} & set(loaded)


def test_messages_carry_no_control_codes(tmp_path):
    outcome = nlctf("info", tmp_path / "\x1b[2Jscan.h5")
    assert outcome.code == 2 and "2Jscan.h5" in outcome.err and "\x1b" not in outcome.err
