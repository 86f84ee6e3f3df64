"""Three orthogonal planes of a volume, to one scale."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...datatypes.result import Reconstruction
from ...support.arrays import to_numpy
from ..circles import Circle
from .sheet import PANEL_INCHES, Panel, Ruler, Sheet, automatic_window, image_rulers, short
from .slices import Spectra, outline, plot_spectra

_MARK = 0.04  # of a panel's side
_THIN, _SLIVER = 1 / 3, 1 / 16  # a volume's height over its width
_MOST_COLUMNS = 4


def is_sliver(height_mm: float, width_mm: float) -> bool:
    """Whether its upright planes would be too low to show anything."""
    return height_mm < _SLIVER * width_mm


def planes_figure(
    strips: Sequence[Sequence[Panel]],
    point: tuple[int, int, int],
    rulers: tuple[Ruler, Ruler, Ruler],
    title: str,
    circles: Sequence[Circle] = (),
    spectra: Spectra | None = None,
) -> Figure:
    """Each strip holds the planes through the `point` (slice, row, column) that are normal to those axes.

    It is a row of panels or, for a thin volume, a column whose upright planes take only their own height.
    """
    shape = len(strips[0][1].image), *strips[0][0].image.shape[:2]
    span_mm = max(count * abs(ruler.step_mm) for count, ruler in zip(shape, rulers, strict=True))
    cells = [(strip, normal) for strip in range(len(strips)) for normal in range(3)]
    columns, heights = 3, [PANEL_INCHES]
    if (share := shape[0] * rulers[0].step_mm / span_mm) < _THIN:
        bands = math.ceil(len(strips) / _MOST_COLUMNS)
        columns, heights = math.ceil(len(strips) / bands), [PANEL_INCHES, *[share * PANEL_INCHES] * 2]
        cells = [(band * columns + i, n) for band, n, i in np.ndindex(bands, 3, columns)]
    sheet = Sheet(len(cells) + (spectra is not None), title, columns, heights=heights)
    for strip, normal in cells:
        if strip >= len(strips):
            sheet.skip(1)
            continue
        panel, (down, across) = strips[strip][normal], (axis for axis in range(3) if axis != normal)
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
    in_plane = image_rulers((rows, columns), first.pixel_mm, first.centre_mm)
    return planes_figure(strips, point, (height_ruler(lowest_mm, first.pixel_mm), *in_plane), title)


def height_ruler(lowest_mm: float, spacing_mm: float) -> Ruler:
    return Ruler("slice", "z", lowest_mm, spacing_mm, rises_upwards=True)


def _mark(axes: Axes, down: int, across: int) -> None:
    """Where the other two planes cut this one, at its borders so that nothing is hidden."""
    for ends in ((0, _MARK), (1 - _MARK, 1)):
        axes.axhline(down, *ends, color="gold", linewidth=1)
        axes.axvline(across, *ends, color="gold", linewidth=1)
