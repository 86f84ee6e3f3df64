"""Folders of images: their formats, their order, and which of them are the scan."""

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import nlctf_gpu as nl
from nlctf_gpu.importing.formats.file_order import in_order
from tests.importing.lab import DARK, FLAT, GEOMETRY, LENGTHS, OPTIONS, STACK, assert_holds, radiographs

pytestmark = pytest.mark.filterwarnings("error::nlctf_gpu.InputWarning")
ANGLES = GEOMETRY.angles_deg
GOLDEN = np.arange(24) * 137.508 % 360


def write_fits(path, frames):
    pytest.importorskip("astropy.io.fits").writeto(path, frames)


def write_raw(path, frames):
    path.write_bytes(b"header.." + frames.astype(">u2").tobytes())


WRITERS = {
    "tif": lambda path, frames: tifffile.imwrite(path, frames, photometric="minisblack"),
    "png": lambda path, frame: Image.fromarray(frame).save(path),
    "fits": write_fits,
    "raw": write_raw,
}


def write_folder(folder, views="view_{}", flats="flat_{}", darks="dark_{}", suffix="tif"):
    for name, frames in ((views, radiographs()), (flats, FLAT), (darks, DARK)):
        for number, frame in enumerate(frames):
            (path := folder / f"{name.format(number)}.{suffix}").parent.mkdir(exist_ok=True)
            WRITERS[suffix](path, frame)
    return folder


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_folder_in_each_format(tmp_path, suffix):
    raw = "40x5,uint16,big,8" if suffix == "raw" else None
    scan = nl.import_scan(write_folder(tmp_path, suffix=suffix), raw=raw, slices="1:", **OPTIONS)
    assert_holds(scan, STACK[1:, :1])
    assert scan.metadata["import"]["files"].startswith(f"view_0.{suffix} to view_23.{suffix}")
    (cut := tmp_path / f"view_7.{suffix}").write_bytes(cut.read_bytes()[: 3000 if suffix == "fits" else 300])
    with pytest.raises(nl.InputError, match=rf"view_7\.{suffix}.*truncated"):
        nl.import_scan(tmp_path, raw=raw, slices="1:", **OPTIONS)


@pytest.mark.parametrize("suffix", ["fits", "raw"])
def test_a_stack_in_one_file(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"a.{suffix}", radiographs())
    options = OPTIONS | {"flat": FLAT, "dark": DARK, "slices": "2:4", "views": "::2"}
    scan = nl.import_scan(path, raw="40x5,uint16,big,8" if suffix == "raw" else None, **options)
    np.testing.assert_allclose(scan.sinogram, STACK[2:4, :1, ::2], atol=1e-3)


