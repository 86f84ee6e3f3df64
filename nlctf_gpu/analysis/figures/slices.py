"""One slice: its channels or materials, circles in it, and their spectra."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle as CirclePatch

from ...datatypes.maps import MaterialMaps
from ...support.arrays import to_numpy
from ...support.wording import MOST_LISTED
from ..circles import Circle
from ..decomposition import colour_rendering, display_peaks, material_colours
from .sheet import Panel, Ruler, Sheet, Window, columns_for, image_rulers, short


@dataclass(frozen=True)
class Spectra:
    """Named curves over all channels. Those of circles come first, and share their colours."""

    curves: Mapping[str, np.ndarray]
    unit: str
    bins_kev: np.ndarray | None


def slice_figure(
    panels: Sequence[Panel],
    rulers: tuple[Ruler, Ruler],
    title: str,
    circles: Sequence[Circle] = (),
    spectra: Spectra | None = None,
    below: Sequence[Panel] = (),
) -> Figure:
    """The panels `below` start a new row, so that each is in the column of the panel that it belongs to."""
    cells = len(panels) + (spectra is not None)
    columns = columns_for(cells)
    spare = -cells % columns
    sheet = Sheet(cells + spare + len(below), title, columns)
    for panel in panels:
        outline(sheet.draw(panel, *rulers), circles)
    if spectra is not None:
        plot_spectra(sheet, spectra)
    sheet.skip(spare)
    for panel in below:
        outline(sheet.draw(panel, *rulers), circles)
    return sheet.figure


def maps_figure(maps: MaterialMaps, title: str = "", window: Window | None = None) -> Figure:
    """Each material of one slice, and their colour rendering."""
    panels = material_panels(maps, display_peaks(maps), window)
    return slice_figure(panels, image_rulers(maps.maps.shape[1:], maps.pixel_mm, maps.centre_mm), title)


def material_panels(maps: MaterialMaps, peaks: np.ndarray, window: Window | None) -> list[Panel]:
    rows = zip(to_numpy(maps.maps), maps.materials, maps.units, peaks, strict=True)
    panels = [Panel(image, name, unit, window or (0, peak)) for image, name, unit, peak in rows]
    key = list(zip(maps.materials, material_colours(maps.materials), strict=True))
    return [*panels, Panel(colour_rendering(maps, peaks), "colour rendering", colours=key)]


def outline(axes: Axes, circles: Sequence[Circle]) -> None:
    for number, circle in enumerate(circles):
        centre = circle.column, circle.row
        axes.add_artist(CirclePatch(centre, circle.radius, fill=False, color=f"C{number}", linewidth=1.2))


def plot_spectra(sheet: Sheet, spectra: Spectra) -> None:
    axes, curves = sheet.next_axes("spectrum"), np.array(list(spectra.curves.values()))
    places, label = np.arange(1.0, curves.shape[1] + 1), "channel"
    if spectra.bins_kev is None:
        axes.locator_params(axis="x", integer=True)
    else:
        places, label = spectra.bins_kev.mean(axis=1), "keV"
    order = np.argsort(places, kind="stable")
    marker = "o" if len(places) <= MOST_LISTED else None
    lines = axes.plot(places[order], curves.T[order], marker=marker, markersize=3, linewidth=1)
    axes.legend(lines, [short(name) for name in spectra.curves], fontsize=7)
    axes.set_xlabel(label, fontsize=8)
    axes.set_ylabel(spectra.unit, fontsize=8)
