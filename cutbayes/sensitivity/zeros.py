"""The zero of a curve that lies nearest to 0, in as few of its values as possible."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from cutbayes.arguments import Array

FIRST = slice(4)  # the points of a grid that show whether a curve can come near 0 at all
MOST_REFITS = 8  # for one zero. About two are usual
Curve = Callable[[float], float]


def nearest_zero(curve: Curve, grid: Array, tolerance: float) -> tuple[float, bool]:
    """The zero nearest to 0, and True. Or else where the curve comes closest to one, and False.

    The curve may turn back, so the grid is scanned outward on both sides.
    """
    sign = math.copysign(1, curve(0.0))
    seen = {0.0: sign * curve(0.0)}

    def height(x: float) -> float:
        if x not in seen:
            seen[x] = np.nan_to_num(sign * curve(x), nan=seen[0.0])
        return seen[x] if abs(seen[x]) > tolerance else 0.0

    def zero_before(x: float) -> float:
        inner = max((p for p in seen if 0 <= p / x < 1), key=abs)
        return float(brentq(height, inner, x, xtol=tolerance / seen[0.0] * abs(x) / 10))

    if not height(0.0):
        return 0.0, True
    first = [height(x) for x in (0.0, *grid[FIRST])]
    if min(first) > np.ptp(first) / 2:  # it moves too little to get there
        return min(seen, key=seen.__getitem__), False
    beyond = next((x for x in sorted(grid.tolist(), key=abs) if height(x) <= 0), None)
    if beyond is None:  # it may dip to 0 between two points
        points = sorted(seen)
        lowest = int(np.argmin([seen[x] for x in points]))
        around = points[max(lowest - 1, 0) : lowest + 2]
        if len(around) == 3 and seen[points[lowest]] < np.ptp([seen[x] for x in around]) / 2:
            minimize_scalar(height, bounds=around[::2], options={"maxiter": 6})
        beyond = min(seen, key=seen.__getitem__)
        if height(beyond) > 0:
            return beyond, False
        beyond = min((x for x in seen if height(x) <= 0), key=abs)
    zero = zero_before(beyond)
    if height(-zero) < 0:  # the other side has a nearer one
        zero = zero_before(-zero)
    return zero, True


def guided_zero(curve: Curve, guide: Curve, grid: Array, tolerance: float) -> tuple[float, bool]:
    """The same for a costly curve. A cheap one, bent through its known points, guides it."""
    gaps = {0.0: 0.0}

    def bent(x: float) -> float:
        return guide(x) + float(np.interp(x, *np.transpose(sorted(gaps.items()))))

    for _ in range(MOST_REFITS):
        x, is_zero = nearest_zero(bent, np.append(grid, list(gaps)), tolerance / 10)
        miss, clearance = abs(curve(x) - bent(x)), curve(x) * np.sign(curve(0.0))
        if miss <= tolerance or (not is_zero and clearance > miss):
            break
        gaps[x] = curve(x) - guide(x)
    return x, is_zero
