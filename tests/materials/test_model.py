import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.devices import select_device
from nlctf_gpu.materials.model import ForwardModel, counts_by_energy
from nlctf_gpu.materials.rays import RayModel
from tests.discs import disc_image, fan


def plain(shares, table, paths):
    through = np.exp(-table @ paths)
    counts = shares @ through
    return -np.log(counts), np.einsum("ce,em,er->cmr", shares, table, through) / counts[:, None]


@given(
    st.integers(1, 13), st.sampled_from([1, 3]), st.sampled_from([1, 15, 17, 1023, 1030]), st.integers(0, 99)
)
def test_the_kernel_and_the_host_follow_beers_law(channels, materials, rays, seed):
    random = np.random.default_rng(seed)
    shares = random.random((channels, 30)) * (random.random((channels, 30)) < 0.3)
    shares[np.arange(channels), random.integers(30, size=channels)] += 0.1
    shares /= shares.sum(axis=1, keepdims=True)
    table, paths = random.uniform(0.1, 3, (30, materials)), random.uniform(-1, 4, (materials, rays))
    integrals, slopes = plain(shares, table, paths)
    model = ForwardModel(shares, table)
    np.testing.assert_allclose(model.line_integrals(paths), integrals, atol=1e-12)
    computed = RayModel(select_device("cpu"), model)(paths)
    np.testing.assert_allclose(computed[0], integrals, atol=1e-5)
    np.testing.assert_allclose(computed[1], slopes, rtol=1e-4)


def test_2048_channels_of_one_line_each_are_linear():
    table = np.random.default_rng(0).uniform(0.1, 3, (2048, 3))
    paths = np.random.default_rng(1).uniform(0, 2, (3, 4, 10))
    integrals, slopes = RayModel(select_device("cpu"), ForwardModel(np.eye(2048), table))(paths)
    np.testing.assert_allclose(integrals, np.tensordot(table, paths, 1), atol=1e-5)
    np.testing.assert_allclose(slopes[..., 2, 3], table, rtol=1e-6)


def test_rays_through_metal_stay_finite():
    model = ForwardModel(np.array([[0.5, 0.5, 0], [0, 0, 1]]), np.array([[900.0], [800], [2]]))
    paths = np.array([[3.0, -3.0]])
    assert model.line_integrals(paths)[:, 0] == pytest.approx([2400 + np.log(2), 6])
    integrals, slopes = RayModel(select_device("cpu"), model)(paths)
    assert np.isfinite(integrals).all() and np.isfinite(slopes).all()
    assert integrals[1, 0] == pytest.approx(6)


def test_a_response_of_ideal_bins_changes_nothing():
    phantom = nl.MaterialMaps(disc_image(24, 1.0, [(0, 0, 9, 1)])[None], ("water",), 1.0)
    spectrum, bins = nl.tube_spectrum(60), np.array([[20.0, 35], [35, 60]])
    boxes = [[3.0], [0.5]] * (counts_by_energy(spectrum, bins, None) > 0)
    ideal = nl.simulate(phantom, fan(24), bins_kev=bins, spectrum=spectrum, photons=None)
    boxed = nl.simulate(phantom, fan(24), response=boxes, spectrum=spectrum, photons=None)
    np.testing.assert_allclose(boxed.sinogram, ideal.sinogram, atol=1e-6)
    real = nl.simulate(phantom, fan(24), bins_kev=bins, spectrum=spectrum, response="CdTe", photons=None)
    assert real.sinogram[0].max() < 0.9 * ideal.sinogram[0].max()  # its low bin also counts hard photons


def test_a_response_is_saved_with_its_scan(tmp_path):
    scan = nl.simulate(size=16, bins_kev=[20, 33, 50], response="Si")
    nl.save(scan, tmp_path / "scan.h5")
    np.testing.assert_array_equal(nl.load(tmp_path / "scan.h5").response, scan.response)


@pytest.mark.parametrize(
    ("spectrum", "response", "message"),
    [
        (None, np.ones((2, 3)), "needs a spectrum"),
        ([[20, 1], [30, 1], [40, 0]], np.ones((3, 2)), "transposed"),
        ([[20, 1], [30, 1], [40, 0]], -np.ones((2, 3)), "not negative"),
        ([[20, 1], [30, 1], [40, 0]], [[1, 1, 1], [0, 0, 1]], "channel 2 counts no photon"),
    ],
)
def test_a_bad_response_is_refused(spectrum, response, message):
    with pytest.raises(nl.InputError, match=message):
        nl.Scan(np.zeros((2, 120, 8)), fan(8), spectrum=spectrum, response=response)
