"""ASTRA on the stand-in machine. The real one checks each CUDA configuration, and its CPU pair answers.

It has no 3D pair on the CPU, so astra_3d.py answers for that.
"""

import ctypes
import threading
from functools import partial

import astra as real
import numpy as np

from tests.cuda import astra_3d
from tests.cuda.machine import offering
from tests.cuda.strict_arrays import host_values, ndarray


class StrictAstra:
    __version__ = real.__version__
    log = real.log
    has_feature = staticmethod(real.has_feature)
    create_vol_geom = staticmethod(real.create_vol_geom)
    create_proj_geom = staticmethod(real.create_proj_geom)

    def __init__(self, machine):
        self._machine = machine
        self.handles = {}  # those not yet deleted, with what is known of each
        self._constant_memory = threading.Lock()
        self.is_idle = False  # for tests of memory alone
        self.projector = offering(real.projector, delete=self._deleter(real.projector))
        self.data2d = offering(
            real.data2d, link=partial(self._link, real.data2d), delete=self._deleter(real.data2d)
        )
        self.data3d = offering(
            real.data3d, link=partial(self._link, real.data3d), delete=self._deleter(real.data3d)
        )
        self.algorithm = offering(
            real.algorithm, create=self._create_algorithm, run=self._run, delete=self._deleter(real.algorithm)
        )

    def _deleter(self, module):
        def delete(handle):
            assert not any(handle in known.get("uses", ()) for known in self.handles.values()), "still in use"
            del self.handles[handle]
            module.delete(handle)

        return delete

    def create_projector(self, model, rays, pixels, options=None):
        known = {}
        if model == "cuda":
            real.projector.delete(real.create_projector(model, rays, pixels, options))
            is_fan = rays["type"] == "fanflat_vec"
            known = {"cosines": _fan_cosines(rays) if is_fan else 1}  # algorithms discard its GPUindex
            model, options = "line_fanflat" if is_fan else "linear", {}
        handle = real.create_projector(model, rays, pixels, options)
        self.handles[handle] = known | {"rays": rays, "pixels": pixels}
        return handle

    def _link(self, module, kind, geometry, array):
        on_device = isinstance(array, ndarray)
        values = host_values(array) if on_device else array
        assert values.flags.c_contiguous  # ASTRA's own check lets a strided single view through
        handle = module.link(kind, geometry, values)
        gpu = array.device.id if on_device else None
        self.handles[handle] = {"gpu": gpu, "values": values, "link": (kind, geometry)}
        return handle

    def _create_algorithm(self, config):
        uses = [handle for key, handle in config.items() if key.endswith("Id")]
        gpu = config.get("option", {}).get("GPUindex")
        homes = {self.handles[handle]["gpu"] for key, handle in config.items() if key.endswith("DataId")}
        assert homes == {gpu}, "ASTRA never checks that the arrays are on the algorithm's GPU"
        name, _, target = config["type"].partition("_")
        assert (target == "CUDA") == (gpu is not None)
        if name in ("FP3D", "BP3D"):
            return self._create_3d_algorithm(config, uses, gpu)
        projector = self.handles[config["ProjectorId"]]
        if gpu is not None:
            on_gpu = real.create_projector("cuda", projector["rays"], projector["pixels"])
            linked = {
                key: real.data2d.link(*known["link"], _LabelledAsGpu(known["values"], gpu))
                for key, handle in config.items()
                if key.endswith("DataId") and (known := self.handles[handle])
            }
            real.algorithm.delete(real.algorithm.create(config | linked | {"ProjectorId": on_gpu}))
            real.data2d.delete(list(linked.values()))
            real.projector.delete(on_gpu)
        handle = real.algorithm.create(config | {"type": name, "option": {}})
        self.handles[handle] = {
            "uses": uses,
            "gpu": gpu,
            "sinogram": self.handles[config["ProjectionDataId"]]["values"],
            "weights": projector.get("cosines") if name == "BP" else None,
        }
        return handle

    def _create_3d_algorithm(self, config, uses, gpu):
        data = {key: self.handles[handle] for key, handle in config.items() if key.endswith("DataId")}
        linked = {
            key: real.data3d.link(*known["link"], _LabelledAsGpu(known["values"], gpu))
            for key, known in data.items()
        }
        real.algorithm.delete(real.algorithm.create(config | linked))
        real.data3d.delete(list(linked.values()))
        rays, (voxels,) = data.pop("ProjectionDataId"), data.values()
        assert rays["link"][1]["type"] == "cone_vec"
        assert max(*rays["values"].shape, *voxels["values"].shape) <= 16384, "too long for a 3D texture"
        given, out, project = (
            (voxels, rays, astra_3d.forward) if "VolumeDataId" in config else (rays, voxels, astra_3d.back)
        )
        handle = real.algorithm.create(config)
        answer = partial(project, given["values"], voxels["link"][1], rays["link"][1], out["values"])
        self.handles[handle] = {"uses": uses, "gpu": gpu, "answer": answer}
        return handle

    def _run(self, handle):
        known = self.handles[handle]
        if known["gpu"] is None:
            real.algorithm.run(handle)
            return
        self._machine.count("ASTRA call")
        assert self._machine.streams[-1].ptr == 0, "ASTRA waits for the default stream only"
        assert self._machine.current_gpu == known["gpu"], (
            "in 2D ASTRA switches to its GPU, and in 3D it does not"
        )
        if self._machine.pool_is_hoarding:
            raise real.log.AstraError("CUDA error 2: out of memory")
        assert self._constant_memory.acquire(blocking=False), "another thread's views would be overwritten"
        try:
            if not self.is_idle:
                self.compute(handle)
        finally:
            self._constant_memory.release()

    def compute(self, handle):
        known = self.handles[handle]
        if "answer" in known:
            known["answer"]()
            return
        if known["weights"] is None:
            real.algorithm.run(handle)
            return
        given = known["sinogram"].copy()
        known["sinogram"] *= known["weights"]
        real.algorithm.run(handle)
        known["sinogram"][...] = given


class _LabelledAsGpu:
    """Host memory in a DLPack capsule that says CUDA, for ASTRA to accept or refuse. Nothing reads it."""

    def __init__(self, values, gpu):
        self.shape, self._values, self._device = values.shape, values, (2, gpu)  # 2 is kDLCUDA

    def __dlpack_device__(self):
        return self._device

    def __dlpack__(self, **_):
        capsule = self._values.__dlpack__()
        open_capsule = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
        tensor = open_capsule(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, b"dltensor")
        (ctypes.c_int32 * 2).from_address(tensor + 8)[:] = self._device  # it follows the data pointer
        return capsule


def _fan_cosines(rays):
    """The factor by which the pixel-driven CUDA back projection falls short of the transpose."""
    source, centre, step = (rays["Vectors"] @ np.kron(np.eye(3), [[1], [1j]])).T[:, :, None]
    elements = centre + (np.arange(rays["DetectorCount"]) - (rays["DetectorCount"] - 1) / 2) * step
    return np.abs(np.sin(np.angle((elements - source) / step))).astype(np.float32)
