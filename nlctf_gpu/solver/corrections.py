"""From what a detector read to the problem that a method solves, with a record of each change."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..datatypes.geometry import Geometry
from ..inspection.few_counts import logarithms_bias
from ..inspection.gains import first_gains
from ..inspection.screening import Screener, screen
from ..inspection.statistics import ScanStatistics
from ..methods.base import Problem
from ..methods.material_statistics import MaterialStatistics
from ..raw import fill_masked
from .metal import opaque_inserts
from .outliers import confirmed_outliers

# Takes a host sinogram, and its mask or None.
Pose: TypeAlias = Callable[[np.ndarray, np.ndarray | None], Problem]


def corrected_problem(
    pose: Pose,
    sinogram: np.ndarray,
    valid: np.ndarray | None,
    geometry: Geometry,
    statistics: ScanStatistics,
    corrections: Collection[str],
    screener: Screener | None = None,
) -> tuple[Problem, dict[str, Any]]:
    """`sinogram` is (channel, [row,] view, detector) on the host. A scan with no fault passes unchanged."""
    record: dict[str, Any] = {}
    fits_counts = isinstance(statistics, MaterialStatistics)
    bias = logarithms_bias(sinogram, statistics.noise)
    is_mended = bias is not None and bias.is_exact and "outliers" in corrections
    if bias:
        bias.warn(is_allowed_for=is_mended or fits_counts)
    bias = bias if is_mended else None
    readings = sinogram + bias.values if bias else sinogram
    found = (screener or screen)(readings, geometry, statistics.noise, corrections)
    measured, filled, spreads = found.measured, found.filled, None
    if bias and fits_counts:  # that fit has no bias, which had only to be kept from passing for air
        measured, filled = measured - bias.values, filled - bias.values
    elif bias:
        record["few_counts"] = bias.shares.tolist()
    if found.air is not None:
        record["air_levels"] = [float(found.air.min()), float(found.air.max())]
    if found.starved is not None:
        valid = _without(valid, found.starved)
    if "gains" in corrections and (
        gains := first_gains(filled, geometry, statistics.noise, statistics.gain_spreads)
    ):
        measured, filled, spreads = measured - gains.offsets, filled - gains.offsets, gains.spreads
        record["gain_spreads"] = statistics.gain_spreads.tolist()
        record["stray_elements"] = gains.strays

    def posed(sinogram: np.ndarray, valid: np.ndarray | None) -> Problem:
        return replace(pose(sinogram, valid), gain_spreads=spreads)

    if found.doubted is not None:
        outliers, filled = confirmed_outliers(posed, measured, filled, valid, found.doubted, statistics.noise)
        if outliers.any():
            valid, record["outliers"] = _without(valid, outliers), int(outliers.sum())
    problem = posed(filled, valid)
    if found.starved is not None:
        shadows = measured - fill_masked(measured, ~found.starved)
        problem.inserts = opaque_inserts(problem.system, found.starved, shadows)
        kind = "outliers" if problem.inserts is None else "starved_rays"  # without a cause, they are dropouts
        record[kind] = record.get(kind, 0) + int(found.starved.sum()) * len(sinogram)
    return problem, record


def _without(valid: np.ndarray | None, rays: np.ndarray) -> np.ndarray:
    return ~rays if valid is None else valid & ~rays
