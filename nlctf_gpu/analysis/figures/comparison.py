"""Methods side by side, above the curves of their metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...support.wording import MOST_LISTED
from .sheet import PANEL_INCHES, Window, automatic_window, axes_at, short


@dataclass(frozen=True)
class Strip:
    """One row of a comparison: the same channel, zoom or material from each method, in one window."""

    label: str
    images: Sequence[np.ndarray]
    window: Window = (0, 1)


def comparison_figure(
    titles: Sequence[str],
    strips: Sequence[Strip],
    curves: Mapping[str, np.ndarray] | None = None,
    panel_inches: float = PANEL_INCHES,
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
            axes_at(figure, left + pitch * i, 0.3 + pitch * row, panel_inches, panel_inches)
            for i in range(len(titles))
        ]
        for row in range(len(strips))
    ]
    for row, strip in zip(grid, strips, strict=True):
        for axes, image in zip(row, strip.images, strict=True):
            axes.imshow(image, cmap="gray", vmin=strip.window[0], vmax=strip.window[1])
            axes.set_axis_off()
        span = "" if strip.images[0].ndim == 3 else "\n[{:.3g}, {:.3g}]".format(*strip.window)
        label = short(strip.label) + span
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
        axes.set_title(short(title, int(12 * panel_inches)), fontsize=10, y=1)
    if curves:
        step, top = width / len(curves), 0.5 + pitch * len(strips)
        plots = [axes_at(figure, 0.8 + step * i, top, step - 0.9, 2.05) for i in range(len(curves))]
        for axes, (metric, values) in zip(plots, curves.items(), strict=True):
            marker = "o" if values.shape[1] <= MOST_LISTED else None
            lines = axes.plot(np.arange(1, values.shape[1] + 1), values.T, marker=marker, markersize=3)
            axes.set(xlabel="channel or material", ylabel=metric)
            axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        plots[0].legend(lines, [short(title) for title in titles[-len(lines) :]], fontsize=7)
    return figure


def strip_channels(channels: int) -> list[int]:
    """The first, the middle and the last."""
    return sorted({0, (channels - 1) // 2, channels - 1})


def channel_strips(volumes: Sequence[Any], labels: Sequence[str], unit: str = "") -> list[Strip]:
    """The `strip_channels`, in windows that suit the first volume."""
    shown = strip_channels(len(labels))
    return [
        Strip(labels[c], [volume[c] for volume in volumes], automatic_window(volumes[0][c], unit))
        for c in shown
    ]
