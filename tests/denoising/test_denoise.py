import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlctf_gpu as nl
from benchmarks import denoising as benchmark
from benchmarks import ellipses
from nlctf_gpu.denoising import denoise
from nlctf_gpu.denoising.tiles import Tiling
from nlctf_gpu.support.memory_sizes import memory_bytes
from tests.denoising.scenes import ROD_PER_CM, discs, fbp_noise, radii, rod_fbp

pytestmark = pytest.mark.filterwarnings("error")
NOISE = 0.05


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def noisy_discs(size=64):
    return discs(size) + NOISE * fbp_noise((2, size, size))


def test_the_fbp_of_exact_ellipses_loses_two_thirds_of_its_error():
    noisy, truth = benchmark.ellipses_fbp(256, 0), ellipses.truth(256, bins_kev=benchmark.BINS_KEV)
    assert nl.rmse(denoise(noisy).volume, truth).mean() < 0.33 * nl.rmse(noisy, truth).mean()


@pytest.mark.parametrize("is_panel", [False, True], ids=["white", "panel"])
@pytest.mark.parametrize("window", ["ramp", "hann"])
@pytest.mark.parametrize("kind", ["fan", "cone"])
def test_a_rod_gains_no_pores_and_keeps_its_own(kind, window, is_panel):
    noisy, exact = rod_fbp(kind, window, is_panel)
    clean, size = denoise(noisy).volume, noisy.volume.shape[-1]
    inside = radii(size) * noisy.pixel_mm < 10
    uniform = inside & (np.arange(size)[:, None] > size / 2)
    assert (
        np.abs(clean - ROD_PER_CM)[..., uniform].max()
        < 0.6 * (noisy.volume - exact.volume)[..., uniform].std()
    )
    pores = inside & (exact.volume < ROD_PER_CM / 2)
    assert ROD_PER_CM - clean[pores].mean() == pytest.approx(ROD_PER_CM - exact.volume[pores].mean(), rel=0.1)


@pytest.mark.parametrize(("hann", "depth"), [(False, 4), (True, 8)])
def test_a_faint_pore_is_kept_where_the_slices_share_their_noise(hann, depth):
    noise = fbp_noise((13, 1, 64, 64), hann)
    noise = (noise[1:] + noise[:-1]) / 2**0.5
    distances = np.hypot(radii(64), np.arange(12)[:, None, None, None] - 5.5)
    clean = denoise(noise - depth * (distances < 2.5)).volume
    assert clean[distances < 2.5].mean() < -0.8 * depth and np.abs(clean[distances > 6]).max() < 0.4


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.full((2, 40, 40), -3.0),
        lambda: discs()[None].repeat(3, axis=0),
        lambda: np.indices((1, 64, 64))[2] // 2 % 2,
        lambda: np.exp(-((radii(96)[None] / 30) ** 2)),
        lambda: nl.true_images(nl.thorax_phantom(128)).volume,
    ],
    ids=["constant", "discs", "bars", "smooth", "thorax"],
)
def test_images_without_noise_stay_as_they_are(make):
    images = make().astype(np.float32)
    with pytest.warns(nl.InputWarning, match="no part of the images looks like noise"):
        np.testing.assert_array_equal(denoise(images).volume, images)


@pytest.mark.parametrize("fill", [0, -32768])
def test_the_outside_of_the_field_and_empty_slices_keep_their_value(fill):
    field, truth = radii(96) < 47.6, discs(96)
    images = np.where(field, truth + NOISE * fbp_noise((5, 2, 96, 96)), fill)
    images[0] = fill
    result = denoise(images)
    np.testing.assert_array_equal(result.volume[images == fill], fill)
    assert result.estimates["image_noise"] == pytest.approx([NOISE] * 2, rel=0.1)
    errors = (result.volume - truth)[1:, :, field]
    assert rms(errors) < 0.3 * NOISE and np.abs(errors).max() < 5 * NOISE


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(-6, 6), min_size=2, max_size=2), st.floats(-50, 50))
def test_the_result_does_not_depend_on_each_channels_units(exponents, offset):
    scales = 10 ** np.reshape(exponents, (2, 1, 1))
    converted = denoise((noisy_discs() + offset) * scales).volume / scales - offset
    assert rms(converted - denoise(noisy_discs()).volume) < 0.03 * NOISE


def test_a_channel_with_no_noise_of_its_own_is_kept():
    images = np.concatenate([noisy_discs()[[0, 1, 0]], np.full((1, 64, 64), 7)])
    clean = denoise(images).volume
    np.testing.assert_allclose(clean[2:], [clean[0], images[3]], atol=1e-4)
    assert rms(clean[:2] - discs()) < 0.3 * NOISE


def test_a_small_object_with_a_spectrum_of_its_own_survives_among_many_channels():
    truth, spot = discs(96, 1) * np.linspace(2, 1, 40)[:, None, None], np.roll(radii(96), -15, axis=0) < 2.6
    truth[20:, spot] += 2 * NOISE
    result = denoise(truth + NOISE * fbp_noise(truth.shape))
    assert result.estimates["components"] <= 3
    assert np.abs(result.volume - truth)[:, spot].mean() < 0.3 * NOISE


