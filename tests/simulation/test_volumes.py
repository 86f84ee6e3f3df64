from dataclasses import replace

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.ellipsoids import cone, ellipsoid_sinogram, ellipsoid_volume

HELIX = cone(32, 10, 60, 3, 8, source_z_mm=3)
POSITIONS = np.arange(-10, 10.1, 0.5)
VOLUME = ellipsoid_volume(48, 0.5, POSITIONS)[:, None] * np.array([1, 0.8])[:, None, None]


def test_project_puts_the_slices_where_it_is_told():
    exact = ellipsoid_sinogram(HELIX)
    placed = nl.project(VOLUME, HELIX, 0.5, slice_positions_mm=POSITIONS)
    assert (placed - exact).std() < 0.05 * exact.std()
    centred = nl.project(VOLUME[:, 0], HELIX, 0.5, slice_mm=0.6)
    moved = nl.project(VOLUME, HELIX, 0.5, slice_positions_mm=1.2 * POSITIONS + 3)
    np.testing.assert_allclose(centred, moved[:, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("volume", "placing", "cause"),
    [
        (VOLUME[0, 0], {}, "a cone needs"),
        (VOLUME, {"slice_positions_mm": POSITIONS**3}, "evenly spaced"),
        (VOLUME, {"slice_positions_mm": POSITIONS, "slice_mm": 1}, "leave out slice_mm"),
    ],
)
def test_project_refuses_what_it_cannot_place(volume, placing, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.project(volume, HELIX, 0.5, **placing)


def test_maps_are_simulated_as_their_true_images_are_at_one_energy():
    maps = nl.MaterialMaps(VOLUME[:, :1], ["water"], 0.5, slice_positions_mm=POSITIONS)
    beam = {"bins_kev": [30, 50], "spectrum": [[40, 1]]}
    scan = nl.simulate(maps, HELIX, photons=None, **beam)
    exact = 0.2683 * ellipsoid_sinogram(HELIX, channels=1)  # water at 40 keV, from NIST
    assert (scan.sinogram - exact).std() < 0.05 * exact.std()
    of_images = nl.simulate(nl.true_images(maps, **beam), HELIX, photons=None)
    np.testing.assert_allclose(of_images.sinogram, scan.sinogram, atol=1e-5)
    with pytest.raises(nl.InputError, match="needs a phantom with slices"):
        nl.simulate(replace(maps, maps=maps.maps[0], slice_positions_mm=None), HELIX)


def test_the_chest_changes_along_the_axis_and_keeps_its_mass_on_any_grid():
    coarse, fine = (nl.thorax_phantom(size, 33 / size, size).maps for size in (40, 64))
    np.testing.assert_allclose(coarse.mean(axis=(0, 2, 3)), fine.mean(axis=(0, 2, 3)), rtol=0.2)
    assert not fine[[0, -1]].max() > 0.01
    assert np.abs(fine[30, 1] - fine[33, 1]).max() > 0.3  # ribs and vertebrae come and go


def test_the_command_writes_a_cone_and_the_truth_of_its_default_volume(tmp_path):
    scan, truth = tmp_path / "scan.h5", tmp_path / "truth.h5"
    words = ("--size", 40, "--rows", 15, "--bins", "30,34,50", "--noise-free", "--truth", truth)
    assert "15 rows, 2 channels" in nlctf("simulate", "-o", scan, *words).out
    result, expected = nl.reconstruct(nl.load(scan), "fbp"), nl.load(truth)
    np.testing.assert_allclose(result.slice_positions_mm, expected.slice_positions_mm, atol=1e-9)
    assert (result.volume - expected.volume).std() < 0.2 * expected.volume.std()
