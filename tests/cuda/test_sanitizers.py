"""Every kernel's CUDA build under the sanitizers, and proof that they see a planted fault."""

from dataclasses import replace

import numpy as np
import pytest

from nlctf_gpu.devices import select_device
from nlctf_gpu.doctor.catalogue import CATALOGUE
from nlctf_gpu.doctor.findings import relative_error
from nlctf_gpu.doctor.samples import TINY
from nlctf_gpu.support.arrays import to_numpy
from tests.cuda.harness import Harness, KernelFault


class WatchingOnce:
    """ThreadSanitizer takes a second to set up a grid, so it sees one kernel's first launch only."""

    poison = Harness().poison

    def __init__(self, kernel):
        self._waiting = {kernel: Harness("thread")}

    def launch(self, source, name, *rest):
        self._waiting.pop(name, Harness()).launch(source, name, *rest)


def run_sample(machine, kernel, harness, sizes=TINY):
    machine.harness = harness
    device = select_device("cuda")
    with device.active():
        result = to_numpy(CATALOGUE[kernel].sample.run(device, sizes))
    assert kernel in {launch.name for launch in machine.launches}
    return result


def plant(machine, old, new):
    def edit(source):
        assert old in source
        return source.replace(old, new)

    machine.edit_source = edit


@pytest.mark.parametrize("sanitizer", ["thread", "address"])
@pytest.mark.parametrize("kernel", CATALOGUE)
def test_kernel_is_clean_under_the_sanitizer(machine, kernel, sanitizer):
    watched = run_sample(
        machine, kernel, WatchingOnce(kernel) if sanitizer == "thread" else Harness(sanitizer)
    )
    assert relative_error(watched, run_sample(machine, kernel, Harness())) < 1e-4


@pytest.mark.parametrize("kernel", CATALOGUE)
def test_bits_depend_on_neither_stale_memory_nor_the_order_of_threads(machine, kernel):
    first = run_sample(machine, kernel, Harness())
    assert np.isfinite(first).all() and first.any()
    machine.most_blocks = 1
    np.testing.assert_array_equal(run_sample(machine, kernel, Harness(poison=0x7F, backwards=True)), first)


def test_a_missing_barrier_is_a_race_and_a_wrong_answer(machine):
    right = run_sample(machine, "match_patches", Harness())
    plant(machine, "team_sync();\n            add_distances", "add_distances")
    with pytest.raises(KernelFault, match=r"(?s)data race.*match_patches\.cu"):
        run_sample(machine, "match_patches", Harness("thread"))
    assert (run_sample(machine, "match_patches", Harness()) != right).any()


def test_a_missing_barrier_after_a_reduction_is_a_race(machine):
    plant(machine, "__syncthreads();\n    return value;", "return value;")
    with pytest.raises(KernelFault, match="data race"):
        run_sample(machine, "match_patches", Harness("thread"))


def test_a_plain_sum_in_place_of_an_atomic_one_is_a_race(machine):
    plant(machine, "return atomicAdd(counter, 1);", "return (*counter)++;")
    with pytest.raises(KernelFault, match="data race"):
        run_sample(machine, "match_patches", Harness("thread"))


@pytest.mark.parametrize(
    ("old", "new", "report"),
    [
        ("task * MEMBERS + rank]", "task * MEMBERS + rank + 1]", "heap-buffer-overflow"),
        ("tile.values[y][x] =", "tile.values[y][x + 1] =", "out of bounds"),
        ("(dynamic_shared + offset)", "(dynamic_shared + offset + 128)", "heap-buffer-overflow"),
    ],
    ids=["global", "row in shared", "end of shared"],
)
def test_an_overrun_is_reported(machine, old, new, report):
    plant(machine, old, new)
    with pytest.raises(KernelFault, match=report):
        run_sample(machine, "match_patches", Harness("address"))


def test_reading_shared_memory_before_writing_it_shows(machine):
    one_task = replace(TINY, cubes=1)
    right = run_sample(machine, "match_patches", Harness(), one_task)
    plant(machine, "team_map(TALLEST * WIDTH, [&](int i) { store(distances + i, splat(0.0f)); });", "")
    assert (run_sample(machine, "match_patches", Harness(), one_task) != right).any()


def test_a_barrier_that_only_some_threads_reach_is_reported(machine):
    plant(machine, "if (is_leader()) candidates.shortlisted = 0;", "if (threadIdx.x >= 32) return;")
    with pytest.raises(KernelFault, match="only some threads"):
        run_sample(machine, "match_patches", Harness())
