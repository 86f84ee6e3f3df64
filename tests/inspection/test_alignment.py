from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.inspection.alignment import find_alignment
from tests import ellipsoids
from tests.discs import BODY, disc_sinogram, fan, noisy


def error_in_elements(geometry, elements, discs=BODY, spoil=lambda sinogram: sinogram):
    pitch = geometry.detector_pitch_mm
    sinogram = noisy(disc_sinogram(replace(geometry, detector_offset_mm=elements * pitch), discs), 3000)
    return abs(nl.find_offset(nl.Scan(spoil(sinogram), geometry)) / pitch - elements)


@settings(max_examples=8)
@given(
    elements=st.floats(-25, 25),
    kind=st.sampled_from([nl.FanBeam, nl.CurvedFanBeam, nl.ParallelBeam]),
    direction=st.sampled_from([1, -1]),
)
def test_a_full_turn_gives_the_offset_to_a_fifth_of_an_element(elements, kind, direction):
    assert error_in_elements(fan(96, direction * np.arange(10, 371, 3.0), kind), elements) < 0.2


@pytest.mark.parametrize(
    "geometry",
    [
        fan(angles=np.arange(150) * 137.508),
        fan(angles=np.arange(0, 220, 2.0)),
        fan(angles=np.arange(0, 180, 1.5), kind=nl.ParallelBeam),
        fan(axis_offset_mm=1.5, detector_offset_mm=-3),
    ],
    ids=["unsorted", "short", "half turn", "shifted axis and a wrong start"],
)
def test_other_scans_give_it_too(geometry):
    assert error_in_elements(geometry, 4.3) < 0.25


def test_a_wide_object_and_a_hot_column_do_not_mislead():
    wide = [(2 * x, 2 * y, 2 * radius, per_cm) for x, y, radius, per_cm in BODY]
    assert error_in_elements(fan(), -6.6, wide, lambda sinogram: sinogram - 5 * (np.arange(96) == 60)) < 0.2


@pytest.mark.parametrize(("arc", "scale", "cause"), [(120, 1, "from both sides"), (360, 0, "agree at no")])
def test_it_says_when_the_data_cannot_tell(arc, scale, cause):
    geometry = fan(angles=np.linspace(0, arc, 90))
    with pytest.raises(nl.InputError, match=cause):
        nl.find_offset(nl.Scan(noisy(scale * disc_sinogram(geometry), 1000), geometry))


def test_a_smooth_shading_is_no_object():
    shade = np.tile(0.4 + 0.08 * (np.arange(128) / 64 - 1.1) ** 2, (1, 91, 1))
    for step in (2, 4):
        geometry = nl.ParallelBeam(0.25, 128, np.arange(91) * step)
        with pytest.raises(nl.InputError, match="only a smooth shading"):
            nl.find_offset(nl.Scan(noisy(shade, 2e4), geometry))


def test_a_centred_cylinder_is_one():
    assert error_in_elements(fan(), 7.4, [(0, 0, 9, 0.4)]) < 0.2


CONES = {"circle": (64, 48, 60), "helix": (64, 18, 240, 4, 8)}
LONG = (((0.5, -0.3, 0), (11, 10, 40), 0.4), *ellipsoids.BODY[1:], ((3, -4, -8), (2, 2, 2), 0.6))


def crooked(path, parts=LONG, **truth):
    """A cone scan whose geometry does not know of `truth`."""
    sinogram = ellipsoids.ellipsoid_sinogram(ellipsoids.cone(*CONES[path], **truth), parts, 1)
    return nl.Scan(noisy(sinogram, 10_000), ellipsoids.cone(*CONES[path]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "parts", "tilt_deg"),
    [("circle", LONG, -2.2), ("circle", ellipsoids.BODY, 3), ("circle", LONG, 0), ("helix", LONG, 1.5)],
    ids=["long", "nearly a ball", "upright", "helix"],
)
def test_a_cone_gives_its_offset_and_tilt(path, parts, tilt_deg):
    scan = crooked(path, parts, detector_offset_mm=1.9, tilt_deg=tilt_deg)
    found = find_alignment(scan)
    assert found == (pytest.approx(1.9, abs=0.1), pytest.approx(tilt_deg, abs=0.3 if tilt_deg else 0))
    assert nl.find_offset(scan) == pytest.approx(1.9, abs=0.15)


def leaning_stack(rows_mm, tilt_deg):
    geometry = fan(96, kind=nl.ParallelBeam)
    offsets = 0.5 - rows_mm * np.tan(np.radians(tilt_deg))
    rows = [disc_sinogram(replace(geometry, detector_offset_mm=offset), channels=1) for offset in offsets]
    return nl.Scan(noisy(np.stack(rows), 10_000), replace(geometry, detector_offset_mm=0.5))


def test_a_few_rows_of_a_stack_give_its_tilt():
    rows_mm = np.array([-20.0, 5, 30, 55, 80])
    assert find_alignment(leaning_stack(rows_mm, 1), rows_mm) == pytest.approx((0.5, 1), abs=0.05)


def mirrored(scan):
    return replace(scan, geometry=replace(scan.geometry, angles_deg=-scan.geometry.angles_deg))


@pytest.mark.parametrize(
    ("make", "warning"),
    [
        (lambda: leaning_stack(np.arange(-50.0, 51, 25), 1), "seems to be tilted"),
        (lambda: crooked("circle", tilt_deg=4), "seems to be tilted"),
        (lambda: crooked("helix", detector_offset_mm=3), "elements from where"),
        (lambda: mirrored(crooked("helix")), "angles negated"),
        (lambda: leaning_stack(np.arange(-50.0, 51, 25), 0), None),
        (lambda: crooked("circle", ellipsoids.BODY), None),
        (lambda: crooked("helix", ellipsoids.BODY), None),
    ],
)
def test_reconstruct_warns_of_what_no_single_row_shows(make, warning, recwarn):
    nl.reconstruct(make(), "fbp", size=16)
    messages = [str(each.message) for each in recwarn if each.category is nl.InputWarning]
    assert [warning in message for message in messages] == [True] * bool(warning), messages
