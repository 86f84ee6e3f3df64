from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.datatypes.scan import part_of, slice_of
from nlctf_gpu.files.results import open_result, result_writer
from nlctf_gpu.files.scans import open_scan, write_scan_slices
from tests.ellipsoids import cone, ellipsoid_sinogram, ellipsoid_volume

SAMPLES = Path(__file__).parent / "samples"
HELIX = cone(12, 6, 10, 2, 8, tilt_deg=1.5, row_offset_mm=0.5, row_pitch_mm=4)
SCAN = nl.Scan(ellipsoid_sinogram(HELIX), HELIX)
POSITIONS = np.array([-3.0, 0, 3])
VOLUME = ellipsoid_volume(8, 3, POSITIONS)[:, None].astype(np.float32)
RESULT = nl.Reconstruction(VOLUME, 3, geometry=HELIX, slice_positions_mm=POSITIONS)
MAPS = nl.MaterialMaps(VOLUME, ("water",), 3, slice_positions_mm=POSITIONS)
FAN = slice_of(SCAN, 0)


@pytest.mark.parametrize(
    ("data", "version"),
    [
        (SCAN, 2),
        (FAN, 1),
        (replace(FAN, spectrum=[[30, 1], [50, 1]], response=np.eye(2)), 2),
        (replace(RESULT, geometry=None), 2),
        (replace(RESULT, geometry=None, slice_positions_mm=None), 1),
        (MAPS, 2),
    ],
)
def test_version_2_is_written_only_where_it_is_needed(tmp_path, data, version):
    nl.save(data, tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == version
    loaded = nl.load(tmp_path / "a.h5")
    for name in ("geometry", "slice_positions_mm"):
        assert np.all(getattr(loaded, name, None) == getattr(data, name, None))


def test_the_samples_of_format_2_still_open():
    """Never regenerate these: they stand for the files that users already have."""
    scan, result, maps = (nl.load(SAMPLES / f"{kind}-v2.h5") for kind in ("scan", "result", "materials"))
    assert scan.geometry == result.geometry == HELIX
    np.testing.assert_allclose(scan.sinogram, SCAN.sinogram, atol=1e-6)
    assert scan.response.tolist() == [[1, 0], [0, 1]]
    assert result.slice_positions_mm.tolist() == maps.slice_positions_mm.tolist() == [-3, 0, 3]
    assert (result.volume == VOLUME).all()


def test_a_cone_from_plain_h5py_loads(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["sinogram"], file["geometry/angles_deg"] = SCAN.sinogram, HELIX.angles_deg
        file["geometry/source_z_mm"] = HELIX.source_z_mm[None]
        lengths = {"source_to_origin_mm": 60, "source_to_detector_mm": 120, "detector_pitch_mm": 5}
        file["geometry"].attrs.update(kind="Cone beam", **lengths)
    assert nl.load(tmp_path / "a.h5").geometry == cone(12, 6, 10, 2, 8)


@pytest.mark.parametrize("mask", [(12,), (10, 1), (6, 1, 1, 12), (6, 2, 10, 12)])
@pytest.mark.parametrize("views", [slice(2, 7), np.array([8, 1, 4])])
def test_a_part_is_read_as_it_is_cut(tmp_path, mask, views):
    scan = replace(SCAN, valid=np.random.default_rng(0).random(mask) > 0.3)
    nl.save(scan, tmp_path / "a.h5")
    with open_scan(tmp_path / "a.h5") as reader:
        read, cut = reader.read_part(slice(1, 4), views), part_of(scan, slice(1, 4), views)
    assert read.geometry == cut.geometry
    np.testing.assert_array_equal(read.sinogram, cut.sinogram)
    np.testing.assert_array_equal(read.valid, cut.valid)


def test_a_cone_streams_by_rows_and_its_volume_by_slabs(tmp_path):
    rows = (slice_of(SCAN, row) for row in range(6))
    write_scan_slices(rows, 6, tmp_path / "scan.h5", overwrite=False, geometry=HELIX)
    assert nl.load(tmp_path / "scan.h5").geometry == HELIX
    record = replace(RESULT, parameters={"iterations": 0}, timings={"total": 1.0})
    with result_writer(tmp_path / "a.h5", 3, overwrite=False) as writer:
        for slab in (slice(1, 3), slice(0, 1)):
            writer.write(slab.start, replace(record, volume=VOLUME[slab], slice_positions_mm=POSITIONS[slab]))
    with open_result(tmp_path / "a.h5") as reader:
        whole = reader.read()
        assert (reader.read_slice(1).volume == VOLUME[1]).all()
    assert (whole.slice_positions_mm.tolist(), whole.timings) == ([-3, 0, 3], {"total": 2.0})


@pytest.mark.parametrize(("positions", "cause"), [([0, 1], "has 3 slices"), ([2, 1, 0], "rise")])
def test_positions_must_fit_the_slices(positions, cause):
    with pytest.raises(nl.InputError, match=cause):
        replace(RESULT, slice_positions_mm=positions)
