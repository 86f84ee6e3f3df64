"""Views a quarter turn apart meet a square grid alike, so the projectors can treat four of them as one."""

import numpy as np

from ..datatypes.geometry import Grid

TURNS = 4
_SAME_ANGLE_DEG = 5e-5  # float32 holds an angle no more closely


def views_by_turn(angles_deg: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising angles from -45 to 45 degrees, and for each the scan's view at every quarter turn, or -1."""
    turns, rest = np.divmod(angles_deg.astype(float) + 45 + _SAME_ANGLE_DEG, 90)
    order = np.argsort(rest, kind="stable")
    folded, quarters = (rest - 45 - _SAME_ANGLE_DEG).tolist(), (turns % TURNS).astype(int).tolist()
    angles: list[float] = []
    views: list[list[int]] = []
    first_alike = 0
    for view in order.tolist():
        angle, turn = folded[view], quarters[view]
        if angles and angle - angles[first_alike] > _SAME_ANGLE_DEG:
            first_alike = len(angles)
        group = next((g for g in range(first_alike, len(angles)) if views[g][turn] < 0), len(angles))
        if group == len(angles):
            angles.append(angle)
            views.append([-1] * TURNS)
        views[group][turn] = view
    return np.array(angles), np.array(views)


def rows_by_turn(grid: Grid, turn: int) -> np.ndarray:
    """For each row of the image turned clockwise: its first pixel, its step and its length."""
    pixels, columns = grid.rows * grid.columns, grid.columns
    corner, down, step = ((0, columns, 1), (pixels - columns, 1, -columns))[turn % 2]
    if turn >= 2:
        corner, down, step = pixels - 1 - corner, -down, -step
    lines, length = (columns, grid.rows) if turn % 2 else (grid.rows, columns)
    return np.stack(np.broadcast_arrays(corner + down * np.arange(lines), step, length), axis=-1)
