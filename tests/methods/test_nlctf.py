from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import nlctf_gpu as nl
from benchmarks import cases, ellipses, quality
from nlctf_gpu.datatypes.geometry import resolve_grid
from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.inspection.statistics import measure_statistics
from nlctf_gpu.methods.base import Problem
from nlctf_gpu.methods.components import ComponentSpace, local_components
from nlctf_gpu.projection.system import System
from nlctf_gpu.solver.engine import Engine
from nlctf_gpu.solver.settings import Settings
from tests.discs import BODY, disc_image, disc_sinogram, fan, noisy


@pytest.fixture(scope="module")
def thorax():
    phantom = nl.thorax_phantom(96)
    return nl.simulate(phantom, photons=4e3), nl.true_images(phantom).volume


@pytest.mark.slow
def test_it_is_well_ahead_of_tv_and_tnv_on_the_thorax(thorax):
    scan, truth = thorax
    ours = nl.reconstruct(scan)
    assert ours.parameters["iterations"] < 12 and len(ours.estimates["spectral_basis"]) == 3
    for method, share in ("tv", 0.75), ("tnv", 0.9):
        rival = min(nl.rmse(nl.reconstruct(scan, method, strength=s).volume, truth).mean() for s in (0.6, 1))
        assert nl.rmse(ours.volume, truth).mean() < share * rival


@pytest.mark.slow
def test_exact_ellipses_keep_their_edges_and_their_faint_discs():
    volumes = [nl.reconstruct(ellipses.scan(256, seed=seed)).volume for seed in range(3)]
    assert np.mean(list(map(ellipses.mean_rmse, volumes))) < 0.46 * 0.0261  # of the best `tv`
    assert np.mean(list(map(ellipses.halo, volumes))) < 0.07
    assert np.mean(list(map(ellipses.contrast_kept, volumes))) > 0.8


def test_rays_that_one_channel_lacks_are_ignored_there_alone(thorax):
    scan, truth = thorax
    valid = np.random.default_rng(0).random((8, 1, 96)) > 0.1
    spoilt = replace(scan, sinogram=np.where(valid, scan.sinogram, np.nan), valid=valid)
    whole, masked = (nl.rmse(nl.reconstruct(s).volume, truth).mean() for s in (scan, spoilt))
    assert masked < 1.15 * whole


def test_a_small_object_with_a_spectrum_of_its_own_survives():
    geometry, insert = fan(128, np.arange(0, 360, 2.0)), [(-3, -3, 0.5, 0.25)]
    k_edge = np.array([0, 0, 0, 0, 1, 0.8, 0.6, 0.5])[:, None, None]
    body = disc_sinogram(geometry, BODY[:1], 8)
    scan = nl.Scan(noisy(body + k_edge * disc_sinogram(geometry, insert, 1), 5e3), geometry)
    from_other_slices = measure_statistics([nl.Scan(noisy(body, 5e3, seed=1), geometry)])
    assert from_other_slices.components == 1
    with Engine(CpuDevice(), geometry, Settings()) as engine:
        result = engine.reconstruct(scan, from_other_slices)
    middle = disc_image(128, result.pixel_mm, [(-3, -3, 0.3, 1)]) > 0
    contrast = result.volume[:, middle].mean(axis=1) - 0.4 * 0.8 ** np.arange(8)
    assert contrast[4] - contrast[3] > 0.8 * 0.25


def test_a_checkpoint_with_other_components_is_done_again(thorax):
    scan, runs = thorax[0], []
    statistics = measure_statistics([scan])
    with Engine(CpuDevice(), scan.geometry, Settings(iterations=1)) as engine:
        whole = engine.reconstruct(scan, statistics, [lambda _, run: runs.append(run)])
        state = {name: array[:2] for name, array in runs[0].state.items() if name != "basis"}
        resumed = engine.reconstruct(scan, statistics, resume=replace(runs[0], state=state))
    np.testing.assert_array_equal(resumed.volume, whole.volume)


def test_noise_alone_adds_no_component_and_a_blob_adds_its_own():
    planes = np.random.default_rng(1).normal(size=(5, 100, 100))
    assert len(local_components(planes)) == 0
    planes[:, 40:46, 70:76] += 2 * np.array([0.6, 0, -0.8, 0, 0])[:, None, None]
    (found,) = local_components(planes)
    assert found @ [0.6, 0, -0.8, 0, 0] > 0.95


