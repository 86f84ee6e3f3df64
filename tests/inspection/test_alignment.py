from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nlctf_gpu as nl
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
