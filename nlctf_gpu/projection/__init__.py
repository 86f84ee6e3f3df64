"""Forward and back projection, and FBP."""

import logging
import math

from ..datatypes.geometry import CurvedFanBeam, FanBeam, Geometry, Grid
from ..devices.base import Device
from ..doctor.selfcheck import require_working_astra
from ..errors import InputError
from ..support.arguments import one_of
from .astra import AstraProjector, load_astra
from .base import Projector
from .builtin import BuiltinProjector

PROJECTORS = ("auto", "astra", "builtin")
_SOURCE_CLEARANCE = 0.02  # of its distance from the axis, as in project_back.cu

logger = logging.getLogger("nlctf_gpu")


def make_projector(device: Device, geometry: Geometry, grid: Grid, choice: str = "auto") -> Projector:
    """The pair called `choice`. "auto" is ASTRA's on a GPU wherever it can serve, and ours elsewhere."""
    if one_of(choice, PROJECTORS, "projector") == "auto":
        choice = "astra" if _astra_serves(device, geometry, grid) else "builtin"
    if choice == "builtin":
        return BuiltinProjector(device, geometry, grid)
    projector = AstraProjector(device, geometry, grid)
    if device.gpu_index is not None:
        require_working_astra(device, load_astra(with_cuda=True).__version__)
    return projector


def _astra_serves(device: Device, geometry: Geometry, grid: Grid) -> bool:
    if device.gpu_index is None or isinstance(geometry, CurvedFanBeam):
        return False
    corner_mm = math.hypot(*grid.shape) / 2 * grid.pixel_mm
    if isinstance(geometry, FanBeam) and corner_mm > (1 - _SOURCE_CLEARANCE) * geometry.source_to_origin_mm:
        return False  # ASTRA's back projection has no bound at the source, and changes sign behind it
    try:
        load_astra(with_cuda=True)
    except InputError as error:
        logger.info("using the builtin projector, because %s", error)
        return False
    return True
