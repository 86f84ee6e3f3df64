"""Whole runs on exact line integrals in cones, and on detectors that are off centre."""

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.discs import disc_sinogram, noisy
from tests.ellipsoids import cone, ellipsoid_sinogram, ellipsoid_volume

# The second is 9 degrees off the plane of a source that is 60 mm from the axis.
INSERTS = (((-4, 2, 0), (4, 4, 4), -0.1), ((3, -2, 9.5), (4, 4, 3.5), 0.3))
PARTS = (((0, 0, 0), (12, 11, 30), 0.2), *INSERTS)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [cone(32, 36, 40), cone(32, 12, 160, 4, 10)], ids=["circle", "helix"])
def test_the_default_method_reads_inserts_far_off_the_plane(geometry):
    result = nl.reconstruct(nl.Scan(noisy(ellipsoid_sinogram(geometry, PARTS, 1), 20_000), geometry))
    for insert in INSERTS:
        core = ellipsoid_volume(32, result.pixel_mm, result.slice_positions_mm, [insert], 0.6) != 0
        assert result.volume[:, 0][core].mean() == pytest.approx(0.2 + insert[2], abs=0.015)


def off_centre(detectors, offset_mm, radius_mm):
    geometry = nl.ParallelBeam(0.25, detectors, np.arange(0, 360, 3.0), offset_mm)
    return nl.Scan(disc_sinogram(geometry, [(0, 0, radius_mm, 0.4), (4, 2, 2, 0.3)], 1), geometry)


@pytest.mark.filterwarnings("error")
def test_a_half_acquisition_is_whole_by_default():
    result = nl.reconstruct(off_centre(72, 7, 13), "fbp")
    assert (result.volume[0, 64] > 0.2).sum() * result.pixel_mm == pytest.approx(26, abs=0.5)


def test_a_small_offset_gets_a_hint_where_the_object_needs_it(recwarn):
    nl.reconstruct(off_centre(96, 2, 11), "fbp")
    nl.reconstruct(off_centre(96, 2, 13.2), "fbp", size=112, pixel_mm=0.25)
    assert not recwarn.list
    with pytest.warns(nl.InputWarning, match=r"give size=112 and pixel_mm=0\.25"):
        nl.reconstruct(off_centre(96, 2, 13.2), "fbp")
