"""Three orthogonal planes of a volume, to one scale."""

from collections.abc import Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...datatypes.result import Reconstruction
from ...support.arrays import to_numpy
from ..circles import Circle
from .sheet import Panel, Ruler, Sheet, automatic_window, image_rulers, short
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


def methods_figure(results: Sequence[Reconstruction], channel: int, title: str) -> Figure:
    """A strip through the middle of each of these volumes of cubes, in a window that suits the first."""
    volumes, first = [to_numpy(result.volume)[:, channel] for result in results], results[0]
    slices, rows, columns = volumes[0].shape
    point, window = (slices // 2, rows // 2, columns // 2), automatic_window(volumes[0])
    strips = [
        [Panel(volume.take(at, axis), result.method, result.units, window) for axis, at in enumerate(point)]
        for result, volume in zip(results, volumes, strict=True)
    ]
    lowest_mm = 0.0 if first.slice_positions_mm is None else float(first.slice_positions_mm[0])
    return planes_figure(strips, point, first.pixel_mm, height_ruler(lowest_mm, first.pixel_mm), title)


def height_ruler(lowest_mm: float, spacing_mm: float) -> Ruler:
    return Ruler("slice", "z", lowest_mm, spacing_mm, rises_upwards=True)


def _mark(axes: Axes, down: int, across: int) -> None:
    """Where the other two planes cut this one, at its borders so that nothing is hidden."""
    for ends in ((0, _MARK), (1 - _MARK, 1)):
        axes.axhline(down, *ends, color="gold", linewidth=1)
        axes.axvline(across, *ends, color="gold", linewidth=1)
