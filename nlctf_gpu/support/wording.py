"""How messages, tables and pictures name sizes and channels."""

from collections.abc import Iterable

import numpy as np

MOST_LISTED = 32  # channels; of more, a few stand for the rest
PERCENT_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"  # for tqdm
_UNITS = ("bytes", "kB", "MB", "GB", "TB", "PB", "EB")


def size_text(size_bytes: float) -> str:
    """Three digits, in the unit that suits them: 55.3 kB."""
    for power, unit in enumerate(_UNITS):
        if size_bytes < 999.5 * 1000**power:
            return f"{size_bytes / 1000**power:.3g} {unit}"
    return f"over 999 {_UNITS[-1]}"


def channel_name(index: int | np.integer) -> str:
    """People read channels from 1, as in the paper, in ImageJ and in a table of a basis."""
    return f"channel {index + 1}"


def channel_labels(bins_kev: np.ndarray | None, channels: int) -> list[str]:
    if bins_kev is None:
        return [channel_name(index) for index in range(channels)]
    return [f"{channel_name(i)}, {lower:g}-{upper:g} keV" for i, (lower, upper) in enumerate(bins_kev)]


def listed_channels(channels: int, most: int = MOST_LISTED, few: int = 7) -> list[int]:
    """All of up to `most` channels, or else a `few` that are spread evenly from the first to the last."""
    return np.linspace(0, channels - 1, channels if channels <= most else few).round().astype(int).tolist()


def spans_text(indices: Iterable[int]) -> str:
    """Rising indices as `3, 10 to 19`, cut short where there are many runs."""
    runs: list[list[int]] = []
    for index in indices:
        if runs and index == runs[-1][1] + 1:
            runs[-1][1] = index
        else:
            runs.append([index, index])
    shown = ", ".join(f"{first}" if first == last else f"{first} to {last}" for first, last in runs[:8])
    return shown + ", ..." * (len(runs) > 8)
