from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.datatypes.coverage import crossed_heights_mm
from nlctf_gpu.datatypes.geometry import rays_through, resolve_grid
from nlctf_gpu.datatypes.scan import part_of, slice_of
from tests.discs import disc_sinogram, fan
from tests.ellipsoids import cone, ellipsoid_sinogram, ray_ends

CROOKED = cone(24, 12, 20, 2, 9, tilt_deg=4, row_offset_mm=3, detector_offset_mm=2, axis_offset_mm=0.5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"rows": 0}, "rows must be"),
        ({"row_pitch_mm": 100}, "all in mm"),
        ({"tilt_deg": 90}, "runs across"),
        ({"source_z_mm": [0, 1]}, "one for each of the 20 views"),
        ({"source_z_mm": np.nan}, "NaN"),
    ],
)
def test_an_impossible_cone_is_refused(change, cause):
    with pytest.raises(nl.InputError, match=cause):
        replace(CROOKED, **change)


def test_frames_in_place_of_a_sinogram_get_a_hint():
    with pytest.raises(nl.InputError, match=r"transpose\(1, 0, 2\)"):
        nl.Scan(np.zeros((20, 12, 24)), CROOKED)


def test_the_default_voxels_are_cubes_centred_on_what_is_covered():
    grid = resolve_grid(cone(48, 20, row_offset_mm=4, source_z_mm=100), None, 0.625)
    assert grid.shape == (20, 48, 48)
    np.testing.assert_allclose(grid.slice_positions_mm, 102 + 0.625 * (np.arange(20) - 9.5))
    np.testing.assert_allclose(grid.slab(-2, 5).slice_positions_mm[2:], grid.slice_positions_mm[:5])
    helix = resolve_grid(cone(48, 16, 180, 3, 10), None, None, slice_mm=1)
    assert (helix.slices, helix.centre_z_mm) == (30, pytest.approx(0))  # three turns, less one, and 10 mm


@pytest.mark.parametrize("rows", [127, 128, 175, 350])
def test_the_default_slices_of_a_circle_lie_on_its_rows(rows):
    geometry = nl.ConeBeam(132, 180, 0.4, 128, np.arange(0, 360, 10), rows=rows)
    heights_mm = resolve_grid(geometry, None, None).slice_positions_mm
    in_rows = heights_mm[abs(heights_mm) < 1] * 180 / 132 / 0.4 + (rows - 1) / 2
    np.testing.assert_allclose(in_rows, in_rows.round(), atol=0.05)


def test_the_default_image_holds_a_half_acquisition():
    half = nl.ParallelBeam(0.25, 72, np.arange(0, 360, 2), 7.0)
    grid = resolve_grid(half, None, None)
    assert (grid.shape, grid.pixel_mm) == ((128, 128), 0.25)
    assert resolve_grid(half, 64, None).pixel_mm == 0.5
    for other in (replace(half, angles_deg=np.arange(180)), replace(half, detector_offset_mm=1)):
        assert resolve_grid(other, None, None).shape == (72, 72)


def test_a_part_keeps_its_rays():
    scan = nl.Scan(ellipsoid_sinogram(CROOKED), CROOKED, valid=np.arange(20)[:, None] != 7)
    part = part_of(scan, slice(3, 10, 2), np.array([2, 7, 11]))
    np.testing.assert_allclose(part.sinogram, ellipsoid_sinogram(part.geometry), atol=1e-5)
    assert part.valid.ravel().tolist() == [True, False, True]


def test_the_level_row_is_the_fan():
    geometry = cone(48, 3, 120, detector_offset_mm=1, axis_offset_mm=-2)
    row = slice_of(nl.Scan(ellipsoid_sinogram(geometry, [((3, -4, 0), (5, 5, 5), 1)]), geometry), 1)
    assert row.geometry == fan(48, detector_offset_mm=1, axis_offset_mm=-2)
    np.testing.assert_allclose(row.sinogram, disc_sinogram(row.geometry, [(3, -4, 5, 1)], 2), atol=1e-5)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-25, 25), st.floats(0, 5), st.floats(3, 20))
def test_the_rays_through_a_range_are_all_found(low, height, radius):
    source, element = ray_ends(CROOKED)
    points = source + np.linspace(0, 1, 200).reshape(-1, 1, 1, 1, 1) * (element - source)
    z = np.where(np.hypot(points[..., 0], points[..., 1]) <= radius, points[..., 2], np.nan)
    lowest, highest = crossed_heights_mm(CROOKED, radius)
    assert lowest <= np.nanmin(z) < lowest + 1.5
    assert highest - 1.5 < np.nanmax(z) <= highest
    crosses = ((z >= low) & (z <= low + height)).any(axis=(0, 3))
    rows, views = rays_through(CROOKED, low, low + height, radius)
    crosses[rows, views] = False
    assert not crosses.any()


def test_a_thin_range_needs_few_rays():
    assert rays_through(cone(48, 40), 0, 1, 12)[0] == slice(19, 23)
    assert len(rays_through(cone(48, 16, 300, 10, 10), 0, 1, 12)[1]) < 45
    assert not len(rays_through(cone(), 100, 101, 12)[1])