@pytest.mark.parametrize(
    ("raw", "cause"), [(None, "with --raw"), ("40x5", "WIDTHxHEIGHT,TYPE"), ("40x5,uint16", "check --raw")]
)
def test_raw_frames_need_their_layout(tmp_path, raw, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.import_scan(write_folder(tmp_path, suffix="raw"), raw=raw, **OPTIONS)


def test_a_colour_picture_is_refused(tmp_path):
    Image.fromarray(np.arange(24 * 40 * 3).astype(np.uint8).reshape(24, 40, 3)).save(tmp_path / "a.png")
    with pytest.raises(nl.InputError, match="colour picture"):
        nl.import_scan(tmp_path / "a.png", **OPTIONS)


@pytest.mark.parametrize(
    "names",
    [
        [f"scan1.{i}" for i in range(24)],
        [f"scan_2.5mm.{5 * i}" for i in range(24)],
        [f"p_{a:.1f}" for a in np.arange(-9, 9, 0.75)],
        [f"p{a:+.2f}deg" for a in np.arange(-9, 9, 0.75)],
        [f"p_{a:g}".replace(".", ",") for a in np.arange(0, 6, 0.25)],
        [f"p_{a:.2f}".replace(".", "p") for a in np.arange(0, 6, 0.25)],
        [f"p{i}" for i in range(-12, 12)],
        [f"p_{-3 * i}" for i in range(24)],
        [f"scan-{i:03d}" for i in range(24)],
        [f"scan-7-{i}" for i in range(24)],
        [f"p_{a:.3f}_{i:03d}" for i, a in enumerate(GOLDEN)],
        [f"p-{a:.3f}-{i}" for i, a in enumerate(GOLDEN)],
        [f"{(2355 + i) % 2360:04d}_frame{i + 1}" for i in range(24)],
        [f"view{i}/image" for i in range(24)],
    ],
    ids=lambda names: names[1],
)
@given(st.randoms())
def test_names_are_put_in_the_order_of_the_scan(tmp_path_factory, names, random):
    files = [tmp_path_factory.getbasetemp() / f"{name}.tif" for name in names]
    assert in_order(random.sample(files, len(files)))[0] == files


def test_files_that_are_named_by_angle_take_their_own(tmp_path):
    for angle, frame in zip(ANGLES - 180, radiographs(), strict=True):
        tifffile.imwrite(tmp_path / f"p_{angle:.1f}.tif", frame)
    for angles in ("names", np.random.default_rng(0).permutation(ANGLES - 180), "165:-15:-180"):
        scan = nl.import_scan(tmp_path, angles=angles, flat=FLAT, dark=DARK, slices=0, **LENGTHS)
        np.testing.assert_allclose(scan.sinogram, STACK[0, :1], atol=1e-3)
        assert scan.geometry.angles_deg.tolist() == (ANGLES - 180).tolist()


@pytest.mark.parametrize(
    "names",
    [
        ("white_oak_{:03d}", "flat_{}", "dark_{}"),
        ("dark_chocolate_{}", "dark_chocolate_white_{}", "dark_chocolate_dark_{}"),
        ("flatworm{}", "ob_{}", "di_{}"),
        ("projections/{}", "flats/{}", "darks/{}"),
    ],
)
def test_the_scan_is_told_from_its_flats_whatever_the_sample_is_called(tmp_path, names):
    write_folder(tmp_path, *names)
    tifffile.imwrite((tmp_path / names[0]).with_name("preview.tif"), np.zeros((3, 3, 3), np.uint8))
    assert_holds(nl.import_scan(tmp_path, slices=":", **OPTIONS), STACK[:, :1])


def test_stacks_that_share_the_views_are_joined(tmp_path):
    for number, part in enumerate(np.split(radiographs(), [10, 20])):
        WRITERS["tif"](tmp_path / f"part{number}.tif", part)
        np.save(tmp_path / f"part{number + 9}.npy", part)
    for number, frame in enumerate(radiographs()):
        np.save(tmp_path / f"frame{number}.npy", frame)
    parts = [tmp_path / f"part{number}.npy" for number in (9, 10, 11)]
    for files in (tmp_path, parts, f"{tmp_path}/part*.npy", f"{tmp_path}/frame*.npy"):
        assert_holds(nl.import_scan(files, axes="vsd", flat=FLAT, dark=DARK, **OPTIONS), STACK[:, :1])


def test_imagej_stores_signed_values_with_an_offset(tmp_path):
    counts = np.rint(2e4 * np.exp(-STACK[0, 0])).astype(np.int32)
    counts[:, 5] = -2
    calibration = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(
        tmp_path / "a.tif", (counts + 32768).astype(np.uint16), imagej=True, metadata=calibration
    )
    scan = nl.import_scan(tmp_path / "a.tif", flat=2e4, **OPTIONS)
    assert np.flatnonzero(~scan.valid).tolist() == [5]
    np.testing.assert_allclose(scan.sinogram[0, :, 6:], STACK[0, 0, :, 6:], atol=1e-3)


@pytest.mark.parametrize("writer", ["imagej", "ome"])
@pytest.mark.parametrize(
    ("axes", "array", "expected"),
    [
        ("ZYX", STACK[:, 0], STACK[:, :1]),
        ("CYX", STACK[0], STACK[0]),
        ("ZCYX", STACK, STACK),
        ("TCYX", STACK.transpose(2, 1, 0, 3), STACK),
        ("ZYX", STACK[:, 0].swapaxes(0, 1), STACK[:, :1]),  # the default label of any stack
        ("CYX", STACK[:, 0].swapaxes(0, 1), STACK[:, :1]),
    ],
)
def test_the_labels_of_a_hyperstack_count_where_they_fit(tmp_path, writer, axes, array, expected):
    options = {writer: True, "metadata": {"axes": axes}, "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "a.tif", array.astype(np.float32), **options)
    assert_holds(nl.import_scan(tmp_path / "a.tif", **OPTIONS), expected)


def test_a_missing_file_is_named(tmp_path):
    (write_folder(tmp_path) / "view_17.tif").unlink()
    with pytest.raises(nl.InputError, match=r"view_0\.tif to view_23\.tif without number 17"):
        nl.import_scan(tmp_path, **OPTIONS)