def test_strength_orders_what_is_removed():
    removed = [rms(denoise(noisy_discs(), strength=s).volume - noisy_discs()) for s in (0.1, 0.4, 1)]
    assert removed == sorted(removed) and removed[0] < 0.5 * NOISE < 0.9 * NOISE < removed[2]


@pytest.mark.parametrize(("shape", "memory"), [((2, 256, 256), "4MB"), ((60, 1, 48, 48), "12MB")])
def test_tiles_leave_no_seams(shape, memory):
    shading = np.sin(np.indices(shape).sum(axis=0) / 40)
    images = (0.2 * shading + discs(shape[-1], shape[-3]) + NOISE * fbp_noise(shape)).astype(np.float32)
    whole, tiled = denoise(images), denoise(images, memory=memory)
    assert whole.estimates["tiles"] == 1 < tiled.estimates["tiles"]
    for axis in (0, -2, -1) if len(shape) == 4 else (-2, -1):
        steps = np.moveaxis(np.diff(tiled.volume - whole.volume, axis=axis), axis, 0)
        assert max(map(rms, steps)) < 0.1 * NOISE


def test_tiles_stay_within_the_memory():
    images = discs(64, 1) + NOISE * fbp_noise((8, 1, 64, 64))
    denoise(images)
    images = np.tile(images, (3, 1, 3, 3))
    tracemalloc.start()
    try:
        denoise(images, memory="40MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 15e6 < peak - images.nbytes < 40e6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.tuples(st.integers(25, 60), *[st.integers(65, 150)] * 2), st.tuples(*[st.integers(1, 3)] * 3))
def test_the_tiles_weights_sum_to_one(shape, counts):
    total = np.zeros(shape)
    for box, weights in Tiling(shape, counts):
        total[box] += weights
    np.testing.assert_allclose(total, 1, rtol=1e-5)


def test_a_result_keeps_what_describes_it_and_loses_its_spread():
    images = noisy_discs()[None].repeat(2, axis=0)
    known = {"bins_kev": [20, 30, 40], "slice_positions_mm": [3, 5], "metadata": {"sample": "a"}}
    result = denoise(nl.Reconstruction(images, 0.2, units="HU", method="fbp", spread=images, **known))
    np.testing.assert_array_equal(images[0], noisy_discs())
    assert (result.pixel_mm, result.units, result.method, result.spread) == (0.2, "HU", "denoise", None)
    assert (result.bins_kev.tolist(), result.slice_positions_mm.tolist()) == ([[20, 30], [30, 40]], [3, 5])
    assert result.metadata["sample"] == "a" and result.metadata["before_denoising"]["method"] == "fbp"
    assert result.volume.min() < 0


@pytest.mark.parametrize(
    ("images", "keywords", "message"),
    [
        (np.zeros((64, 64)), {}, r"must be \(channel, row, column\)"),
        (np.zeros((64, 64, 3)), {}, "64 x 3 pixels"),
        (np.full((1, 64, 64), np.nan), {}, "NaN"),
        (np.full((1, 64, 64), -3e38), {}, "marks missing values"),
        (discs(), {"strength": 0}, "strength must be positive"),
        (discs(), {"pixel_mm": -1}, "pixel_mm must be positive"),
        (discs(), {"memory": "6"}, "with its unit"),
        ("absent.tif", {}, "does not exist"),
    ],
)
def test_bad_input_is_named(images, keywords, message):
    with pytest.raises(nl.InputError, match=message):
        denoise(images, **keywords)


def test_too_little_memory_names_the_setting():
    with pytest.raises(nl.DeviceError, match=r"smallest tile needs .*--memory"):
        denoise(noisy_discs(), memory="10kB")


def test_sizes_of_memory():
    sizes = {
        "6GB": 6e9,
        " 1.5 gb ": 1.5e9,
        "6GiB": 6 * 2**30,
        "500M": 5e8,
        "55.3 kB": 55300,
        "9 B": 9,
        2e6: 2e6,
    }
    assert {size: memory_bytes(size) for size in sizes} == sizes
    for size in ("", "GB", "-1GB", "0GB", "1,5GB", "6 GBs", True, None, float("inf")):
        with pytest.raises(nl.InputError, match="memory must be"):
            memory_bytes(size)


@pytest.mark.slow
@pytest.mark.skipif("NLCTF_TEST_DATA" not in os.environ, reason="NLCTF_TEST_DATA is not set")
def test_the_measured_mouse_meets_its_targets():
    noisy = benchmark.read_mouse(Path(os.environ["NLCTF_TEST_DATA"]))
    *vials, detail, edges = benchmark.mouse_rows(noisy, denoise(noisy).volume)
    assert [row for row in vials if row[2] and row[1] > row[2]] == []
    assert detail[1] < 0.02 and edges[1] < 1.25
