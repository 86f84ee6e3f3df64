"""Adding up readings over channels or pixels, and moving them. Counts add; line integrals do not."""

from collections.abc import Iterator

import numpy as np

from .readings import Readings

_ENOUGH_OF_A_BIN = 0.9  # of its beam: without more of its channels, a ray has another spectrum


def as_counts(readings: Readings, beam: np.ndarray) -> Readings:
    """Line integrals or transmission as the counts of a beam, which has one number for each channel."""
    flat = beam.astype(np.float32)[:, None, None]
    with np.errstate(over="ignore"):
        counts = flat * (np.exp(-readings.data) if readings.flat is None else readings.data)
    # Our own line integrals hold half a count more, which a sum must hold only once.
    whole = np.rint(counts - 0.5)
    if flat.max() < 1e4 and not (np.abs(counts - 0.5 - whole) > 0.02).any():
        counts = whole
    return Readings(counts, flat)


def summed_channels(readings: Readings, groups: list[np.ndarray]) -> Readings:
    counts, flat, dark, usable = _usable(readings)
    total, flats, darks = (
        np.stack([each[group].sum(axis=0) for group in groups]) for each in (counts, flat, dark)
    )
    assert readings.flat is not None
    beam = np.broadcast_to(readings.flat - (0 if readings.dark is None else readings.dark), counts.shape)
    whole = np.stack([np.nansum(beam[group], axis=0) for group in groups])
    enough = (flats - darks >= _ENOUGH_OF_A_BIN * whole) & np.stack([usable[g].any(axis=0) for g in groups])
    # A masked ray keeps the whole beam, so that it does not look like a weak element.
    return Readings(np.where(enough, total, np.nan), np.where(enough, flats, whole + darks), darks)


def binned(rows: list[Readings], columns: int) -> Readings:
    """The sum over these rows and over every so many columns, of the pixels that are not masked."""
    if len(rows) == 1 and columns == 1:
        return rows[0]
    sums = [sum(parts) for parts in zip(*map(_usable, rows), strict=True)]
    counts, flat, dark, usable = (
        sum(np.asarray(each)[..., first::columns] for first in range(columns)) for each in sums
    )
    return Readings(*(np.where(usable, each, np.nan) for each in (counts, flat, dark)))


def _usable(readings: Readings) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Counts, flat and dark of each ray, all zero where any is masked, and where that is not so."""
    assert readings.flat is not None
    dark = np.float32(0) if readings.dark is None else readings.dark
    usable = np.isfinite(readings.data + readings.flat + dark)
    counts, flat, darks = (
        np.where(usable, each, np.float32(0)) for each in (readings.data, readings.flat, dark)
    )
    return counts, flat, darks, usable


def rows_to_shift(rows: np.ndarray, shifts: np.ndarray, count: int) -> np.ndarray:
    """The rows of the file that `shifted` needs, of the `count` that it has."""
    needed = np.unique(rows[:, None] - np.unique(shifts[:, 1]))
    return needed[(needed >= 0) & (needed < count)]


def shifted(
    source: Iterator[tuple[int, Readings]], rows: np.ndarray, shifts: np.ndarray, shape: tuple[int, ...]
) -> Iterator[Readings]:
    """The rows, once each view has moved by its whole (columns, rows). What enters the frame is masked.

    The flat moves with the counts, and nothing is interpolated, so the noise stays as it was.
    """
    held: dict[int, Readings] = {}
    upcoming = next(source, None)
    columns = np.arange(shape[-1]) - shifts[:, :1]
    inside, columns = (columns >= 0) & (columns < shape[-1]), columns.clip(0, shape[-1] - 1)
    for row in rows:
        origins = row - shifts[:, 1]
        held = {number: readings for number, readings in held.items() if number >= origins.min()}
        while upcoming is not None and upcoming[0] <= origins.max():
            held[upcoming[0]] = upcoming[1]
            upcoming = next(source, None)
        moved = np.full((3, *shape), np.nan, np.float32)
        for number in held.keys() & set(origins.tolist()):
            views, readings = np.flatnonzero(origins == number), held[number]
            for out, each in zip(moved, (readings.data, readings.flat, readings.dark), strict=True):
                whole = np.broadcast_to(0 if each is None else each, shape)
                out[:, views] = whole[:, views[:, None], columns[views]]
        yield Readings(np.where(inside, moved[0], np.nan), moved[1], moved[2])
