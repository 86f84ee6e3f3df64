"""HDF5 as detectors and beamlines write it, and data that such a file only seems to hold."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

import nlctf_gpu as nl
from tests.importing.lab import (
    DARK,
    FLAT,
    GEOMETRY,
    LENGTHS,
    OPTIONS,
    SINOGRAM,
    STACK,
    assert_holds,
    radiographs,
    write_hdf5,
)

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
KEY = np.array([2] * 2 + [1] * 4 + [0] * 24)
MM = {"units": "mm"}


def nexus(folder, changes):
    items = {
        "instrument/detector/data": np.concatenate([DARK, FLAT, radiographs()]),
        "instrument/detector/image_key": KEY,
        "instrument/detector/x_pixel_size": (1.5, MM),
        "instrument/detector/distance": (60, MM),
        "instrument/source/distance": (-60, MM),
        "sample/rotation_angle": np.append(np.zeros(6), GEOMETRY.angles_deg),
    } | changes
    return write_hdf5(folder / "a.nxs", {f"entry/{name}": v for name, v in items.items() if v is not None})


@pytest.mark.parametrize(
    "changes",
    [
        {"instrument/detector/distance": (np.where(KEY == 0, 6.0, 9.0), {"units": "cm"})},
        {
            "instrument/detector/x_pixel_size": (6.5, {"units": "µm"}),
            "sample/x_pixel_size": (750, {"units": "um"}),
        },
        {"instrument/detector/pixel_mask": np.full((5, 40), 2**31, np.uint32)},
        {"instrument/detector/count_time": (0.1, {"units": "s"})},
    ],
)
def test_other_ways_for_nexus_to_say_the_same(tmp_path, changes):
    scan = nl.import_scan(nexus(tmp_path, changes))
    assert_holds(scan, STACK[:, :1])
    assert scan.geometry == GEOMETRY


def test_a_source_is_found_by_its_class_and_bare_distances_are_warned_of(tmp_path):
    with h5py.File(
        nexus(tmp_path, {"instrument/source/distance": None, "instrument/tube/distance": -60}), "a"
    ) as f:
        f["entry/instrument/tube"].attrs["NX_class"] = "NXsource"
    with pytest.warns(nl.InputWarning, match="tube/distance has no units"):
        assert nl.import_scan(tmp_path / "a.nxs").geometry == GEOMETRY
    assert nl.import_scan(tmp_path / "a.nxs", **LENGTHS).geometry == GEOMETRY


def test_only_the_low_bits_of_a_pixel_mask_are_defects(tmp_path):
    mask = np.full((5, 40), 2**31, np.uint32)
    mask[2, 7] += 2
    scan = nl.import_scan(nexus(tmp_path, {"instrument/detector/pixel_mask": mask}))
    assert np.argwhere(~scan.valid.all(axis=(1, 2))).tolist() == [[2, 7]]


def test_frames_are_scaled_by_their_exposure(tmp_path):
    times = np.append([500, 500, 400, 400, 800, 800], np.tile([1000, 700], 12))
    frames = np.concatenate([DARK, FLAT, radiographs()]).astype(float)
    frames = np.rint((frames - DARK[0]) * times[:, None, None] / 1000 + DARK[0])
    path = nexus(
        tmp_path,
        {"instrument/detector/data": frames, "instrument/detector/count_time": (times, {"units": "ms"})},
    )
    scan = nl.import_scan(path)
    assert_holds(scan, STACK[:, :1])
    assert scan.metadata["import"]["exposure"].startswith("from 0.4 to 1 s")
    with pytest.warns(nl.InputWarning, match="flat frames disagree"):
        assert nl.import_scan(path, skip="exposure", slices=0).sinogram[0, 0, 0] == pytest.approx(
            np.log(0.6), abs=1e-3
        )


def test_flats_within_a_scan_are_interpolated_by_their_place(tmp_path):
    key = np.array([1, *[0] * 8, 1, *[0] * 16, 1])
    beam = np.interp(np.cumsum(key == 0) - 1 + 0.5 * key, [-0.5, 7.5, 23.5], [4e4, 3.6e4, 3.8e4])
    frames = np.ones((27, 5, 40))
    frames[key == 0] = np.exp(-STACK[:, 0]).swapaxes(0, 1)
    detector = {
        "instrument/detector/data": frames * beam[:, None, None],
        "instrument/detector/image_key": key,
    }
    scan = nl.import_scan(
        nexus(tmp_path, detector | {"sample/rotation_angle": GEOMETRY.angles_deg}), angles="0:15:345"
    )
    assert_holds(scan, STACK[:, :1])


@pytest.mark.parametrize(("views", "last"), [(24, 172.5), (19, 180)])
def test_data_exchange_without_theta_spans_half_a_turn(tmp_path, views, last):
    items = {"exchange/data": radiographs()[:views], "exchange/data_white": FLAT}
    with pytest.warns(nl.InputWarning, match="no theta.*0 to 180"):
        scan = nl.import_scan(write_hdf5(tmp_path / "a.h5", items), detector_pitch_mm=1)
    np.testing.assert_allclose(scan.geometry.angles_deg, np.linspace(0, last, views))


def scan_file(folder, create):
    nl.save(nl.Scan(SINOGRAM, GEOMETRY), path := folder / "scan.h5")
    with h5py.File(path, "a") as file:
        del file["sinogram"]
        create(file)
    return path


@pytest.mark.slow
def test_detectors_compression_is_read_in_a_process_that_has_not_loaded_it(tmp_path):
    path = scan_file(
        tmp_path, lambda file: file.create_dataset("sinogram", data=SINOGRAM, **hdf5plugin.Zstd())
    )
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", data=SINOGRAM, **hdf5plugin.Bitshuffle())
    for read in (f"load({str(path)!r})", f"import_scan({str(tmp_path / 'a.h5')!r}, **{OPTIONS})"):
        code = f"import nlctf_gpu as nl; print(nl.{read}.sinogram.sum())"
        total = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
        assert float(total) == pytest.approx(SINOGRAM.sum(), rel=1e-5)


def test_a_filter_that_nobody_has_is_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        options = {"chunks": SINOGRAM.shape, "compression": 399, "allow_unknown_filter": True}
        file.create_dataset("data", SINOGRAM.shape, "f8", **options).id.write_direct_chunk(
            (0, 0, 0), b"packed"
        )
    with pytest.raises(nl.InputError, match="HDF5 filter 399"):
        nl.import_scan(tmp_path / "a.h5", **OPTIONS)


def cut_short(file, name="sinogram"):
    file.create_dataset(name, SINOGRAM.shape, "f8", chunks=(1, 2, 40))[:, :16] = SINOGRAM[:, :16]


def virtual(*parts):
    def create(file):
        file["early"], file["short"], file["late"] = SINOGRAM[:, :16], SINOGRAM[:, 16:20], SINOGRAM[:, 16:]
        file["gone"] = h5py.ExternalLink("gone.h5", "data")
        cut_short(file, "cut")
        layout = h5py.VirtualLayout(SINOGRAM.shape, "f8")
        for views, name in parts:
            layout[:, views] = h5py.VirtualSource(".", name, SINOGRAM[:, views].shape)
        file.create_virtual_dataset("sinogram", layout)

    return create


EARLY, LATE = (slice(16), "early"), slice(16, 24)


@pytest.mark.parametrize(
    ("create", "cause"),
    [
        (cut_short, "16 to 23 of axis 1: that part was never written"),
        (lambda file: file.create_dataset("sinogram", SINOGRAM.shape, "f8"), "it was never written"),
        (virtual(EARLY, (LATE, "renamed")), "16 to 23 of axis 1: its source .*renamed is missing"),
        (virtual(EARLY, (LATE, "gone")), "the file gone.h5, which is missing"),
        (virtual(EARLY, (LATE, "short")), "short has only shape"),
        (virtual((slice(24), "cut")), "its source .*cut has no data at 16 to 23"),
        (virtual(EARLY), "16 to 23 of axis 1: the virtual dataset has no source"),
    ],
)
def test_data_that_is_not_there_is_not_read_as_zeros(tmp_path, create, cause):
    path = scan_file(tmp_path, create)
    for read in (nl.load, nl.import_scan):
        with pytest.raises(nl.InputError, match=cause):
            read(path)


def test_what_is_there_can_be_imported(tmp_path):
    scan = nl.import_scan(scan_file(tmp_path, cut_short), views=":16")
    np.testing.assert_allclose(scan.sinogram, SINOGRAM[:, :16], atol=1e-6)
    (tmp_path / "scan.h5").unlink()
    assert_holds(nl.load(scan_file(tmp_path, virtual(EARLY, (LATE, "late")))), SINOGRAM)


def test_views_that_a_writer_left_at_zero_are_masked_and_named(tmp_path):
    written = np.arange(24)[:, None] < 10
    for data, options in ((SINOGRAM, {}), (np.rint(1e4 * np.exp(-SINOGRAM)), {"flat": 1e4})):
        with pytest.warns(nl.InputWarning, match="views 10 to 23 have no signal"):
            scan = nl.import_scan(
                write_hdf5(tmp_path / "a.h5", {"data": data * written}), **options, **OPTIONS
            )
        assert (scan.valid == written).all()


def test_a_master_files_parts_are_joined_and_a_missing_one_is_named(tmp_path):
    links = {}
    for number, part in enumerate(np.split(radiographs(), [10, 20]), 1):
        write_hdf5(tmp_path / f"{number}.h5", {"entry/data/data": part})
        links[f"entry/data/data_{number:06d}"] = h5py.ExternalLink(f"{number}.h5", "entry/data/data")
    options = OPTIONS | {"axes": "vsd", "flat": FLAT, "dark": DARK}
    assert_holds(nl.import_scan(write_hdf5(tmp_path / "master.h5", links), **options), STACK[:, :1])
    (tmp_path / "3.h5").unlink()
    with pytest.raises(nl.InputError, match=r"3\.h5, which is missing"):
        nl.import_scan(tmp_path / "master.h5", **options)


def test_names_in_a_windows_code_page(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file[b"donn\xe9es/sinogram"], file.attrs[b"temp\xe9rature"] = SINOGRAM, 20
    assert_holds(nl.import_scan(f"{tmp_path}/a.h5:données/sinogram", **OPTIONS), SINOGRAM)


def test_cells_and_struct_arrays_of_matlab_v73_are_numbered_from_one(tmp_path):
    items = {f"#refs#/{name}": channel.T for name, channel in zip("abc", SINOGRAM, strict=True)}
    with h5py.File(write_hdf5(tmp_path / "a.mat", items, userblock_size=512), "a") as file:
        for name in ("bins", "scans/sino"):
            file.create_dataset(name, data=[[file[item].ref] for item in items], dtype=h5py.ref_dtype)
        file["bins"].attrs["MATLAB_class"] = np.bytes_("cell")
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    names = [f"{tmp_path}/a.mat:{name}" for name in ("bins/1", "scans/2/sino", "bins/3")]
    assert_holds(nl.import_scan(names, **OPTIONS), SINOGRAM)
