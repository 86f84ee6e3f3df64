from dataclasses import fields, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.files.results import open_result, result_writer
from nlctf_gpu.files.scans import open_scan, write_scan_slices
from tests.commands import nlctf
from tests.discs import disc_image, disc_sinogram, fan

SAMPLES = Path(__file__).parent / "samples"
GEOMETRY = fan(16, np.arange(0, 360, 30))
SINOGRAM = disc_sinogram(GEOMETRY)


def assert_same(first, second):
    for field in fields(first):
        np.testing.assert_equal(getattr(first, field.name), getattr(second, field.name), err_msg=field.name)


def plain_scan(path, **attributes):
    with h5py.File(path, "w") as file:
        file["sinogram"] = SINOGRAM.astype(">f8")
        file["geometry/angles_deg"] = GEOMETRY.angles_deg[None]
        lengths = {"source_to_origin_mm": [60], "source_to_detector_mm": [[120.0]], "detector_pitch_mm": 3.75}
        file["geometry"].attrs.update({k: v for k, v in (lengths | attributes).items() if v is not None})
    return path


def result(iterations=2):
    return nl.Reconstruction(
        np.full((3, 4, 5), iterations, np.float32),
        0.25,
        geometry=GEOMETRY,
        method="tv",
        parameters={"iterations": iterations, "options": {"weight": 0.5}},
        estimates={"noise": [0.1, 0.2, 0.3]},
        device="cpu",
        versions={"numpy": "2"},
        timings={"total": 1.5},
        history={"change": np.arange(iterations, 0, -1.0)},
        bins_kev=[20, 30, 40, 50],
        spectrum=[[25, 1], [35, 2]],
        metadata={"sample": "Küken"},
    )


@pytest.mark.parametrize("kind", [nl.FanBeam, nl.CurvedFanBeam, nl.ParallelBeam])
def test_a_scan_keeps_every_field(tmp_path, kind):
    scan = nl.Scan(
        np.stack([SINOGRAM, 2 * SINOGRAM]),
        fan(16, GEOMETRY.angles_deg, kind, detector_offset_mm=0.3),
        valid=np.arange(16) != 3,
        photons=[1e3, 2e3, 3e3],
        bins_kev=[20, 30, 40, 50],
        spectrum=[[25, 1], [35, 2]],
        metadata={"sample": "Küken", "doses": [1, 2]},
    )
    nl.save(scan, tmp_path / "a.h5")
    assert_same(nl.load(tmp_path / "a.h5"), scan)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 1
        assert [axis.label for axis in file["sinogram"].dims] == ["slice", "channel", "view", "detector"]


def test_a_result_keeps_every_field_and_is_replaced_only_when_asked(tmp_path):
    nl.save(result(), tmp_path / "a.h5")
    with pytest.raises(nl.InputError, match="overwrite=True"):
        nl.save(result(3), tmp_path / "a.h5")
    assert_same(nl.load(tmp_path / "a.h5"), result())
    nl.save(result(3), tmp_path / "a.h5", overwrite=True)
    assert_same(nl.load(tmp_path / "a.h5"), result(3))


def test_metadata_that_cannot_be_stored_leaves_no_file(tmp_path):
    with pytest.raises(nl.InputError, match="metadata cannot be saved"):
        nl.save(replace(result(), metadata={"x": object()}), tmp_path / "a.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [None, "fan", np.array([b"fanflat"]), np.bytes_("Fan beam")])
def test_a_scan_from_plain_h5py_or_matlab_loads(tmp_path, kind):
    assert_same(nl.load(plain_scan(tmp_path / "a.h5", kind=kind)), nl.Scan(SINOGRAM, GEOMETRY))


@pytest.mark.parametrize(("units", "per_cm"), [(b"1/cm", 2), ("mm^-1", 20)])
def test_a_minimal_result_loads_in_our_units(tmp_path, units, per_cm):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["volume"] = np.full((1, 2, 2), 2.0)
        file["volume"].attrs.update(pixel_mm=[0.1], units=units)
    loaded = nl.load(tmp_path / "a.h5")
    assert (loaded.pixel_mm, loaded.volume.dtype, loaded.volume.max()) == (0.1, np.float32, per_cm)


def replace_sinogram(file, **dataset):
    del file["sinogram"]
    file.create_dataset("sinogram", **dataset)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda f: f.attrs.update(format_version=4), "upgrade nlctf-gpu"),
        (lambda f: f.pop("geometry"), "no /geometry"),
        (lambda f: f.pop("sinogram"), "neither /sinogram nor /volume"),
        (lambda f: f["geometry"].pop("angles_deg"), "no dataset angles_deg"),
        (lambda f: f["geometry"].attrs.pop("detector_pitch_mm"), "lacks the attribute detector_pitch_mm"),
        (lambda f: f["geometry"].attrs.update(kind="paralel"), "Did you mean 'parallel'"),
        (lambda f: f["geometry"].attrs.update(source_to_origin_mm=500), "swapped"),
        (lambda f: replace_sinogram(f, data=SINOGRAM.T), "transposed"),
        (lambda f: replace_sinogram(f, data=SINOGRAM.swapaxes(1, 2)), "transposed"),
        (lambda f: replace_sinogram(f, data=SINOGRAM * np.nan), "NaN"),
        (lambda f: replace_sinogram(f, data=SINOGRAM * 1j), "real numbers"),
        (lambda f: replace_sinogram(f, shape=(10**6, 3, 12, 16), dtype="f4", chunks=True), "declares"),
    ],
)
def test_a_faulty_scan_is_refused_with_its_cause(tmp_path, spoil, cause):
    with h5py.File(plain_scan(tmp_path / "a.h5"), "a") as file:
        spoil(file)
    with pytest.raises(nl.InputError, match=rf"a\.h5.*{cause}"):
        nl.load(tmp_path / "a.h5")


