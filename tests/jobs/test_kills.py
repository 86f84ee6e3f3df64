"""Real processes, stopped at seeded random moments."""

import os
import random
import signal
import time

import numpy as np
import pytest

import nlctf_gpu as nl
from tests.commands import nlctf
from tests.jobs.running import is_alive, saved, started, wait_until, workers_of
from tests.jobs.scans import assert_same_as_library, names_in, write_scan

SETTINGS = {"method": "tv", "iterations": 8}
FLAGS = ("--method", "tv", "--iterations", 8, "--device", "cpu", "--checkpoint-seconds", 0)


def wait_for_a_random_moment(process, folder, chance):
    """Some time after this run has saved a slice, and so at any point of a later one."""
    wanted = len(saved(folder, ".slice")) + 1
    wait_until(lambda: len(saved(folder, ".slice")) >= wanted, process)
    time.sleep(chance.uniform(0, 0.05))


def assert_nothing_passes_for_a_result(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    assert files
    for path in files:
        with pytest.raises(nl.InputError):
            nl.load(path)


@pytest.mark.slow
def test_reconstruct_survives_each_signal(tmp_path):
    scan, folder = write_scan(tmp_path / "scan.h5", slices=12), tmp_path / "out"
    folder.mkdir()
    command = ("reconstruct", scan, "-o", folder / "out.h5", *FLAGS, "--resume")
    chance = random.Random(1)
    for number in (signal.SIGINT, signal.SIGKILL, signal.SIGTERM):
        with started(*command) as process:
            wait_for_a_random_moment(process, folder, chance)
            process.send_signal(number)
            assert process.wait() == (-number if number == signal.SIGKILL else 128 + number)
        assert_nothing_passes_for_a_result(folder)
    kept = len(saved(folder, ".slice"))
    code, _, err = nlctf(*command)
    assert (code, kept >= 3) == (0, True)
    assert f"of 12 slices, {kept} saved" in err
    assert_same_as_library(folder / "out.h5", scan, **SETTINGS, device="cpu")
    assert names_in(folder) == ["out.h5"]


@pytest.mark.slow
def test_batch_survives_its_own_death_and_that_of_a_worker(tmp_path):
    scans = [write_scan(tmp_path / "a.h5", slices=18), write_scan(tmp_path / "b.h5", seed=50)]
    folder, chance = tmp_path / "out", random.Random(2)
    command = ("batch", *scans, "-o", folder, *FLAGS, "--resume")

    with started(*command, threads=2) as process:
        wait_for_a_random_moment(process, folder, chance)
        workers = workers_of(process)
        for worker in workers:
            assert not worker.net_connections()
        process.kill()
        wait_until(lambda: not any(map(is_alive, workers)))
    assert len(workers) == 2

    with started(*command) as process:
        wait_for_a_random_moment(process, folder, chance)
        [worker] = workers_of(process)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal sends Ctrl-C
        out, err = process.communicate()
    assert process.returncode == 130
    assert "unfinished" in out
    assert "--resume" in err
    assert not is_alive(worker)

    with started(*command) as process:
        wait_for_a_random_moment(process, folder, chance)
        workers_of(process)[0].kill()
        _, err = process.communicate()
    assert process.returncode == 0, err
    for scan in scans:
        assert_same_as_library(folder / scan.name, scan, **SETTINGS, device="cpu")
    assert names_in(folder) == ["a.h5", "b.h5"]


@pytest.mark.slow
def test_a_second_run_at_one_output_is_refused(tmp_path):
    scan, other = write_scan(tmp_path / "a.h5", slices=6), write_scan(tmp_path / "b.h5")
    folder = tmp_path / "out"
    folder.mkdir()
    (tmp_path / "link.h5").symlink_to(folder / "a.h5")
    with started("reconstruct", scan, "-o", folder / "a.h5", *FLAGS) as process:
        wait_until(lambda: saved(folder, ".checkpoint"), process)
        process.send_signal(signal.SIGSTOP)
        refusals = [
            nlctf("reconstruct", other, "-o", folder / "a.h5", "--overwrite"),
            nlctf("reconstruct", other, "-o", tmp_path / "link.h5", "--resume"),
            nlctf("batch", other, scan, "-o", folder),
        ]
        process.send_signal(signal.SIGCONT)
        assert process.wait() == 0
    for code, _, err in refusals:
        assert code == 2
        assert "another run is writing" in err
    assert_same_as_library(folder / "a.h5", scan, **SETTINGS, device="cpu")
    assert names_in(folder) == ["a.h5"]


KILLED_IN_MID_WRITE = """
import os
from nlctf_gpu.files.results import ResultWriter
write = ResultWriter.write
ResultWriter.write = lambda self, index, part: os.kill(os.getpid(), 9) if index else write(self, index, part)
"""
# Room for a slice of 7 kB, but for neither a checkpoint nor the result.
DISK_FILLS_UP = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))"


@pytest.mark.parametrize(
    ("fault", "status"), [(KILLED_IN_MID_WRITE, -9), (DISK_FILLS_UP, 2)], ids=["kill", "full"]
)
@pytest.mark.slow
def test_a_failed_write_harms_neither_the_earlier_result_nor_the_work(tmp_path, fault, status):
    scan, output = write_scan(tmp_path / "scan.h5", slices=3), tmp_path / "out.h5"
    nl.reconstruct(nl.load(scan), **SETTINGS, device="cpu")  # the kernels are compiled while there is room
    nl.save(nl.Reconstruction(np.ones((1, 2, 2)), 1.0), output)
    earlier = output.read_bytes()
    command = ("reconstruct", scan, "-o", output, *FLAGS, "--overwrite")
    with started(*command, before=f"import sys; sys.dont_write_bytecode = True\n{fault}") as process:
        _, err = process.communicate()
    assert process.returncode == status, err
    if status == 2:
        assert err.count("going on without checkpoints") == 1
        assert f"error: cannot write {output}: the file is larger" in err
        assert "Traceback" not in err
    assert output.read_bytes() == earlier
    assert_nothing_passes_for_a_result(tmp_path / "out.h5.unfinished")

    assert "3 saved" in nlctf(*command, "--resume").err
    assert_same_as_library(output, scan, **SETTINGS, device="cpu")
    assert names_in(tmp_path) == ["out.h5", "scan.h5"]
