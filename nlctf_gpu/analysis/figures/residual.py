"""What a result leaves of its scan, as a sinogram and as an image."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..residual import Residual
from .sheet import SINOGRAM_RULERS, Panel, Ruler, Sheet, Window

_SIGMAS = 4


def residual_figure(
    residual: Residual,
    labels: Sequence[str],
    in_plane: tuple[Ruler, Ruler],
    title: str,
    window: Window | None,
) -> Figure:
    """A column for each channel. Noise alone is an even grey in both rows. `window` is that of the FBP."""
    notes = ["air shifted to 0"] * residual.air_was_shifted
    notes += ["what lies beyond the image stays in the sinogram"] * residual.is_cut_off
    sheet = Sheet(2 * len(labels), title, columns=len(labels), note="; ".join(notes))
    rulers = SINOGRAM_RULERS
    if residual.views[-1] >= len(residual.views):
        rulers = Ruler(f"view, counted from view {residual.views[0]}"), rulers[1]
    row = "" if residual.row is None else f"row {residual.row}, "
    for label, scores in zip(labels, residual.scores, strict=True):
        usable = scores[np.isfinite(scores)]
        rms = float(np.sqrt(np.mean(usable**2))) if usable.size else 0.0
        limit = _SIGMAS * max(rms, 1)
        sheet.draw(
            Panel(scores, f"{label}: {row}RMS {rms:.2f}", "residual / noise", (-limit, limit)), *rulers
        )
    for label, image in zip(labels, residual.images, strict=True):
        limit = _SIGMAS * float(image.std()) or 1
        panel = Panel(image, f"{label}: FBP of the residual", "1/cm", window or (-limit, limit))
        sheet.draw(panel, *in_plane)
    return sheet.figure
