"""The size of each component, against which the error of a time step counts."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import numpy as np

from dolfinx_symts._solvers.scaling import Magnitudes, component_sizes
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._tensor.arrays import Array

_OF_PEAK = 1e-6  # a solution that has decayed this far no longer needs its own digits
_OF_LAST = 0.1  # a standing wave is zero everywhere for a moment, which must not count
_OF_NEXT, _OF_RUN = 1e-4, 1e-10
"""A solution that starts from rest counts against this part of the size that it is expected to
reach by the next wanted time, or in the whole run."""
_AHEAD = np.array([0.03, 0.37, 0.71, 1.0])  # where in an interval the data are looked at


class Yardstick:
    """Follows the solution, and looks ahead where that is still at rest. All is collective.

    Attributes:
        sizes: For each component. They may be zero.
        peaks: The largest that each component has been.
    """

    def __init__(
        self, evolution: Evolution, boundary_at: Callable[[float], Boundary], u: Array
    ) -> None:
        self._evolution, self._boundary_at, self._comm = evolution, boundary_at, evolution.slab.comm
        self.sizes = self.peaks = self._recent = component_sizes(self._comm, u)
        self._of_run = self._floor = 0 * self.sizes

    def follow(self, u: Array, magnitudes: Magnitudes | None) -> None:
        """Take the solution after a step."""
        sizes = component_sizes(self._comm, u)
        self._recent, self.peaks = (
            np.maximum(sizes, _OF_LAST * self._recent),
            np.maximum(sizes, self.peaks),
        )
        self.sizes = reduce(np.maximum, [self._recent, _OF_PEAK * self.peaks, self._floor])
        if magnitudes:
            self.sizes = magnitudes.floored(self.sizes)

    def survey_run(self, times: Sequence[float], u: Array) -> None:
        """Estimate how large the data at these times, the last of which is the end, make u."""
        self._of_run = _OF_RUN * self._expected(times, times[-1], u)

    def look_ahead(self, now: float, later: float, u: Array) -> None:
        """Do the same for the interval that comes next."""
        expected = self._expected(now + (later - now) * _AHEAD, later - now, u)
        is_growing = expected * _OF_LAST > self._recent
        self._floor = np.maximum(self._of_run, _OF_NEXT * expected * is_growing)
        self.sizes = np.maximum(self.sizes, self._floor)

    def _expected(self, times: Iterable[float], span: float, u: Array) -> Array:
        """Take one long step of backward Euler by Jacobi's method, which errs on the small side."""
        evolution, free = self._evolution, ~self._boundary_at(0.0).fixed
        magnitudes, sizes = Magnitudes(evolution.jacobian(1 / span), free), 0 * self.sizes
        for t in times:
            with np.errstate(all="ignore"):
                step = evolution.at(t, [u, *[0 * u] * evolution.order]) / magnitudes.own
            reached = np.where(free, step, self._boundary_at(t).values)
            finite = np.where(np.isfinite(reached), reached, 0)
            sizes = np.maximum(sizes, component_sizes(self._comm, finite))
        for _ in sizes[1:]:  # one component may drive the next
            sizes = np.maximum(sizes, magnitudes.floor(np.maximum(sizes, self._recent)).least)
        return sizes
