"""The stand-ins must refuse what would go wrong on a GPU, or the tests that use them prove nothing."""

import numpy as np
import pytest

from nlctf_gpu.devices.cuda import COMPILE_OPTIONS
from nlctf_gpu.devices.launch_plan import ARCHITECTURES, plan_launch
from nlctf_gpu.doctor.samples import TINY
from nlctf_gpu.priors.cubes import match_kernel
from tests.cuda.harness import KernelFault

HOST = np.ones(3, np.float32)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, x: x + HOST,
        lambda xp, x: HOST * x,
        lambda xp, x: x * [1, 2, 3],
        lambda xp, x: np.asarray(x),
        lambda xp, x: np.exp(x),
        lambda xp, x: HOST[x.astype(int)],
        lambda xp, x: xp.maximum(x, HOST),
        lambda xp, x: xp.sum([1.0, 2.0]),
        lambda xp, x: x.__setitem__(..., HOST),
        lambda xp, x: x.sum(where=True),
        lambda xp, x: xp.add(x, x, where=True),
        lambda xp, x: xp.argsort(x, stable=True),
        lambda xp, x: x.ctypes,
        lambda xp, x: xp.errstate,
    ],
)
def test_arrays_refuse(machine, mistake):
    with pytest.raises((TypeError, AttributeError)):
        mistake(machine.cupy, machine.cupy.ones(3, np.float32))


def test_transfers_doubles_and_the_current_gpu_are_tracked(machine):
    x = machine.cupy.asarray(HOST)
    assert float(x.sum()) == 3 and machine.transfers == [("up", 12), ("down", 4)]
    assert (x * 2.0).dtype == np.float32 and machine.largest_double_bytes == 0
    assert (np.float64(2) * x).dtype == np.float64 and machine.largest_double_bytes == 24
    with machine.cupy.cuda.Device(1), pytest.raises(ValueError, match="on GPU 0"):
        x + x


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda xp: {}, None),
        (lambda xp: {"rows": 12}, "signature"),
        (lambda xp: {"rows": np.float32(12)}, "signature"),
        (lambda xp: {"image": xp.zeros((1, 12, 12))}, "signature"),
        (lambda xp: {"one too many": np.int32(0)}, "signature"),
        (lambda xp: {"image": xp.zeros((1, 12, 24), np.float32)[..., ::2]}, "strides"),
        (lambda xp: {"references": np.zeros(1, np.int32)}, "host array"),
        (lambda xp: {"threads": 128}, "block"),
        (lambda xp: {"shared_bytes": 50_000}, "shared memory"),
    ],
)
def test_a_launch_is_checked(machine, change, fault):
    xp, plan = machine.cupy, plan_launch(match_kernel(TINY.layout), ARCHITECTURES["sm_86"])
    given = {"threads": plan.threads, "shared_bytes": plan.shared_bytes, "scratch": None}
    given |= {"first": np.int32(0), "end": np.int32(1), "image": xp.zeros((1, 12, 12), np.float32)}
    given |= {"channels": np.int32(1), "rows": np.int32(12), "columns": np.int32(12)}
    given |= {"references": xp.zeros(1, np.int32), "matches": xp.empty(TINY.layout.members, np.int32)}
    threads, shared_bytes, *arguments = (given | change(xp)).values()
    function = xp.RawModule(code=plan.source, options=COMPILE_OPTIONS).get_function("match_patches")
    if fault is None:
        function((1,), (threads,), tuple(arguments), shared_mem=shared_bytes)
        assert given["matches"].tolist() == list(range(8))
        return
    with pytest.raises(KernelFault, match=fault):
        function((1,), (threads,), tuple(arguments), shared_mem=shared_bytes)
