"""The decisions of a batch. Most tests take the tasks in this process, which saves starting workers."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlctf_gpu as nl
from nlctf_gpu.devices import select_device
from nlctf_gpu.devices.cpu import CpuDevice
from nlctf_gpu.jobs import processes, runs, worker
from nlctf_gpu.jobs.pool import ThisProcess, WorkerDied
from nlctf_gpu.jobs.progress import Progress
from tests.commands import nlctf
from tests.jobs.scans import GEOMETRY, assert_same_as_library, names_in, write_scan

SETTINGS = {"method": "tv", "iterations": 2}
FLAGS = ("--method", "tv", "--iterations", 2)


@pytest.fixture
def here(monkeypatch):
    monkeypatch.setattr(runs, "batch_pool", lambda *_: ThisProcess(worker.Worker(select_device("auto"))))


@pytest.fixture
def scans(tmp_path):
    return [write_scan(tmp_path / "a.h5", slices=3), write_scan(tmp_path / "b.h5", seed=5)]


def statuses(scans, **changes):
    return [outcome.status for outcome in nl.batch(scans, scans[0].parent / "out", **SETTINGS | changes)]


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_bad_scans_fail_alone(tmp_path, scans):
    (tmp_path / "bad.h5").write_text("text")
    with h5py.File(write_scan(tmp_path / "nan.h5", slices=3), "r+") as file:
        file["sinogram"][2, 0, 0, 0] = np.nan
    (tmp_path / "script.py").write_text(
        "import nlctf_gpu as nl\n"
        "scans = ['bad.h5', 'a.h5', 'nan.h5', 'missing.h5', 'b.h5']\n"
        f"for outcome in nl.batch(scans, 'out', workers=2, **{SETTINGS}):\n"
        "    print(outcome.status, outcome.reason)\n"
    )
    ran = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    lines = ran.stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["failed", "done", "failed", "failed", "done"]
    assert "not an HDF5 file" in lines[0]
    assert "slice 2" in lines[2]
    assert "does not exist" in lines[3]
    assert names_in(tmp_path / "out") == ["a.h5", "b.h5"]
    for scan in scans:
        assert_same_as_library(tmp_path / "out" / scan.name, scan, **SETTINGS)


def test_the_command_logs_plainly_and_closes_with_a_table(here, tmp_path, scans):
    bad = tmp_path / "bad\x1b[31m.h5"
    bad.write_text("text")
    code, out, err = nlctf("batch", bad, *scans, "-o", tmp_path / "new" / "out", *FLAGS)
    assert code == 1
    rows = [line.split() for line in out.splitlines()]
    assert ["a.h5", "done", "3"] in [row[:3] for row in rows]
    assert "is not an HDF5 file" in out
    assert out.endswith("2 done, 1 failed\n")
    assert f"{scans[0]}: done" in err
    assert "4/4" in err
    assert not {"\r", "\x1b"} & set(out + err)
    assert nlctf("batch", *scans, "-o", tmp_path / "new" / "out", *FLAGS).code == 0


def test_a_rerun_skips_by_content_not_by_date(here, tmp_path, scans):
    assert statuses(scans) == ["done", "done"]
    write_scan(scans[0], slices=3)
    assert statuses(scans, size=24, options=nl.TvOptions()) == ["skipped", "skipped"]

    dates = scans[1].stat()
    write_scan(scans[1], seed=6)
    os.utime(scans[1], ns=(dates.st_atime_ns, dates.st_mtime_ns))
    earlier = (tmp_path / "out" / "b.h5").read_bytes()
    assert statuses(scans) == statuses(scans, resume=True) == ["skipped", "failed"]
    assert (tmp_path / "out" / "b.h5").read_bytes() == earlier
    assert statuses(scans, overwrite=True, resume=True) == ["skipped", "done"]
    assert_same_as_library(tmp_path / "out" / "b.h5", scans[1], **SETTINGS)
    assert statuses(scans, overwrite=True) == ["done", "done"]


@pytest.mark.parametrize(
    ("of_scan", "of_run", "cause"),
    [
        ({}, {"iterations": None}, "iterations was 2 and is now unset"),
        ({}, {"options": {"weight": 7}}, "options.weight was"),
        ({}, {"method": "fbp"}, "method was tv and is now fbp"),
        ({"geometry": replace(GEOMETRY, angles_deg=GEOMETRY.angles_deg + 1)}, {}, "the scan has changed"),
        ({"valid": np.arange(24) != 3}, {}, "the scan has changed"),
    ],
)
def test_a_change_is_named(here, tmp_path, of_scan, of_run, cause):
    scan = write_scan(tmp_path / "a.h5")
    statuses([scan])
    nl.save(replace(nl.load(scan), **of_scan), scan, overwrite=True)
    [outcome] = nl.batch(scan, tmp_path / "out", **SETTINGS | of_run)
    assert outcome.status == "failed"
    assert cause in outcome.reason
    assert "--overwrite" in outcome.reason


def test_a_new_release_renews_results_only_on_request(here, scans):
    statuses(scans)
    with mock.patch("nlctf_gpu.jobs.job.__version__", "99"):
        assert statuses(scans) == ["skipped", "skipped"]
        assert statuses(scans, overwrite=True, resume=True) == ["done", "done"]


def test_a_truncated_result_is_not_taken_for_finished(here, tmp_path, scans):
    statuses(scans)
    os.truncate(tmp_path / "out" / "a.h5", 5000)
    assert statuses(scans) == ["failed", "skipped"]
    assert statuses(scans, overwrite=True, resume=True) == ["done", "skipped"]


def test_set_up_is_done_once_for_scans_of_one_geometry(here, scans):
    with mock.patch.object(worker, "Engine", wraps=worker.Engine) as built:
        assert statuses(scans) == ["done", "done"]
    assert built.call_count == 1


def test_a_scan_that_kills_every_worker_fails_alone(here, tmp_path, scans):
    survey, attempts = worker.survey_scan, []

    def deadly(own, path, **others):
        if path.name == "b.h5":
            return survey(own, path, **others)
        attempts.append(path)
        raise WorkerDied

    with mock.patch("nlctf_gpu.jobs.job.survey_scan", deadly):
        assert statuses(scans) == ["failed", "done"]
    assert len(attempts) == 3


def test_a_likely_mistake_is_reported_with_its_scan(here, tmp_path):
    scan = write_scan(tmp_path / "blank.h5")
    with h5py.File(scan, "r+") as file:
        file["sinogram"][1] = 0
    with pytest.warns(nl.InputWarning, match=r"blank\.h5: channel 2 is blank"):
        assert statuses([scan], method="fbp") == ["done"]


@pytest.mark.parametrize("name", ["a.h5", "A.h5"])
def test_two_inputs_with_one_name_are_refused(tmp_path, scans, name):
    code, _, err = nlctf("batch", *scans, write_scan(tmp_path / "other" / name), "-o", tmp_path / "out")
    assert code == 2
    assert "would both be written" in err
    assert not (tmp_path / "out").exists()


def test_no_input_is_replaced(tmp_path, scans):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "a.h5").symlink_to(scans[1])
    shutil.copy(scans[1], tmp_path / "out" / "linked.h5")
    with h5py.File(write_scan(tmp_path / "linked.h5"), "r+") as file:
        del file["sinogram"]
        file["sinogram"] = h5py.ExternalLink("out/linked.h5", "sinogram")
    for inputs, folder in ((scans, "."), (scans, "out"), (tmp_path / "linked.h5", "out")):
        with pytest.raises(nl.InputError, match=r"is also the input|would both"):
            nl.batch(inputs, tmp_path / folder, overwrite=True)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"scans": []}, "no scans"),
        ({"scans": [3]}, "must be a path"),
        ({"size": 0}, "size must be"),
        ({"workers": 0}, "workers must be"),
        ({"device": "gpu"}, "unknown device"),
        ({"checkpoint_seconds": -1}, "checkpoint_seconds"),
        ({"client": "tcp://127.0.0.1:1", "workers": 2}, "a cluster brings its own"),
    ],
)
def test_a_bad_request_starts_nothing(tmp_path, scans, changes, cause):
    with pytest.raises(nl.InputError, match=cause):
        nl.batch(**{"scans": scans, "folder": tmp_path / "out"} | changes)
    assert not (tmp_path / "out").exists()


def seats_on_cpu(cores, slices, working_bytes=0):
    with (
        mock.patch.dict(os.environ, NLCTF_THREADS=str(cores)),
        mock.patch.object(CpuDevice, "free_bytes", return_value=10**11),
    ):
        return processes.plan_seats("cpu", None, slices, working_bytes)[0]


@given(st.integers(1, 128), st.integers(1, 300), st.sampled_from([0, 10**9, 3 * 10**10]))
def test_every_core_is_used_once_within_the_memory(cores, slices, working_bytes):
    seats = seats_on_cpu(cores, slices, working_bytes)
    threads = [seat.threads for seat in seats]
    assert sum(threads) == cores
    assert max(threads) - min(threads) <= 1
    assert len(seats) * working_bytes <= 10**11
    assert working_bytes or len(seats) == min(cores, slices)


def test_each_gpu_gets_a_worker(monkeypatch):
    monkeypatch.setattr(processes, "visible_gpus", lambda: ["cuda:0", "cuda:1", "cuda:2"])
    monkeypatch.setattr(processes, "memory_of", lambda _: 10**9)
    plan = partial(processes.plan_seats, slices=100, working_bytes=0)
    assert [seat.device for seat in plan("auto", None)[0]] == ["cuda:0", "cuda:1", "cuda:2"]
    assert [seat.device for seat in plan("cuda", 4)[0]] == ["cuda:0", "cuda:1", "cuda:2", "cuda:0"]
    assert {seat.device for seat in plan("cpu", None)[0]} == {"cpu"}


@pytest.mark.parametrize("is_terminal", [False, True])
@pytest.mark.parametrize(("given_up", "percent"), [(None, 100), (0, 99), (6, 25)])
def test_only_a_batch_with_every_result_reaches_100_percent(
    given_up, percent, is_terminal, capsys, monkeypatch
):
    """No slice is given up for a scan that cannot be read, or whose result cannot be written."""
    monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
    progress = Progress("tv", slices=2 + (given_up or 0))
    progress.add_slices(2)
    if given_up is not None:
        progress.give_up(given_up)
    progress.finish()
    progress.close()
    last = capsys.readouterr().err.strip().split("\r")[-1]
    assert last.startswith(f"tv: {percent:3}%")
    assert "<00:00, 2/" in last
