"""Slabs as the tasks of a job."""

from dataclasses import replace
from unittest import mock

import h5py
import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.files import hdf5
from nlctf_gpu.files.scans import open_scan
from nlctf_gpu.jobs.recipe import read_contents
from nlctf_gpu.solver.plan import Plan
from nlctf_gpu.solver.settings import Settings
from tests.commands import nlctf
from tests.ellipsoids import cone
from tests.jobs.scans import assert_same_as_library, make_scan, names_in
from tests.jobs.test_resume import counting_steps
from tests.solver.test_slabs import rod_scan

SCANNERS = {"circle": cone(16, 64, 16, row_pitch_mm=0.6), "helix": cone(16, 4, 16 * 12, turns=12, feed_mm=6)}
SETTINGS = {"method": "sart", "iterations": 2, "slab_slices": 16, "slices": 48}


@pytest.fixture(params=SCANNERS)
def scan(request, tmp_path):
    nl.save(rod_scan(SCANNERS[request.param]), tmp_path / "scan.h5")
    return tmp_path / "scan.h5"


def settings_for(scan):
    return SETTINGS | {"slice_mm": 1.4 if nl.load(scan).geometry.is_helical else 0.3}


def run(scan, *flags, stop_after=None, act=None, **changes):
    chosen = settings_for(scan) | changes
    typed = [f"--{name}={value}".replace("_", "-") for name, value in chosen.items() if value is not None]
    with counting_steps(stop_after, *filter(None, [act])) as steps:
        outcome = nlctf(
            "reconstruct", scan, "-o", scan.with_name("out.h5"), "--checkpoint-seconds=0", *typed, *flags
        )
    return outcome, steps


def test_slabs_resume_to_the_librarys_bits(scan):
    assert run(scan, stop_after=3)[0].code == 130
    (code, _, err), steps = run(scan, "--resume")
    assert (code, steps) == (0, [2, 1, 2]) and "of 3 slabs, 1 saved and 1 begun" in err
    assert_same_as_library(scan.with_name("out.h5"), scan, **settings_for(scan))
    assert names_in(scan.parent) == ["out.h5", "scan.h5"]
    result = nl.load(scan.with_name("out.h5"))
    assert result.geometry == nl.load(scan).geometry and result.metadata["recipe"]["partition"] == 16
    np.testing.assert_allclose(np.diff(result.slice_positions_mm), settings_for(scan)["slice_mm"])
    assert "up to date" in run(scan, "--resume")[0].out
    assert "slices was 48 and is now 40" in run(scan, "--resume", slices=40)[0].err


@pytest.mark.slow
def test_the_bits_do_not_depend_on_the_workers(scan):
    (outcome,) = nl.batch(scan, scan.parent / "out", workers=2, **settings_for(scan))
    assert (outcome.status, outcome.slices) == ("done", 48)
    assert_same_as_library(outcome.output, scan, **settings_for(scan))


def test_a_slab_reads_only_its_rays(scan):
    with mock.patch.object(hdf5, "read", wraps=hdf5.read) as read:
        assert run(scan, method="fbp")[0].code == 0
    given = nl.load(scan).sinogram
    parts = [
        given[call.args[1]] for call in read.call_args_list if call.args[1:] and type(call.args[1]) is tuple
    ]
    assert len(parts) == 3 and max(part.size for part in parts) < 0.6 * given.size


def test_begun_work_keeps_its_partition_on_a_machine_with_more_memory(scan):
    read = nl.load(scan)
    whole = Plan(read.geometry, read.slices, 2, Settings(**settings_for(scan) | {"slab_slices": None}))
    with mock.patch.object(CpuDevice, "total_bytes", lambda _: 1.9 * whole.working_bytes(whole.slab(0))):
        assert run(scan, stop_after=3, slab_slices=None)[0].code == 130
    outcome, steps = run(scan, "--resume", slab_slices=None)
    assert (outcome.code, steps[0]) == (0, 2)
    thickness = nl.load(scan.with_name("out.h5")).parameters["slab_slices"]
    assert thickness < 48
    assert_same_as_library(scan.with_name("out.h5"), scan, **settings_for(scan) | {"slab_slices": thickness})


def test_a_change_to_a_later_slabs_rays_is_noticed(scan):
    def change():
        with h5py.File(scan, "r+") as file:
            rows, _, views, _ = file["sinogram"].shape
            file["sinogram"][rows * 7 // 8, 1, views * 7 // 8, 3] += 0.5

    code, _, err = run(scan, stop_after=1, act=change)[0]
    assert code == 2 and "changed while" in err


@pytest.mark.parametrize(
    "change",
    [{"tilt_deg": 1e-9}, {"row_pitch_mm": 1}, {"row_offset_mm": 1}, {"source_z_mm": np.arange(8.0)}, {}],
    ids=lambda change: next(iter(change), "response"),
)
def test_the_digest_and_the_checksums_cover_every_field(tmp_path, change):
    if change:
        first = rod_scan(cone(8, 4, 8))
        second = replace(first, geometry=replace(first.geometry, **change))
    else:
        first = make_scan(spectrum=[[30, 1], [40, 1]])
        second = replace(first, response=np.ones((first.channels, 2)))
    contents = []
    for each in (first, second):
        nl.save(each, tmp_path / "scan.h5", overwrite=True)
        with open_scan(tmp_path / "scan.h5") as reader:
            contents.append(read_contents(reader))
    assert contents[0].digest != contents[1].digest
    assert contents[0].checksums.description != contents[1].checksums.description
