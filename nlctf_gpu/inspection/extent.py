"""A warning for an object that the scan covers and the default image does not."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..datatypes.geometry import covered_width_mm, ray_distances_mm, ray_spacing_mm, unmeasured_arcs
from ..datatypes.scan import Scan
from ..errors import InputWarning
from .planes import filled_channels

_OBJECT, _AIR = 0.1, 0.05  # of the highest mean line integral of an element


def check_default_width(sampled: Sequence[Scan]) -> None:
    """In a full turn, a detector that is a little off centre sees a little beyond the field of view."""
    geometry = sampled[0].geometry
    distances_mm, spacing_mm = np.abs(ray_distances_mm(geometry)), ray_spacing_mm(geometry)
    is_beyond = distances_mm > covered_width_mm(geometry) / 2 + spacing_mm
    if is_beyond.sum() < 2 or unmeasured_arcs(geometry.angles_deg)[1].any():
        return
    profile = np.max([filled_channels(scan).mean(axis=(0, 1)) for scan in sampled], axis=0)
    ends_in_view = profile[distances_mm.argmax()] < _AIR * profile.max()
    if ends_in_view and (profile[is_beyond] > _OBJECT * profile.max()).any():
        size = 2 * round(distances_mm.max() / spacing_mm + 0.5)
        warnings.warn(
            f"the object reaches beyond the default image, but the scan covers it: give size={size} and "
            f"pixel_mm={spacing_mm:.4g} (--size, --pixel-mm)",
            InputWarning,
            stacklevel=2,
        )
