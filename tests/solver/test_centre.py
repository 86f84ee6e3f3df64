"""`centre_mm`: a region anywhere."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.datatypes.geometry import Grid
from nlctf_gpu.devices import select_device
from nlctf_gpu.projection import make_projector, matched_pair
from nlctf_gpu.solver.engine import Engine
from nlctf_gpu.solver.settings import Settings
from tests.commands import nlctf
from tests.discs import disc_image, disc_sinogram, fan, noisy
from tests.ellipsoids import BODY, cone, ellipsoid_sinogram, ellipsoid_volume

KINDS = [nl.FanBeam, nl.CurvedFanBeam, nl.ParallelBeam]
CONES = {
    "circle": cone(32, 48, 48, row_pitch_mm=1.0, tilt_deg=1.0),
    "helix": cone(32, 8, 192, turns=6, feed_mm=6.0),
}
PIXEL_MM = 0.5
CENTRE_MM = (5.0, 3.0)  # so 16 pixels are rows 14 to 30 and columns 30 to 46 of 56
CROP = (..., slice(14, 30), slice(30, 46))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def fan_scan(kind=nl.FanBeam):
    geometry = fan(64, np.arange(0, 360, 4.0), kind)
    return nl.Scan(noisy(disc_sinogram(geometry, channels=2), 1e5), geometry, photons=1e5)


def cone_scan(path):
    return nl.Scan(noisy(ellipsoid_sinogram(CONES[path]), 1e5), CONES[path], photons=1e5)


@pytest.mark.parametrize(
    ("kind", "projector"),
    [*((kind, "builtin") for kind in KINDS), (nl.FanBeam, "astra"), (nl.ParallelBeam, "astra")],
)
def test_a_disc_off_the_axis_gives_its_line_integrals(kind, projector):
    geometry = fan(kind=kind, detector_offset_mm=0.4)
    image = disc_image(80, 0.1, [(0.5, -0.2, 3, 1.0)])[None].astype(np.float32)
    found = nl.project(image, geometry, 0.1, "cpu", projector=projector, centre_mm=(6.03, -4.51))
    exact = disc_sinogram(geometry, [(6.53, -4.71, 3, 1.0)], 1)
    assert rms(found - exact) < 0.03 * rms(exact)


@pytest.mark.parametrize("path", CONES)
def test_a_ball_off_the_axis_gives_its_line_integrals(path):
    heights_mm = 2 + (np.arange(40) - 19.5) * 0.25
    volume = ellipsoid_volume(40, 0.25, heights_mm, [((0.3, -0.2, 2), (4, 4, 4), 1.0)])[:, None]
    found = nl.project(volume, CONES[path], 0.25, "cpu", slice_positions_mm=heights_mm, centre_mm=(6, -4))
    exact = ellipsoid_sinogram(CONES[path], [((6.3, -4.2, 2), (4, 4, 4), 1.0)], 1)
    assert rms(found - exact) < 0.1 * rms(exact)


@pytest.mark.parametrize("pair", [make_projector, matched_pair])
@pytest.mark.parametrize(
    "geometry", [fan(32, kind=kind) for kind in KINDS] + [CONES["circle"]], ids=lambda g: g.kind
)
def test_back_projection_onto_a_region_is_a_crop(geometry, pair):
    slices = 4 if isinstance(geometry, nl.ConeBeam) else None
    shape = (1, geometry.rows, geometry.views, 32) if slices else (1, geometry.views, 32)
    rays, device = np.random.default_rng(0).random(shape, np.float32), select_device("cpu")
    whole = pair(device, geometry, Grid(56, 56, PIXEL_MM, slices)).back(rays)
    region = pair(device, geometry, Grid(16, 16, PIXEL_MM, slices, centre_mm=CENTRE_MM)).back(rays)
    np.testing.assert_allclose(region, whole[CROP], rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_fbp_of_a_region_is_a_crop(kind):
    whole = nl.reconstruct(fan_scan(kind), "fbp", 56, PIXEL_MM)
    region = nl.reconstruct(fan_scan(kind), "fbp", 16, PIXEL_MM, centre_mm=CENTRE_MM)
    np.testing.assert_allclose(region.volume, whole.volume[CROP], atol=1e-4)
    assert (region.centre_mm, whole.centre_mm) == (CENTRE_MM, (0, 0))


@pytest.mark.parametrize("method", ["sart", "tv", "nlctf"])
def test_an_iterative_region_is_as_true_as_the_crop(method):
    truth = disc_image(224, PIXEL_MM / 4).reshape(56, 4, 56, 4).mean(axis=(1, 3))[CROP]
    whole = nl.reconstruct(fan_scan(), method, 56, PIXEL_MM)
    region = nl.reconstruct(fan_scan(), method, 16, PIXEL_MM, centre_mm=CENTRE_MM, check=method == "tv")
    # On any small grid, SART reaches the noise in fewer passes.
    assert rms(region.volume[0] - truth) < (1.3 if method == "sart" else 1.1) * rms(
        whole.volume[0][CROP] - truth
    )
    assert region.volume.mean() == pytest.approx(whole.volume[CROP].mean(), rel=0.01)


@pytest.mark.filterwarnings("ignore:the image had not settled")
@pytest.mark.parametrize("method", ["fbp", pytest.param("nlctf", marks=pytest.mark.slow)])
@pytest.mark.parametrize("path", CONES)
def test_a_region_of_a_cone_is_as_true_as_the_crop(path, method):
    whole = nl.reconstruct(cone_scan(path), method, 28, 1.0, slices=16)
    region = nl.reconstruct(cone_scan(path), method, 8, 1.0, slices=6, centre_mm=(5, 3, 2), slab_slices=3)
    np.testing.assert_allclose(region.slice_positions_mm, whole.slice_positions_mm[7:13], atol=1e-9)
    crop = whole.volume[7:13, 0, 7:15, 15:23]
    truth = ellipsoid_volume(28, 1.0, region.slice_positions_mm, BODY)[:, 7:15, 15:23]
    assert rms(region.volume[:, 0] - truth) < 1.1 * rms(crop - truth)
    assert rms(region.volume[:, 0] - crop) < (0.002 if method == "fbp" else 0.05) * rms(crop)


def test_a_region_has_the_pixels_of_the_whole_and_ends_at_its_edge():
    whole = nl.reconstruct(cone_scan("circle"), "fbp")
    region = nl.reconstruct(cone_scan("circle"), "fbp", centre_mm=np.array([4, -1, 3]) * whole.pixel_mm)
    assert region.pixel_mm == whole.pixel_mm
    assert region.volume.shape == (len(whole.volume) - 6, 2, 24, 24)
    np.testing.assert_allclose(region.volume, whole.volume[6:, :, 5:29, 8:], atol=1e-3)
    again = nl.reconstruct(cone_scan("circle"), **region.parameters)
    np.testing.assert_array_equal(again.volume, region.volume)


@pytest.mark.parametrize("path", CONES)
def test_a_cone_reads_no_ray_that_the_region_does_not_need(tmp_path, path):
    scan, result = tmp_path / "scan.h5", tmp_path / "result.h5"
    nl.save(cone_scan(path), scan)
    with h5py.File(scan, "r+") as file:  # reading any of these is an error
        file["sinogram"][np.s_[:26] if path == "circle" else np.s_[:, :, :80]] = np.nan
    options = ("--method", "fbp", "--centre-mm", "-2,-5,5", "--size", 8, "--slices", 4, "--slab-slices", 2)
    code, _, err = nlctf("reconstruct", scan, "-o", result, *options)
    assert (code, "warning" in err) == (0, False), err
    wanted = nl.reconstruct(cone_scan(path), "fbp", 8, slices=4, slab_slices=2, centre_mm=(-2, -5, 5))
    np.testing.assert_array_equal(nl.load(result).volume, wanted.volume)
    assert nl.load(result).centre_mm == (-2, -5)
    options += ("--resume",)
    assert "up to date" in nlctf("reconstruct", scan, "-o", result, *options).out
    assert nlctf("show", result, "--residual", scan, "-o", tmp_path / "left.png").code == 0

    moved = nlctf("reconstruct", scan, "-o", result, *options, "--centre-mm", "-2,-5,6").err
    assert "centre_mm was -2.0,-5.0,5.0" in moved
    with h5py.File(scan, "r+") as file:
        file["sinogram"][np.s_[34] if path == "circle" else np.s_[:, :, 122]] = 0.5
    assert "the scan has changed" in nlctf("reconstruct", scan, "-o", result, *options).err


def test_slices_past_the_scan_are_named():
    with pytest.warns(nl.InputWarning, match="covers only 6 of the 10 slices"):
        nl.reconstruct(cone_scan("circle"), "fbp", 8, 1.0, slices=10, centre_mm=(0, 0, 11))


@pytest.mark.parametrize(
    ("centre_mm", "cause"),
    [
        (3.0, r"must be \(x, y\)"),
        ("12", r"must be \(x, y\)"),
        ((1, 2, 3, 4), r"must be \(x, y\)"),
        ((1, np.nan), "finite"),
        ((120, 80), "144.2 mm from the axis"),
        ((0, 0, 40), "covers -12 to 12 mm"),
    ],
)
def test_a_bad_centre_is_refused(centre_mm, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.reconstruct(cone_scan("circle"), "fbp", centre_mm=centre_mm)


def test_only_a_cone_has_a_z():
    scan = fan_scan()
    with pytest.raises(nl.InputError, match="z only for a cone"):
        nl.reconstruct(replace(scan, sinogram=np.stack([scan.sinogram] * 2)), "fbp", centre_mm=(0, 0, 1))


def test_the_bar_moves_while_the_exterior_is_estimated():
    scan, shares = fan_scan(), []
    settings = Settings("sart", 16, iterations=2, centre_mm=CENTRE_MM)
    with Engine(select_device("cpu"), scan.geometry, settings) as engine:
        engine.reconstruct(scan, engine.prepare(lambda _: scan, 1, 2), progress=shares.append)
    assert shares == sorted(shares) and shares[-1] == 1 and np.count_nonzero(np.array(shares) <= 0.25) >= 10


@pytest.mark.slow
def test_maps_of_a_region_read_as_those_of_the_whole():
    scan, names = nl.simulate(size=64, views=90, bins_kev=[20, 30, 50], photons=1e6), ["water", "bone"]
    whole = nl.reconstruct_materials(scan, names, iterations=4)
    centre_mm = (8 * whole.pixel_mm, -4 * whole.pixel_mm)
    region = nl.reconstruct_materials(scan, names, 24, iterations=4, centre_mm=centre_mm)
    crop = whole.maps[:, 24:48, 28:52]
    assert region.centre_mm == centre_mm and rms(region.maps - crop) < 0.1 * rms(crop)
