"""Forward and back projection, and FBP."""

import logging
from dataclasses import replace
from functools import partial

from ..datatypes.geometry import ConeBeam, CurvedFanBeam, Geometry, Grid, ParallelBeam
from ..devices.base import Device
from ..errors import InputError
from ..support.arguments import one_of
from .astra import AstraPair, AstraProjector, load_astra
from .astra_cone import AstraConeProjector, within_astras_limits
from .base import Projector
from .builtin import BuiltinProjector
from .cone import ConeProjector
from .stack import StackProjector

PROJECTORS = ("auto", "astra", "builtin")
_SOURCE_CLEARANCE = 0.02  # of its distance from the axis, as in project_back.cu

logger = logging.getLogger("nlctf_gpu")


def make_projector(device: Device, geometry: Geometry, grid: Grid, choice: str = "auto") -> Projector:
    """The pair called `choice`. "auto" is ASTRA's on a GPU wherever it can serve, and ours elsewhere.

    Under "auto", ordered subsets always go to ours: every call of ASTRA allocates, and blocks the host.
    """
    if grid.slices is not None and not isinstance(geometry, ConeBeam):
        return StackProjector(make_projector(device, geometry, replace(grid, slices=None), choice), grid)
    if one_of(choice, PROJECTORS, "projector") == "astra":
        return _astras(device, geometry, grid)
    if not (may_use_astra_on_gpu(device, geometry, choice) and _suits_astra(geometry, grid)):
        return _ours(device, geometry, grid)
    theirs = _astras(device, geometry, grid)
    theirs.make_pair_for_subsets = partial(_ours, device, geometry, grid)
    return theirs


def _ours(device: Device, geometry: Geometry, grid: Grid) -> Projector:
    if isinstance(geometry, ConeBeam):
        return ConeProjector(device, geometry, grid)
    return BuiltinProjector(device, geometry, grid)


def _astras(device: Device, geometry: Geometry, grid: Grid) -> AstraPair:
    if isinstance(geometry, ConeBeam):
        return AstraConeProjector(device, geometry, grid)
    return AstraProjector(device, geometry, grid)


def may_use_astra_on_gpu(device: Device, geometry: Geometry, choice: str) -> bool:
    """Whether `make_projector` gives ASTRA's CUDA pair for this scanner, on some grid."""
    if choice == "builtin" or device.gpu_index is None or isinstance(geometry, CurvedFanBeam):
        return False
    try:
        load_astra(with_cuda=True)
    except InputError as error:
        logger.info("ASTRA cannot serve, because %s", error)
        return False
    return True


def _suits_astra(geometry: Geometry, grid: Grid) -> bool:
    """ASTRA's back projection has no bound at the source, and changes sign behind it."""
    if isinstance(geometry, ParallelBeam):
        return True
    if isinstance(geometry, ConeBeam) and not within_astras_limits(geometry, grid):
        return False
    return grid.corner_mm <= (1 - _SOURCE_CLEARANCE) * geometry.source_to_origin_mm
