"""Things that stop the beam. The fit leaves their shadows out, so they are put back afterwards."""

import numpy as np

from ..projection.system import System
from ..support.arrays import Array

_MOST_VIEWS = 0.8


def opaque_inserts(system: System, starved: np.ndarray, shadows: np.ndarray) -> Array | None:
    """The FBP of `shadows`, in the pixels that lie in a shadow in nearly every view, if there are any."""
    device = system.device
    with device.stage("data"):
        hidden, seen = system.mean_over_rays(device.asarray(np.stack([starved, np.ones_like(starved)])))
        is_opaque = hidden > _MOST_VIEWS * device.xp.maximum(seen, 0.05)
        if not bool(is_opaque.any()):
            return None
        return device.xp.maximum(system.fbp(device.asarray(shadows), "shepp-logan"), 0.0) * is_opaque
