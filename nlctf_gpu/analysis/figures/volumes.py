"""Three orthogonal planes of a volume, to one scale."""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..circles import Circle
from .sheet import Panel, Ruler, Sheet, image_rulers, short
from .slices import Spectra, outline, plot_spectra

_MARK = 0.04  # of a panel's side


def planes_figure(
    strips: Sequence[Sequence[Panel]],
    point: tuple[int, int, int],
    pixel_mm: float,
    height: Ruler,
    title: str,
    circles: Sequence[Circle] = (),
    spectra: Spectra | None = None,
) -> Figure:
    """Each strip holds the planes through the `point` (slice, row, column) that are normal to those axes."""
    shape = len(strips[0][1].image), *strips[0][0].image.shape[:2]
    rulers = height, *image_rulers(shape[1:], pixel_mm)
    span_mm = max(count * abs(ruler.step_mm) for count, ruler in zip(shape, rulers, strict=True))
    sheet = Sheet(3 * len(strips) + (spectra is not None), title, columns=3)
    for strip in strips:
        for normal, panel in enumerate(strip):
            down, across = (axis for axis in range(3) if axis != normal)
            named = replace(panel, title=f"{short(panel.title)}: {rulers[normal].counts} {point[normal]}")
            axes = sheet.draw(named, rulers[down], rulers[across], span_mm)
            _mark(axes, point[down], point[across])
            outline(axes, () if normal else circles)
    if spectra is not None:
        plot_spectra(sheet, spectra)
    return sheet.figure


def _mark(axes: Axes, down: int, across: int) -> None:
    """Where the other two planes cut this one, at its borders so that nothing is hidden."""
    for ends in ((0, _MARK), (1 - _MARK, 1)):
        axes.axhline(down, *ends, color="gold", linewidth=1)
        axes.axvline(across, *ends, color="gold", linewidth=1)
