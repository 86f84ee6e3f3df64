"""Exports of several files appear whole, and replace only what an export wrote."""

import errno
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.files.exports.folders import atomic_folder
from tests.commands import nlctf

RESULT = nl.Reconstruction(np.ones((3, 1, 2, 2)), 1, slice_positions_mm=[0, 1, 2])
SLICE = nl.Reconstruction(np.ones((1, 2, 2)), 1)
each_folder = pytest.mark.parametrize("name", ["v.dcm", "v.ome.zarr", "v"])


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def everything():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(message, data, name, **options):
    before = everything()
    with pytest.raises(nl.InputError, match=message):
        nl.export(data, name, **options)
    assert everything() == before


@each_folder
def test_an_earlier_export_is_replaced_whole_and_only_when_asked(name):
    Path(name).mkdir()
    nl.export(SLICE, name)
    fresh = set(everything())
    assert_refused("--overwrite", RESULT, name)
    Path(name, ".DS_Store").touch()
    for data in (RESULT, SLICE):
        nl.export(data, name, overwrite=True)
    assert set(everything()) == fresh


@each_folder
def test_what_is_not_ours_is_never_replaced(name):
    Path(name).write_text("mine")
    assert_refused("a file has that name", RESULT, name, overwrite=True)
    Path(name).unlink()
    nl.export(RESULT, name)
    Path(name, "labels").mkdir()
    Path(name, "labels/bone.tif").write_text("a day's work")
    assert_refused("holds labels/bone.tif", RESULT, name, overwrite=True)


def test_the_working_folder_and_that_of_the_input_stay():
    assert_refused("the working folder", RESULT, "./", overwrite=True)
    Path("data").mkdir()
    nl.save(RESULT, "data/r.h5")
    assert "would replace the input" in nlctf("export", "data/r.h5", "-o", "data/", "--overwrite").err


def test_a_slash_asks_for_a_folder_whatever_its_name():
    nl.save(RESULT, "r.h5")
    assert "must be one of" in nlctf("export", "r.h5", "-o", "run.2").err
    assert [nlctf("export", "r.h5", "-o", name).code for name in ("run.2/", "v.dcm/")] == [0, 0]
    assert Path("run.2/slice_0002.tif").exists() and Path("v.dcm/1_channel_1_0002.dcm").exists()


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))])
def test_a_failure_keeps_the_old_folder(failure):
    nl.export(RESULT, "v")
    before = everything()
    with pytest.raises((KeyboardInterrupt, nl.InputError)), atomic_folder("v", overwrite=True) as folder:
        (folder / "half.tif").touch()
        raise failure
    assert everything() == before


@each_folder
def test_a_write_that_really_fails_names_the_cause_and_leaves_nothing(name):
    resource = pytest.importorskip("resource")
    noise = nl.Reconstruction(np.random.default_rng(0).random((1, 128, 2000)), 1)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    nl.export(noise, f"first-{name}")  # so that no import writes its bytecode under the limit
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        assert_refused("the file is larger than", noise, name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_what_a_killed_export_left_goes_and_a_running_one_is_left_alone():
    Path(".v.nlctf-part/new").mkdir(parents=True)
    Path(".v.nlctf-part/new/slice_0007.tif").touch()
    with atomic_folder("v", overwrite=False) as folder:
        (folder / "first").touch()
        assert_refused("another export is writing", RESULT, "v")
    assert set(map(str, everything())) == {"v", "v/first", "v/.nlctf-export"}


def test_a_raw_file_is_replaced_only_with_its_own_header():
    Path("v.raw").write_text("a scanner's frames")
    assert_refused("another file has it", RESULT, "v.mhd", overwrite=True)
    assert_refused("cannot name the file", RESULT, "5%d.mhd")
    nl.export(RESULT, "my v.mhd")
    nl.export(SLICE, "my v.mhd", overwrite=True)
    assert Path("my v.raw").stat().st_size == 16


def test_a_twin_is_neither_replaced_unasked_nor_left_stale_in_silence():
    Path("v_spread.npy").write_text("old")
    assert_refused(r"v_spread\.npy already exists", replace(RESULT, spread=RESULT.volume), "v.npy")
    with pytest.warns(nl.InputWarning, match="is not of this export"):
        nl.export(RESULT, "v.npy", overwrite=True)
