import gc
import threading
import weakref

import numpy as np
import psutil
import pytest

import nlctf_gpu as nl
from nlctf_gpu.projection.system import System
from tests.discs import fan
from tests.jobs.scans import make_scan


@pytest.mark.slow
def test_200_reconstructions_leave_no_handles_or_projectors(capfd, monkeypatch):
    """The memory of the process is measured in benchmarks/batch_scaling.py."""
    astra = pytest.importorskip("astra")
    scan = make_scan(geometry=fan(12, np.arange(0, 360, 30.0)))
    systems, build = weakref.WeakSet(), System.__init__
    monkeypatch.setattr(System, "__init__", lambda self, *given: systems.add(self) or build(self, *given))

    def astra_objects():
        capfd.readouterr()
        for manager in (astra.data2d, astra.projector, astra.algorithm):
            manager.info()
        return capfd.readouterr().out.count("\n")

    def reconstruct(callback=None):
        settings = {"iterations": 1, "options": {"subsets": 2}, "projector": "astra", "device": "cpu"}
        nl.reconstruct(scan, "sart", callback=callback, **settings)

    gc.collect()
    at_rest, at_work = astra_objects(), []
    reconstruct(lambda _: at_work.append((astra_objects(), len(systems))))
    assert at_work[0][0] > at_rest
    assert at_work[0][1] == 1
    files, threads = psutil.Process().num_fds(), threading.active_count()
    for _ in range(200):
        reconstruct()
    with pytest.raises(ZeroDivisionError):
        reconstruct(lambda _: 1 / 0)
    assert astra_objects() == at_rest
    gc.collect()
    assert not systems
    assert psutil.Process().num_fds() <= files
    assert threading.active_count() <= threads