def test_missing_foreign_and_truncated_files_are_refused(tmp_path):
    whole = plain_scan(tmp_path / "a.h5").read_bytes()
    for content, cause in ((b"", "empty"), (b"text", "not an HDF5 file"), (whole[:-100], "truncated")):
        (tmp_path / "b.h5").write_bytes(content)
        with pytest.raises(nl.InputError, match=cause):
            nl.load(tmp_path / "b.h5")
    with pytest.raises(nl.InputError, match="does not exist"):
        nl.load(tmp_path / "absent.h5")


def test_a_scan_that_cannot_fit_in_memory_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("nlctf_gpu.files.guards.available_memory", lambda: 1000)
    with pytest.raises(nl.DeviceError, match=r"needs 4\.61 kB of memory, and 1 kB is free"):
        nl.load(plain_scan(tmp_path / "a.h5"))


def test_scans_stream_in_and_out_with_a_mask_that_starts_late(tmp_path):
    parts = [nl.Scan(SINOGRAM * i, GEOMETRY, valid=np.arange(16) != 5 if i == 1 else None) for i in range(3)]
    write_scan_slices(iter(parts), 3, tmp_path / "a.h5", overwrite=False)
    with open_scan(tmp_path / "a.h5") as reader:
        assert (reader.slices, reader.channels, reader.geometry) == (3, 3, GEOMETRY)
        assert [(~reader.read_slice(i).valid).sum() for i in range(3)] == [0, 3 * 12, 0]
        np.testing.assert_allclose(reader.read_slice(2).sinogram, 2 * SINOGRAM, rtol=1e-6)
        with pytest.raises(nl.InputError, match="no slice 3"):
            reader.read_slice(3)
    with pytest.raises(nl.InputError, match="is a scan"), open_result(tmp_path / "a.h5"):
        pass


def test_results_stream_in_any_order_and_must_be_complete(tmp_path):
    with result_writer(tmp_path / "a.h5", 2, overwrite=False) as writer:
        writer.write(1, result(3))
        writer.write(0, result(2))
    stack = nl.load(tmp_path / "a.h5")
    assert stack.volume.mean(axis=(1, 2, 3)).tolist() == [2, 3]
    assert stack.history["change"].tolist() == [[2, 1, 1], [3, 2, 1]]
    with (
        pytest.raises(nl.InputError, match="slice 1 was never written"),
        result_writer(tmp_path / "b.h5", 2, overwrite=False) as writer,
    ):
        writer.write(0, result())
    assert not (tmp_path / "b.h5").exists()


def test_the_samples_of_format_1_still_open():
    """Never regenerate these: they stand for the files that users already have."""
    scan, image, maps = (nl.load(SAMPLES / f"{kind}-v1.h5") for kind in ("scan", "result", "materials"))
    assert scan.geometry == image.geometry == fan(32, np.arange(0, 360, 10), detector_offset_mm=0.5)
    np.testing.assert_allclose(scan.sinogram, disc_sinogram(scan.geometry), atol=1e-6)
    assert np.flatnonzero(~scan.valid).tolist() == [5]
    assert scan.bins_kev.tolist() == image.bins_kev.tolist() == [[20, 30], [30, 40], [40, 50]]
    assert np.corrcoef(image.volume[0].ravel(), disc_image(32, image.pixel_mm).ravel())[0, 1] > 0.85
    assert (image.method, len(image.history["change"])) == ("tv", image.parameters["iterations"])
    assert (maps.materials, maps.maps.shape) == (("water", "bone"), (2, 32, 32))


@pytest.mark.parametrize(
    ("kind", "facts"),
    [
        ("scan", ["3 channels, 36 views, 32 detectors", "source to origin 60 mm", "108 of 3456 rays"]),
        ("result", ["32 rows, 32 columns, in 1/cm", "tv", "iterations 5", "20-30, 30-40, 40-50 keV"]),
        ("materials", ["2 materials", "bone (g/ml)"]),
    ],
)
def test_info_describes_each_kind(kind, facts):
    code, out, _ = nlctf("info", SAMPLES / f"{kind}-v1.h5")
    assert code == 0
    assert [fact for fact in facts if fact not in out] == []


def test_info_lists_a_foreign_file_without_its_control_codes(tmp_path):
    np.savez(tmp_path / "a.npz", **{"\x1b[31mcounts": np.zeros((4, 5), "u2"), "sod": 60})
    out = nlctf("info", tmp_path / "a.npz").out
    assert "\\x1b[31mcounts  (4, 5) uint16" in out
    assert "\x1b" not in out
