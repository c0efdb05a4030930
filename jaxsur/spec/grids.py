"""Checks of the grids on which users ask for densities and contours."""

from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.spec.arguments import whole


def grid_points(grid: Any, low: float, high: float) -> np.ndarray:
    """The points given, or that many from `low` to `high`."""
    if not np.iterable(grid):
        return np.linspace(low, high, whole("grid", grid, 2))
    try:
        points = np.array(grid, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 1 or not points.size or not np.isfinite(points).all():
        raise SpecificationError(
            "A grid is a number of points or a sequence of finite numbers, such as "
            "np.linspace(0, 1, 50)."
        )
    return points


def two(name: str, value: Any) -> tuple[Any, ...]:
    """One for each of two axes; a single value serves both."""
    values = tuple(value) if np.iterable(value) else (value, value)
    if len(values) != 2:
        raise SpecificationError(f"{name} must be one number, or a pair with one for each axis.")
    return values
