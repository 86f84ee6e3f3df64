import numpy as np
import pytest
from scipy.ndimage import maximum_filter, minimum_filter

import nlctf_gpu as nl
from nlctf_gpu.datatypes.geometry import Grid, resolve_grid
from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.projection.fbp import Fbp
from tests.discs import BODY, disc_image, disc_sinogram, fan

SIZE, PIXEL_MM = 100, 0.25
FULL = np.arange(0, 360, 1.0)
RANDOM = np.random.default_rng(3)

SCANS = {
    "flat": fan(160, FULL),
    "curved": fan(160, FULL, nl.CurvedFanBeam),
    "parallel, half a turn": fan(160, FULL[:180], nl.ParallelBeam),
    "parallel, both ends": fan(160, FULL[:181], nl.ParallelBeam, detector_offset_mm=0.4),
    "detector offset": fan(160, FULL, detector_offset_mm=1.3),
    "half a fan": fan(160, FULL, detector_offset_mm=22),
    "axis offset": fan(160, FULL, axis_offset_mm=1.5),
    "short": fan(160, FULL[:215] + 250),
    "short, curved, shifted": fan(160, FULL[:220], nl.CurvedFanBeam, axis_offset_mm=0.8),
    "three quarters": fan(160, FULL[:270]),
    "clockwise": fan(160, -FULL),
    "last view repeated": fan(160, np.arange(361.0)),
    "two turns": fan(160, np.arange(0, 720, 1.0)),
    "uneven and unsorted": fan(160, RANDOM.permutation(np.r_[0:90:0.3, 90:360:1.2])),
}


def flat_error(image, discs=BODY, pixel_mm=PIXEL_MM):
    """The error away from the edges, over the truth there."""
    truth = disc_image(len(image), pixel_mm, discs)
    return (image - truth)[maximum_filter(truth, 5) == minimum_filter(truth, 5)]


def fbp(geometry, discs=BODY, **settings):
    scan = nl.Scan(disc_sinogram(geometry, discs, channels=1), geometry)
    return nl.reconstruct(scan, "fbp", **{"size": SIZE, "pixel_mm": PIXEL_MM, **settings}).volume[0]


@pytest.mark.parametrize("name", SCANS)
def test_discs_come_out_at_their_attenuation(name):
    error = flat_error(fbp(SCANS[name], options={"filter": "hann"}))
    assert abs(error.mean()) < 0.001
    assert error.std() < 0.012


def test_the_default_filter_is_the_plain_ramp():
    geometry = fan(33, [0.0], nl.ParallelBeam)
    sinogram = np.zeros((1, 1, 33))
    sinogram[0, 0, 16] = 1
    row = nl.reconstruct(nl.Scan(sinogram, geometry), "fbp").volume[0, 0]
    np.testing.assert_allclose(row[16:20] / row[16], [1, -4 / np.pi**2, 0, -4 / (3 * np.pi) ** 2], atol=1e-5)


def test_windows_lower_the_noise_in_order():
    scan = nl.Scan(np.random.default_rng(0).normal(0, 0.01, (1, 120, 96)), fan())
    spreads = [
        nl.reconstruct(scan, "fbp", options=nl.FbpOptions(name)).volume.std()
        for name in ("ramp", "shepp-logan", "cosine", "hann")
    ]
    assert np.all(np.diff(spreads) < 0)


WIDE = ((1, 0.5, 19, 0.3), *BODY[1:])


@pytest.mark.parametrize("method", ["fbp", "sart", "tv"])
def test_an_object_wider_than_the_field_has_no_bright_rim(method):
    geometry = fan(80, FULL[::3])
    image = fbp(geometry, WIDE, size=64, pixel_mm=0.4) if method == "fbp" else None
    if image is None:
        scan = nl.Scan(disc_sinogram(geometry, WIDE, channels=1), geometry)
        image = nl.reconstruct(scan, method, size=64, pixel_mm=0.4, iterations=8).volume[0]
    radii = np.hypot(*np.mgrid[:64, :64] - 31.5)
    assert np.median(image[radii < 8]) == pytest.approx(0.3, rel=0.1)
    assert np.median(image[(radii > 29) & (radii < 32)]) == pytest.approx(0.3, rel=0.1)


def test_an_iterative_zoom_into_the_object_is_right():
    geometry = fan(96, FULL[::3])
    scan = nl.Scan(disc_sinogram(geometry, channels=1), geometry)
    error = flat_error(
        nl.reconstruct(scan, "sart", size=48, pixel_mm=0.2, iterations=4).volume[0], pixel_mm=0.2
    )
    assert abs(error.mean()) < 0.01
    assert error.std() < 0.04


def test_an_object_that_fills_the_corners_keeps_them():
    square = np.ones((1, 48, 48))
    scan = nl.Scan(nl.project(square, fan(48)), fan(48))
    np.testing.assert_allclose(nl.reconstruct(scan, "sart", iterations=10).volume, square, atol=0.05)


@pytest.mark.parametrize("kind", [nl.ParallelBeam, nl.FanBeam])
def test_wide_pixels_have_no_more_noise_or_blur_than_wide_elements(kind):
    fine, coarse = fan(384, kind=kind), fan(48, kind=kind)
    noise = np.random.default_rng(0).normal(0, 0.03, (1, 120, 384))
    rays = np.concatenate([noise, disc_sinogram(fine, channels=1)]).astype(np.float32)
    grid = resolve_grid(coarse, None, None)
    direct = Fbp(CpuDevice(), fine, grid)(rays)
    binned = Fbp(CpuDevice(), coarse, grid)(rays.reshape(2, 120, 48, 8).mean(axis=-1))
    assert direct[0].std() < 1.1 * binned[0].std()
    truth = disc_image(384, grid.pixel_mm / 8).reshape(48, 8, 48, 8).mean(axis=(1, 3))
    assert (direct[1] - truth).std() < 1.1 * (binned[1] - truth).std()


def test_a_narrow_overlap_leaves_no_ring():
    geometry = nl.ParallelBeam(0.5, 32, np.arange(0, 360, 3.0), 5.1)
    rays = disc_sinogram(geometry, [(0, 0, 11, 0.4)], 1).astype(np.float32)
    image = Fbp(CpuDevice(), geometry, Grid(24, 24, 0.5))(rays)
    assert np.abs(image - 0.4).max() < 0.01
