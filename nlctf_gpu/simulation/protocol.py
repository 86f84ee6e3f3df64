"""The scanner and the dose of the paper's simulation (its section 3.A)."""

import numpy as np

from ..datatypes.geometry import ConeBeam, FanBeam
from ..support.arguments import MAX_DETECTORS, MAX_VIEWS, whole_number

PAPER_BIN_EDGES_KEV = (16.0, 22.0, 25.0, 28.0, 31.0, 34.0, 37.0, 41.0, 50.0)
PAPER_PHOTONS = 2e4
_DETECTOR_WIDTH_MM = 51.2


def paper_geometry(detectors: int = 512, views: int | None = None) -> FanBeam:
    """The paper's scanner. Other counts keep its detector width and its 1.25 views a detector."""
    detectors = whole_number(detectors, "detectors", 2, MAX_DETECTORS)
    views = whole_number(round(1.25 * detectors) if views is None else views, "views", 1, MAX_VIEWS)
    return FanBeam(
        source_to_origin_mm=132,
        source_to_detector_mm=180,
        detector_pitch_mm=_DETECTOR_WIDTH_MM / detectors,
        detectors=detectors,
        angles_deg=np.arange(views) * 360 / views,
    )


def paper_cone(detectors: int, views: int | None, rows: int) -> ConeBeam:
    """The same with rows of square elements."""
    return ConeBeam(**vars(paper_geometry(detectors, views)), rows=rows)
