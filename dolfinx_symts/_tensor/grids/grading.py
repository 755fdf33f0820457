"""Ready-made gradings."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import one_of, positive_number
from dolfinx_symts._tensor.grids.grid import Grading


def point_grading(position: float = 0.5, strength: float = 4.0) -> Grading:
    """Return a grading that clusters vertices around a point, by a sinh map.

    Args:
        position: Where the point lies, as a fraction of the side of the box.
        strength: With the point in the middle, the outer cells are ``cosh(strength)``
            times as wide as the central ones.

    Returns:
        The ``grading`` of a grid.

    Raises:
        ValueError: The position is not in [0, 1], or the strength is not positive.
    """
    if not 0 <= position <= 1:
        raise ValueError(f"position is a fraction of the side, in [0, 1], not {position}.")
    rate = 2 * positive_number(strength, "strength")

    centre = scipy.optimize.brentq(lambda c: _SinhMap(rate, c)(c) - position, 0, 1, xtol=1e-15)
    if position == 0.5:
        centre = 0.5  # If it is exact, an even cell count puts a vertex on the point.
    return _SinhMap(rate, centre)


def boundary_grading(strength: float = 2.0, side: str = "both") -> Grading:
    """Return a grading for boundary layers, by a tanh map.

    Args:
        strength: The widest cells are ``cosh(strength)**2`` times as wide as those at the wall.
        side: Where the layer is: ``"low"``, ``"high"`` or ``"both"``.

    Returns:
        The ``grading`` of a grid.

    Raises:
        ValueError: The side is unknown, or the strength is not positive.
    """
    rate = positive_number(strength, "strength")
    ranges = {"both": (-rate, rate), "low": (-rate, 0.0), "high": (0.0, rate)}
    one_of(side, ranges, "side")
    return _TanhMap(*ranges[side])


# Unlike closures, these can be compared and pickled.
@dataclass(frozen=True)
class _SinhMap:
    rate: float
    centre: float

    def __call__(self, t: Array) -> Array:
        before = np.sinh(self.rate * self.centre)
        after = np.sinh(self.rate * (1 - self.centre))
        return np.asarray((np.sinh(self.rate * (t - self.centre)) + before) / (before + after))


@dataclass(frozen=True)
class _TanhMap:
    start: float
    stop: float

    def __call__(self, t: Array) -> Array:
        low = np.tanh(self.start)
        high = np.tanh(self.stop)
        return np.asarray((np.tanh(self.start + (self.stop - self.start) * t) - low) / (high - low))
