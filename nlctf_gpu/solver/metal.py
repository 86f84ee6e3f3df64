"""Things that stop the beam. The fit leaves their shadows out, so they are put back afterwards."""

import numpy as np

from ..projection.system import System
from ..support.arrays import Array

_MOST_VIEWS = 0.8


def opaque_inserts(system: System, starved: np.ndarray, shadows: np.ndarray) -> Array:
    """The FBP of `shadows`, in the pixels that lie in a shadow in nearly every view, and zero elsewhere."""
    device = system.device
    with device.stage("data"):
        hidden, seen = system.mean_over_rays(device.asarray(np.stack([starved, np.ones_like(starved)])))
        image = system.fbp(device.asarray(shadows), "shepp-logan")
        return device.xp.maximum(image, 0.0) * (hidden > _MOST_VIEWS * device.xp.maximum(seen, 0.05))
