import os
import shutil
import subprocess
import sys

import numpy as np
import pytest

import nlctf_gpu as nl
from nlctf_gpu.devices import host_build
from nlctf_gpu.devices.cpu import CpuDevice, default_threads
from nlctf_gpu.priors.cubes import DIVIDE_KERNEL
from nlctf_gpu.projection.builtin import bundle_kernel

BUNDLING = {
    "planes": np.ones((1, 4, 4), np.float32),
    "channels": 1,
    "plane": 16,
    "walks": np.zeros((16, 3), np.int32),
    "length": 4,
    "gains": np.ones(4, np.float32),
    "blur": np.ones(1, np.float32),
    "blur_radius": 0,
    "bundled": np.zeros(16 * 7 * 4, np.float32),
}


@pytest.mark.parametrize(
    "wrong",
    [
        {"planes": np.ones((1, 4, 4))},
        {"planes": np.ones((1, 4, 8), np.float32)[..., ::2]},
        {"planes": [1.0]},
        {"length": 4.0},
        {"line": 4},
    ],
)
def test_a_launch_refuses_what_the_kernel_would_misread(wrong):
    CpuDevice().launch(bundle_kernel(4), 1, **BUNDLING)
    with pytest.raises(TypeError, match=next(iter(wrong))):
        CpuDevice().launch(bundle_kernel(4), 1, **BUNDLING | wrong)


def test_processes_that_start_together_compile_once(tmp_path):
    script = "from nlctf_gpu.devices import host_build; from nlctf_gpu.priors import cubes\n"
    script += "print(host_build.build(cubes.DIVIDE_KERNEL))"
    environment = os.environ | {"NLCTF_CACHE_DIR": str(tmp_path)}
    racers = [
        subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=-1, stderr=-1, text=True)
        for _ in range(2)
    ]
    outputs = [racer.communicate() for racer in racers]
    assert {out.strip() for out, _ in outputs} == {str(path) for path in tmp_path.glob("*.so")}
    assert sum("Compiling" in err for _, err in outputs) == 1


def test_the_cache_is_keyed_on_sizes_and_flags(monkeypatch):
    libraries = {host_build.build(bundle_kernel(4)), host_build.build(bundle_kernel(8))}
    monkeypatch.setenv("NLCTF_HOST_FLAGS", "")
    assert len(libraries | {host_build.build(bundle_kernel(4))}) == 3


def test_no_compiler_says_what_to_install(monkeypatch):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setattr(shutil, "which", lambda name: None)
    monkeypatch.setitem(sys.modules, "ziglang", None)
    with pytest.raises(nl.DeviceError, match=r"apt install g\+\+.*ziglang"):
        host_build.build(DIVIDE_KERNEL)


def test_a_cache_that_cannot_be_made_names_the_setting(monkeypatch, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NLCTF_CACHE_DIR", str(tmp_path / "file" / "cache"))
    with pytest.raises(nl.DeviceError, match="NLCTF_CACHE_DIR"):
        host_build.build(DIVIDE_KERNEL)


def test_the_thread_count_comes_from_the_environment(monkeypatch):
    monkeypatch.delenv("NLCTF_THREADS", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert default_threads() == 5
    monkeypatch.setenv("NLCTF_THREADS", "3")
    assert default_threads() == 3
    monkeypatch.setenv("NLCTF_THREADS", "many")
    with pytest.raises(nl.InputError, match="NLCTF_THREADS"):
        default_threads()
