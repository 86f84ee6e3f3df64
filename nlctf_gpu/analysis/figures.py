"""Pictures of scans, reconstructions and material maps. No window opens, so no display is needed."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.text import Text

from ..datatypes.maps import MaterialMaps
from ..datatypes.result import Reconstruction
from ..datatypes.scan import Scan
from ..errors import InputError
from ..files import PathLike
from ..files.atomic import atomic_output, check_output
from ..files.text import printable
from ..support.arrays import to_numpy
from .decomposition import colour_rendering, display_peaks, material_colours

Window = tuple[float, float]

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_PANEL_INCHES = 3.2
_DOTS_PER_INCH = 160  # so that a panel shows about 512 pixels


@dataclass(frozen=True)
class Strip:
    """One row of a comparison: the same channel, zoom or material from each method, in one window."""

    label: str
    images: Sequence[np.ndarray]
    window: Window = (0, 1)


def check_picture(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> None:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"cannot write the picture {path}: its name must end in one of {', '.join(_SUFFIXES)}"
        )
    check_output(path, overwrite=overwrite, inputs=inputs)


def save_picture(figure: Figure, path: PathLike, *, overwrite: bool, inputs: Sequence[PathLike] = ()) -> None:
    check_picture(path, overwrite=overwrite, inputs=inputs)
    for text in figure.findobj(Text):  # names come from users' files, and $ in them is not a formula
        text.set(parse_math=False, usetex=False)
    with atomic_output(path, overwrite=overwrite, inputs=inputs) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary, dpi=_DOTS_PER_INCH)


def channel_labels(bins_kev: np.ndarray | None, channels: int) -> list[str]:
    """Channels are counted from 1, as in the paper."""
    if bins_kev is None:
        return [f"channel {number}" for number in range(1, channels + 1)]
    return [f"channel {number}, {lower:g}-{upper:g} keV" for number, (lower, upper) in enumerate(bins_kev, 1)]


def automatic_window(image: np.ndarray) -> Window:
    """From zero to a value that lets the densest bone saturate, so that soft tissue stays visible."""
    finite = image[np.isfinite(image)]
    if not finite.size:
        return 0, 1
    peak = float(np.percentile(finite, 99.9))
    if peak <= 0:
        return (float(finite.min()), 0) if finite.min() < 0 else (0, float(finite.max()) or 1)
    return 0, min(peak, 3.5 * float(np.median(finite[finite >= peak / 20])))


def scan_figure(scan: Scan, title: str = "", window: Window | None = None) -> Figure:
    """Each channel's sinogram of one slice. Rays that are not valid are red."""
    sinograms = to_numpy(scan.sinogram).astype(np.float32)
    if scan.valid is not None:
        sinograms = np.where(scan.valid, sinograms, np.nan)
    figure, panels = _panels(scan.channels, title)
    colours = matplotlib.colormaps["gray"].with_extremes(bad="red")
    for axes, sinogram, label in zip(
        panels, sinograms, channel_labels(scan.bins_kev, scan.channels), strict=True
    ):
        low, high = window or automatic_window(sinogram)
        drawn = axes.imshow(sinogram, cmap=colours, vmin=low, vmax=high, aspect="auto")
        axes.set_xlabel("detector", fontsize=8)
        axes.set_ylabel("view", fontsize=8)
        _annotate(axes, drawn, label, "line integral")
    return figure


def result_figure(result: Reconstruction, title: str = "", window: Window | None = None) -> Figure:
    """Each channel of one slice."""
    volume = to_numpy(result.volume)
    figure, panels = _panels(len(volume), title)
    for axes, image, label in zip(panels, volume, channel_labels(result.bins_kev, len(volume)), strict=True):
        drawn = _draw_to_scale(axes, image, window or automatic_window(image), result.pixel_mm)
        _annotate(axes, drawn, label, "1/cm")
    return figure


def maps_figure(maps: MaterialMaps, title: str = "", window: Window | None = None) -> Figure:
    """Each material of one slice, and their colour rendering."""
    figure, (*panels, last) = _panels(len(maps.materials) + 1, title)
    for axes, image, name, unit, peak in zip(
        panels, to_numpy(maps.maps), maps.materials, maps.units, display_peaks(maps), strict=True
    ):
        _annotate(axes, _draw_to_scale(axes, image, window or (0, peak), maps.pixel_mm), name, unit)
    _draw_to_scale(last, colour_rendering(maps), (0, 1), maps.pixel_mm)
    keys = [Patch(color=tuple(colour)) for colour in material_colours(maps.materials)]
    last.legend(keys, map(_short, maps.materials), loc="upper left", bbox_to_anchor=(1, 1), fontsize=7)
    last.tick_params(labelsize=7)
    last.set_title("colour rendering", fontsize=9, y=1)
    return figure