@pytest.mark.slow
def test_a_k_edge_is_found_at_an_eighth_of_the_papers_photons():
    """In this draw its blob stands seven standard deviations high."""
    case = cases.k_edge(256, seed=0)
    device = CpuDevice()
    system = System(device, case.scan.geometry, resolve_grid(case.scan.geometry, **case.grid))
    problem = Problem(system, device.asarray(case.scan.sinogram), None, measure_statistics([case.scan]), 1.0)
    space, every = ComponentSpace(problem, 0), ComponentSpace(problem, 8)
    kept, whole = (
        np.diff(quality.insert_contrast(case, s.to_channels(s.first_image)))[4] for s in (space, every)
    )
    assert len(space.basis) < 6 and kept > 0.8 * whole > 0


def test_a_uniform_disc_gets_no_texture():
    geometry = fan(128)
    result = nl.reconstruct(nl.Scan(noisy(disc_sinogram(geometry, BODY[:1]), 3e3), geometry))
    flat = disc_image(128, result.pixel_mm, [(0, 0, 7, 1)]) > 0
    for channel, image in enumerate(result.volume):
        assert image[flat].mean() == pytest.approx(0.4 * 0.8**channel, rel=0.01)
        assert quality.texture_percent(image, flat) < 2


def test_weights_that_span_orders_of_magnitude_still_converge():
    geometry, dense = fan(96), [(x, y, radius, 5 * per_cm) for x, y, radius, per_cm in BODY]
    sinogram = disc_sinogram(geometry, dense)
    assert sinogram.max() > 8.5
    result = nl.reconstruct(nl.Scan(noisy(sinogram, 3e5), geometry))
    flat = disc_image(96, result.pixel_mm, [(-5, -2, 2.5, 1)]) > 0
    assert np.abs(result.volume[0, flat] / 2 - 1).mean() < 0.025


@pytest.mark.slow
def test_the_quail_at_all_views_gets_no_speckle(real_data):
    """Its detector hides a tenth of its noise from fine differences."""
    case = cases.quail(every=1)
    ours = nl.reconstruct(case.scan, **case.grid).volume
    assert quality.texture_percent(ours[1], case.circle(*cases.QUAIL_FLAT_TISSUE)) < 0.7


@pytest.mark.slow
def test_the_quail_at_every_sixth_view(real_data):
    case = cases.quail(every=6)
    full = nl.reconstruct(case.ideal, "fbp", **case.grid).volume
    ours, sparse = (nl.reconstruct(case.scan, method, **case.grid).volume for method in ("nlctf", "fbp"))
    flat = case.circle(*cases.QUAIL_FLAT_TISSUE)
    assert nl.rmse(ours, full).mean() < 0.5 * nl.rmse(sparse, full).mean()
    assert quality.texture_percent(ours[1], flat) < 2.5
    assert ours[:, flat].mean(axis=1) == pytest.approx(full[:, flat].mean(axis=1), rel=0.02)
    # Air pockets and bone, by the full scan, keep their contrast against the tissue.
    known, tissue = gaussian_filter(full[1], 1.5), full[1, flat].mean()
    for detail in (known < 0.5 * tissue) & case.circle(0, 18), known > 1.6 * tissue:
        assert (ours[1, detail].mean() - tissue) / (full[1, detail].mean() - tissue) > 0.85


def test_a_zoomed_image_is_weighted_by_all_that_its_rays_crossed():
    geometry, problems = fan(128, np.arange(0, 360, 2.0)), []
    exact = disc_sinogram(geometry, [(0, 0, 13, 1.2)], 1)
    scan = nl.Scan(noisy(exact, 2e4), geometry, photons=2e4)
    with Engine(CpuDevice(), geometry, Settings(size=32, pixel_mm=0.23, iterations=1)) as engine:
        engine.reconstruct(
            scan, measure_statistics([scan]), [lambda method, _: problems.append(method.problem)]
        )
    assert problems[0].sinogram.max() < 0.6 * exact.max()
    np.testing.assert_allclose(
        problems[0].ray_weights()[..., 48:80], 2e4 * np.exp(-exact[..., 48:80]), rtol=0.15
    )


def test_a_checkpoint_in_units_of_another_noise_gives_the_right_image():
    geometry, runs = fan(64), []
    scan = nl.Scan(noisy(disc_sinogram(geometry), 3e3), geometry)
    statistics = measure_statistics([scan])
    noise = replace(statistics.noise, levels=2 * statistics.noise.levels)
    former = replace(statistics, noise=noise, channel_noise=2 * statistics.channel_noise)
    with Engine(CpuDevice(), geometry, Settings(iterations=1)) as engine:
        engine.reconstruct(scan, former, [lambda _, run: runs.append(run)])
    del runs[0].state["image_noise"]
    with Engine(CpuDevice(), geometry, Settings(iterations=6)) as engine:
        whole, resumed = (engine.reconstruct(scan, statistics, resume=run).volume for run in (None, runs[0]))
    assert 0 < np.linalg.norm(resumed - whole) < 0.05 * np.linalg.norm(whole)
