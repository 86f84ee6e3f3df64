"""The methods that the paper compares with. Their priors are checked in tests/priors."""

import copy

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.devices import host_build, select_device
from nlctf_gpu.solver.engine import Engine
from nlctf_gpu.solver.settings import Settings
from tests.discs import disc_image, disc_sinogram, fan, noisy

SMALL_CUBES = {"patch": 3, "matches": 7, "window": 8}
SMALL_DICTIONARY = {"patch": 3, "atoms": 32, "sparsity": 4}
SMALL_OPTIONS = {
    "tv-lr": {},
    "tdl": SMALL_DICTIONARY,
    "l0tdl": SMALL_DICTIONARY,
    "sscmf": SMALL_CUBES,
    "nl-t-rpca": SMALL_CUBES,
}
each_method = pytest.mark.parametrize("method", SMALL_OPTIONS)


def disc_scan(detectors=24, channels=3, photons=300):
    geometry = fan(detectors, np.linspace(0, 360, 2 * detectors, endpoint=False))
    sinogram = disc_sinogram(geometry, channels=1) * np.linspace(1, 0.6, channels)[:, None, None]
    return nl.Scan(noisy(sinogram, photons), geometry, photons=photons)


def small_run(scan, method, **settings):
    return nl.reconstruct(scan, method, **{"iterations": 3, "options": SMALL_OPTIONS[method]} | settings)


def roughness(volume):
    return np.abs(np.diff(volume)).mean()


@each_method
@pytest.mark.slow
def test_defaults_remove_most_of_the_noise_and_record_their_time(method):
    scan = disc_scan(48)
    result, direct = nl.reconstruct(scan, method), nl.reconstruct(scan, "fbp")
    truth = disc_image(4 * 48, result.pixel_mm / 4).reshape(48, 4, 48, 4).mean(axis=(1, 3))
    truth = truth * np.linspace(1, 0.6, 3)[:, None, None]
    assert np.std(result.volume - truth) < 0.5 * np.std(direct.volume - truth)
    np.testing.assert_allclose(result.volume.mean(axis=(1, 2)), truth.mean(axis=(1, 2)), rtol=0.05)
    assert len(set(result.timings) - {"total", "compile", "data"}) == 1 and result.timings["data"] > 0


@each_method
@pytest.mark.slow
def test_strength_smooths_and_may_be_extreme(method):
    weak, usual, strong, extreme = (
        small_run(disc_scan(), method, strength=strength).volume for strength in (1e-6, 1, 3, 1e6)
    )
    assert roughness(weak) > roughness(usual) > roughness(strong) and np.isfinite(extreme).all()


@each_method
def test_negative_values_appear_only_on_request(method):
    free = small_run(disc_scan(), method, options=SMALL_OPTIONS[method] | {"non_negative": False})
    assert free.volume.min() < 0 <= small_run(disc_scan(), method).volume.min()


@pytest.mark.slow
def test_the_rank_term_lowers_the_rank_and_without_it_tv_lr_is_tv():
    scan, run = disc_scan(), {"iterations": 80}
    tv = nl.reconstruct(scan, "tv", options={"weight": 0.4}, **run).volume
    plain, coupled = (
        nl.reconstruct(scan, "tv-lr", options=nl.TvLrOptions(0.4, weight), **run).volume
        for weight in (0, 0.6)
    )
    assert np.linalg.norm(plain - tv) < 2e-3 * np.linalg.norm(tv)
    second_value = lambda volume: np.linalg.svdvals(volume.reshape(3, -1))[1]  # noqa: E731
    assert second_value(coupled) < 0.6 * second_value(plain)


def test_the_l0_term_flattens_what_the_dictionary_leaves():
    options = SMALL_DICTIONARY | {"threshold": 2.0, "non_negative": False}
    tdl, l0tdl = (small_run(disc_scan(), method, options=options).volume for method in ("tdl", "l0tdl"))
    flat_share = lambda volume: np.mean(np.abs(np.diff(volume)) < 2e-3)  # noqa: E731
    assert flat_share(l0tdl) > 2 * flat_share(tdl)


@each_method
def test_a_run_resumed_on_more_threads_gives_the_same_bits(method):
    scan, saved = disc_scan(), []

    def run(threads, **extra):
        settings = Settings(method, iterations=3, options=SMALL_OPTIONS[method])
        with Engine(select_device("cpu", threads), scan.geometry, settings) as engine:
            return engine.reconstruct(scan, engine.prepare(lambda _: scan, 1, 3), **extra).volume

    whole = run(1, observers=[lambda _, state: saved.append(copy.deepcopy(state))])
    assert {array.dtype for array in saved[0].state.values()} == {np.dtype(np.float32)}
    np.testing.assert_array_equal(run(3), whole)
    np.testing.assert_array_equal(run(3, resume=saved[0]), whole)


@each_method
def test_an_empty_scan_gives_an_empty_image(method):
    geometry = disc_scan().geometry
    scan = nl.Scan(np.zeros((3, geometry.views, geometry.detectors)), geometry, photons=300)
    with pytest.warns(nl.InputWarning, match="blank"):
        assert not small_run(scan, method).volume.any()


@each_method
@pytest.mark.parametrize(("channels", "size"), [(1, (1, 3)), (32, (13, 10))])
def test_extreme_shapes_agree_with_tv(method, channels, size, monkeypatch):
    compiler = host_build.find_compiler()
    unoptimised = host_build.Compiler((*compiler.command, "-O0"), compiler.version, compiler.fingerprint)
    monkeypatch.setattr(host_build, "find_compiler", lambda: unoptimised)
    scan, grid = disc_scan(12, channels, photons=1e5), {"size": size, "pixel_mm": 30 / max(size)}
    volume, tv = (
        small_run(scan, method, **grid).volume,
        nl.reconstruct(scan, "tv", iterations=3, **grid).volume,
    )
    assert volume.shape == (channels, *size) and np.linalg.norm(volume - tv) < 0.2 * np.linalg.norm(tv)


@pytest.mark.parametrize(
    ("options", "field", "value"),
    [
        (nl.TvLrOptions, "tv_weight", -1),
        (nl.TvLrOptions, "rank_weight", np.nan),
        (nl.TdlOptions, "atoms", 100),
        (nl.TdlOptions, "sparsity", 0),
        (nl.TdlOptions, "patch", 1),
        (nl.L0TdlOptions, "edge_threshold", 0),
        (nl.L0TdlOptions, "stride", 0),
        (nl.SscmfOptions, "depth", 0),
        (nl.SscmfOptions, "threshold", "high"),
        (nl.NlTRpcaOptions, "alpha", -1),
        (nl.NlTRpcaOptions, "sweeps", 0),
    ],
)
def test_a_bad_option_is_named(options, field, value):
    with pytest.raises(nl.InputError, match=field):
        options(**{field: value})