def comparison_figure(
    titles: Sequence[str],
    strips: Sequence[Strip],
    curves: Mapping[str, np.ndarray] | None = None,
    panel_inches: float = _PANEL_INCHES,
) -> Figure:
    """A column for each title and a row for each strip.

    `curves` maps a metric to its (method, channel) values, for the last titles; they are plotted below.
    """
    plots_inches = 2.8 if curves else 0
    pitch = panel_inches + 0.04
    width = max(0.55 + pitch * len(titles), 3 * len(curves or ()))
    figure = Figure(figsize=(width, 0.3 + pitch * len(strips) + plots_inches))
    left = (width - pitch * len(titles) + 0.55) / 2
    grid = [
        [
            _axes_at(figure, left + pitch * i, 0.3 + pitch * row, panel_inches, panel_inches)
            for i in range(len(titles))
        ]
        for row in range(len(strips))
    ]
    for row, strip in zip(grid, strips, strict=True):
        for axes, image in zip(row, strip.images, strict=True):
            axes.imshow(image, cmap="gray", vmin=strip.window[0], vmax=strip.window[1])
            axes.set_axis_off()
        span = "" if strip.images[0].ndim == 3 else "\n[{:.3g}, {:.3g}]".format(*strip.window)
        label = _short(strip.label) + span
        row[0].text(
            -0.02,
            0.5,
            label,
            transform=row[0].transAxes,
            rotation=90,
            ha="right",
            va="center",
            ma="center",
            fontsize=9,
        )
    for axes, title in zip(grid[0], titles, strict=True):
        axes.set_title(_short(title, int(12 * panel_inches)), fontsize=10, y=1)
    if curves:
        step, top = width / len(curves), 0.5 + pitch * len(strips)
        plots = [_axes_at(figure, 0.8 + step * i, top, step - 0.9, 2.05) for i in range(len(curves))]
        for axes, (metric, values) in zip(plots, curves.items(), strict=True):
            lines = axes.plot(np.arange(1, values.shape[1] + 1), values.T, marker="o", markersize=3)
            axes.set(xlabel="channel or material", ylabel=metric)
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        plots[0].legend(lines, [_short(title) for title in titles[-len(lines) :]], fontsize=7)
    return figure


def channel_strips(volumes: Sequence[np.ndarray], labels: Sequence[str]) -> list[Strip]:
    """The first, the middle and the last channel, in windows that suit the first volume."""
    shown = sorted({0, (len(labels) - 1) // 2, len(labels) - 1})
    return [
        Strip(labels[c], [volume[c] for volume in volumes], automatic_window(volumes[0][c])) for c in shown
    ]


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / (4 if count <= 16 else 6))
    columns = math.ceil(count / rows)
    across, down = _PANEL_INCHES + 1.45, _PANEL_INCHES + 0.8
    figure = Figure(figsize=(across * columns + 0.3, down * rows + 0.35))
    figure.suptitle(_short(title, 40 * columns), y=1 - 0.1 / figure.get_figheight())
    corners = [(0.6 + across * (index % columns), 0.65 + down * (index // columns)) for index in range(count)]
    return figure, [_axes_at(figure, *corner, _PANEL_INCHES, _PANEL_INCHES) for corner in corners]


def _axes_at(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Placed in inches, which keeps panels at their size and is quicker than a layout engine."""
    across, down = figure.get_size_inches()
    return figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))


def _draw_to_scale(axes: Axes, image: np.ndarray, window: Window, pixel_mm: float) -> AxesImage:
    top, right = (side * pixel_mm / 2 for side in image.shape[:2])
    axes.set_xlabel("mm", fontsize=8)
    return axes.imshow(image, cmap="gray", vmin=window[0], vmax=window[1], extent=(-right, right, -top, top))


def _annotate(axes: Axes, drawn: AxesImage, title: str, unit: str) -> None:
    axes.set_title(_short(title), fontsize=9, y=1)
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.set_label(_short(unit), fontsize=8)
    for ticked in (axes, bar.ax):
        ticked.tick_params(labelsize=7)


def _short(text: str, limit: int = 36) -> str:
    """The end of a long name, which is where paths differ."""
    text = printable(text)
    return text if len(text) <= limit else "..." + text[3 - limit :]
