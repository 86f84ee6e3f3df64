"""Batches on the stand-in machine, which each worker process sets up for itself."""

import os
import warnings
from pathlib import Path

import pytest

import nlctf_gpu as nl
from nlctf_gpu.jobs.processes import Processes, plan_seats
from tests.jobs.scans import assert_same_as_library, write_scan

ROOT = Path(__file__).parents[2]
SETTINGS = {"method": "fbp", "projector": "builtin"}
# Run as `sitecustomize`. A GPU faults on a scan of 18 views, and those that BUSY_GPUS lists refuse to open.
START_UP = """
import os, sys
if "resource_tracker" not in " ".join(sys.orig_argv):
    from nlctf_gpu.devices import driver
    from nlctf_gpu.doctor import selfcheck
    from nlctf_gpu.solver.engine import Engine
    from tests.cuda.machine import Machine

    machine, solve = Machine(), Engine.reconstruct
    machine.unavailable = set(map(int, os.environ.get("BUSY_GPUS", "").split()))
    sys.modules["cupy"], driver._load_library = machine.cupy, machine.driver_library
    selfcheck._require = lambda *_: None

    def reconstruct(engine, scan, *args, **kwargs):
        machine.has_faulted |= scan.geometry.views == 18
        return solve(engine, scan, *args, **kwargs)

    Engine.reconstruct = reconstruct
"""


@pytest.fixture
def workers_too(machine, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(START_UP)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(ROOT)]))


def test_a_gpu_with_room_gets_a_second_worker_and_spare_gpus_stand_by(machine):
    machine.memory_bytes = 8 * 10**9

    def gpus(workers, working_bytes):
        return [int(seat.device[-1]) for seat in plan_seats("auto", workers, 100, working_bytes)[0]]

    assert gpus(None, 10**9) == [0, 1, 0, 1]
    assert gpus(None, 2 * 10**9) == gpus(1, 0) == [0, 1]
    assert gpus(3, 0) == [0, 1, 0]
    pool = Processes(*plan_seats("auto", 1, 100, 0), 1)
    assert pool.capacity() == 1
    pool.close()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_a_gpu_that_cannot_be_opened_is_left_out(workers_too, monkeypatch, tmp_path, workers):
    monkeypatch.setenv("BUSY_GPUS", "0")
    scans = [write_scan(tmp_path / f"{seed}.h5", 2, seed) for seed in range(3)]
    with pytest.warns(nl.InputWarning, match="cuda:0 is left out: .* cannot be opened") as caught:
        outcomes = nl.batch(scans, tmp_path / "out", workers=workers, **SETTINGS)
    assert len(caught) == 1 and [outcome.status for outcome in outcomes] == ["done"] * 3
    for scan in scans:
        assert nl.load(tmp_path / "out" / scan.name).device.startswith("cuda:1")
        assert_same_as_library(tmp_path / "out" / scan.name, scan, **SETTINGS)


@pytest.mark.slow
def test_with_no_usable_gpu_the_scan_fails_and_says_why(workers_too, monkeypatch, tmp_path):
    monkeypatch.setenv("BUSY_GPUS", "0 1")
    with pytest.warns(nl.InputWarning, match="cuda:0 is left out"):
        (outcome,) = nl.batch(write_scan(tmp_path / "a.h5"), tmp_path / "out", **SETTINGS)
    assert outcome.status == "failed" and "cuda:1 cannot be opened" in outcome.reason


@pytest.mark.slow
def test_a_dask_worker_outlives_a_cuda_fault_and_one_with_no_gpu_is_left_out(workers_too, tmp_path):
    distributed = pytest.importorskip("distributed")
    from tests.discs import fan
    from tests.jobs.test_cluster import ON_LOOPBACK

    faulty = write_scan(tmp_path / "faulty.h5", geometry=fan(24, range(0, 360, 20)))
    scans = [faulty, write_scan(tmp_path / "a.h5", 4), write_scan(tmp_path / "b.h5", 4, seed=9)]
    options = ON_LOOPBACK | {"nthreads": 1}
    del options["dashboard"]
    specification = {
        "scheduler": {"cls": distributed.Scheduler, "options": ON_LOOPBACK | {"port": 0}},
        "workers": {
            name: {"cls": distributed.Nanny, "options": options | {"env": {"BUSY_GPUS": busy}}}
            for name, busy in (("busy", "0"), ("free", ""))
        },
    }
    with (
        distributed.SpecCluster(**specification) as cluster,
        distributed.Client(cluster) as client,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        client.wait_for_workers(2, timeout=120)
        before = client.run(os.getpid)
        outcomes = nl.batch(scans, tmp_path / "out", client=client, **SETTINGS)
        later = nl.batch(write_scan(tmp_path / "c.h5", seed=20), tmp_path / "out", client=client, **SETTINGS)
        assert client.run(os.getpid) == before
    assert [outcome.status for outcome in outcomes + later] == ["failed", "done", "done", "done"]
    assert "CUDA failed" in outcomes[0].reason
    assert any("is left out" in str(warning.message) for warning in caught)
