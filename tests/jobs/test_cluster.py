"""A real Dask scheduler and two worker processes, on loopback."""

import random
import subprocess
import sys
import time

import psutil
import pytest

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.jobs.running import saved, started, wait_until
from tests.jobs.scans import assert_same_as_library, names_in, write_scan

distributed = pytest.importorskip("distributed")

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
WORKER = f"""
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(sys.argv[1], nthreads=1, death_timeout=60, **{ON_LOOPBACK}) as worker:
        await worker.finished()
asyncio.run(serve())
"""


@pytest.fixture
def cluster():
    """A client, and the workers' processes by address."""
    scheduler = {"cls": distributed.Scheduler, "options": ON_LOOPBACK | {"port": 0}}
    with distributed.SpecCluster(scheduler=scheduler) as own, distributed.Client(own) as client:
        command = [sys.executable, "-c", WORKER, own.scheduler_address]
        workers = [subprocess.Popen(command, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def listening_hosts(*pids):
    sockets = [socket for pid in pids for socket in psutil.Process(pid).net_connections()]
    return {socket.laddr.ip for socket in sockets if socket.status == psutil.CONN_LISTEN}


@pytest.mark.slow
def test_a_batch_outlives_one_of_two_workers(cluster, tmp_path):
    client, workers = cluster
    scans = [write_scan(tmp_path / "a.h5", slices=12), write_scan(tmp_path / "b.h5", seed=50)]
    folder, settings = tmp_path / "out", {"method": "tv", "iterations": 12}
    flags = (
        "--method=tv",
        "--iterations=12",
        "--checkpoint-seconds=0",
        "--scheduler",
        client.scheduler.address,
    )

    assert listening_hosts(None, *(worker.pid for worker in workers)) == {"127.0.0.1"}
    with started("batch", *scans, "-o", folder, *flags) as process:
        wait_until(lambda: len(saved(folder, ".slice")) >= 2, process)
        time.sleep(random.Random(3).uniform(0, 0.05))
        busy = [tasks for tasks in client.processing().values() if tasks]
        assert listening_hosts(process.pid) == set()
        workers[0].kill()
        assert process.poll() is None
        out, err = process.communicate()
    assert process.returncode == 0, err
    assert len(busy) == 2
    assert "2 Dask workers" in out
    for scan in scans:
        assert_same_as_library(folder / scan.name, scan, **settings)

    (tmp_path / "bad.h5").write_text("text")
    more = [scans[0], tmp_path / "bad.h5", write_scan(tmp_path / "c.h5", seed=60)]
    outcomes = nl.batch(more, folder, client=client, **settings)
    assert [outcome.status for outcome in outcomes] == ["skipped", "failed", "done"]
    assert_same_as_library(folder / "c.h5", more[2], **settings)
    assert names_in(folder) == ["a.h5", "b.h5", "c.h5"]
    assert client.status == "running"


def test_a_scheduler_that_cannot_be_used_is_named(tmp_path):
    scan = write_scan(tmp_path / "a.h5")
    code, _, err = nlctf("batch", scan, "-o", tmp_path / "out", "--scheduler", "")
    assert code == 2
    assert "cannot reach a Dask scheduler" in err
    with pytest.raises(nl.InputError, match=r"distributed\.Client"):
        nl.batch(scan, tmp_path / "out", client="an address")


# A scheduler that meets its fate when it is asked for the result of the task with this number.
DOOMED = f"""
import asyncio, itertools, os, signal, sys, distributed
fate, fatal, numbers = sys.argv[1], int(sys.argv[2]), itertools.count(1)
class Doomed(distributed.Scheduler):
    async def gather(self, keys, serializers=None):
        if next(numbers) == fatal:
            if fate == "refuses":
                raise OSError("no route to the worker")
            os.kill(os.getpid(), signal.SIGKILL if fate == "dies" else signal.SIGSTOP)
        return await super().gather(keys, serializers)
async def serve():
    async with Doomed(port=0, **{ON_LOOPBACK}) as scheduler:
        async with distributed.Worker(scheduler.address, nthreads=1, **{ON_LOOPBACK}):
            print(scheduler.address, flush=True)
            await scheduler.finished()
asyncio.run(serve())
"""
IMPATIENT = """
import dask, nlctf_gpu.jobs.cluster
dask.config.set({"distributed.comm.timeouts.connect": "2s"})
nlctf_gpu.jobs.cluster._SILENCE_SECONDS = 5
"""
FIRST, LAST = 1, 5  # the device, then the survey, the inspection, the slice and the joining


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fate", "task"), [("dies", FIRST), ("dies", LAST), ("refuses", LAST), ("freezes", LAST)]
)
def test_a_scheduler_that_is_lost_with_a_result_stops_the_batch(fate, task, tmp_path):
    scan, folder = write_scan(tmp_path / "a.h5"), tmp_path / "out"
    batch = ("batch", scan, "-o", folder, "--method=fbp")
    command = [sys.executable, "-c", DOOMED, fate, str(task)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as scheduler:
        try:
            address = scheduler.stdout.readline().strip()
            with started(*batch, "--scheduler", address, before=IMPATIENT) as process:
                out, err = process.communicate(timeout=90)
        finally:
            scheduler.kill()
    assert process.returncode == 3, err
    assert "lost the Dask scheduler" in err and "Traceback" not in err
    if task == LAST:
        assert "1 unfinished" in out
        assert "99%" in err and "100%" not in err
        assert nlctf(*batch, "--workers=1").code == 0
        assert_same_as_library(folder / "a.h5", scan, method="fbp")
