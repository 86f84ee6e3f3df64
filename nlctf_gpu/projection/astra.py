"""ASTRA's projectors: its CUDA pair on a GPU, and its ray-driven pair on the CPU. Only this imports ASTRA."""

import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from ..datatypes.geometry import CurvedFanBeam, Geometry, Grid, ParallelBeam
from ..devices.base import Device
from ..errors import DeviceError, InputError
from ..support.arrays import Array
from .base import CM_PER_MM, Projector

_OLDEST = (2, 5)  # the first to link 2D arrays that are on a GPU
_INSTALL = 'run `pip install "astra-toolbox>=2.5,<2.6"`'
_ONE_AT_A_TIME = threading.Lock()  # on a GPU, all of ASTRA's projectors keep their views in one place


def load_astra(*, with_cuda: bool) -> Any:
    """The `astra` module, or an `InputError` that says why it cannot serve."""
    try:
        import astra
    except (ImportError, OSError) as error:
        raise InputError(f"ASTRA cannot be imported ({error}): {_INSTALL}") from None
    if tuple(map(int, re.findall(r"\d+", astra.__version__)[:2])) < _OLDEST:
        raise InputError(f"ASTRA {astra.__version__} is too old: {_INSTALL}")
    if with_cuda and not astra.has_feature("cuda"):
        raise InputError(f"this ASTRA was built without CUDA: {_INSTALL}")
    return astra


class AstraProjector(Projector):
    """Channels pass one at a time through two linked planes, since `direct_FP` hides CUDA's errors."""

    name = "astra"

    def __init__(self, device: Device, geometry: Geometry, grid: Grid) -> None:
        if isinstance(geometry, CurvedFanBeam):
            raise InputError('ASTRA has no curved detector in 2D: use projector="builtin" or "auto"')
        self._astra = load_astra(with_cuda=device.gpu_index is not None)
        super().__init__(device, geometry, grid)
        self._image: Array = None
        self._sinogram: Array = None
        self._algorithms: dict[str, int] = {}
        self._handles = ExitStack()
        weakref.finalize(self, self._handles.close)

    def forward(self, image: Array) -> Array:
        self._link()
        return self._by_channel("FP", image, self._image, self._sinogram)

    def back(self, sinogram: Array) -> Array:
        self._link()
        if self.device.gpu_index is not None:  # the CPU's is an exact transpose already
            sinogram = self._prepared_for_pixels(sinogram)
        return self._by_channel("BP", sinogram, self._sinogram, self._image)

    def subsets(self, count: int) -> list[Projector]:
        self._link()
        subsets = super().subsets(count)
        for subset in subsets:
            assert isinstance(subset, AstraProjector)
            subset._image = self._image  # or memory would grow by an image a subset
        return subsets

    def close(self) -> None:
        super().close()
        self._handles.close()
        self._algorithms, self._image, self._sinogram = {}, None, None

    def _by_channel(self, algorithm: str, planes: Array, source: Array, target: Array) -> Array:
        xp = self.device.xp
        results = xp.empty((len(planes), *target.shape), np.float32)
        with self._errors_explained():
            for plane, result in zip(planes, results, strict=True):
                source[...] = plane
                self._run(self._algorithms[algorithm])
                xp.multiply(target, self.grid.pixel_mm * CM_PER_MM, out=result)
        return results

    def _run(self, algorithm: int) -> None:
        run = self._astra.algorithm.run
        if self.device.gpu_index is None:
            run(algorithm)
            return
        with _ONE_AT_A_TIME:
            try:
                run(algorithm)
            except self._astra.log.AstraError:
                # ASTRA allocates in every call, and cannot take what CuPy has freed but kept.
                self.device.xp.get_default_memory_pool().free_all_blocks()
                run(algorithm)

    def _link(self) -> None:
        if self._algorithms:
            return
        astra, xp, geometry, gpu = self._astra, self.device.xp, self.geometry, self.device.gpu_index
        if self._image is None:
            self._image = xp.zeros(self.grid.shape, np.float32)
        self._sinogram = xp.zeros((geometry.views, geometry.detectors), np.float32)
        is_parallel = isinstance(geometry, ParallelBeam)
        if gpu is None:
            model, suffix, options = "linear" if is_parallel else "line_fanflat", "", {}
        else:
            model, suffix, options = "cuda", "_CUDA", {"GPUindex": gpu}

        with self._errors_explained():
            pixels = astra.create_vol_geom(*self.grid.shape)
            rays = astra.create_proj_geom(
                "parallel_vec" if is_parallel else "fanflat_vec",
                geometry.detectors,
                _view_vectors(geometry) / self.grid.pixel_mm,
            )
            projector = self._own(
                astra.create_projector(model, rays, pixels, options), astra.projector.delete
            )
            image = self._own(astra.data2d.link("-vol", pixels, self._image), astra.data2d.delete)
            sinogram = self._own(astra.data2d.link("-sino", rays, self._sinogram), astra.data2d.delete)
            shared = {"ProjectorId": projector, "ProjectionDataId": sinogram}
            self._algorithms = {
                name: self._own(
                    astra.algorithm.create({"type": name + suffix, image_key: image, **shared}),
                    astra.algorithm.delete,
                )
                for name, image_key in (("FP", "VolumeDataId"), ("BP", "ReconstructionDataId"))
            }

    def _own(self, handle: int, delete: Callable[[int], None]) -> int:
        self._handles.callback(delete, handle)
        return handle

    @contextmanager
    def _errors_explained(self) -> Iterator[None]:
        try:
            yield
        except self._astra.log.AstraError as error:
            raise DeviceError(
                f"ASTRA failed on {self.device.name} ({error}). If memory ran out, lower size (--size); "
                f'otherwise try projector="builtin"'
            ) from None


def _view_vectors(geometry: Geometry) -> np.ndarray:
    """A row a view, in mm: the source or the rays' direction, the detector's centre, and its step."""
    angles = np.radians(geometry.angles_deg)[:, None]
    along = np.hstack([np.cos(angles), np.sin(angles)])
    onwards = np.hstack([-np.sin(angles), np.cos(angles)])
    step = geometry.detector_pitch_mm * along
    if isinstance(geometry, ParallelBeam):
        return np.hstack([-geometry.detector_pitch_mm * onwards, geometry.detector_offset_mm * along, step])
    source = -geometry.source_to_origin_mm * onwards - geometry.axis_offset_mm * along
    centre = source + geometry.source_to_detector_mm * onwards + geometry.detector_offset_mm * along
    return np.hstack([source, centre, step])
