"""The implicit equations of a time step, solved at the size of u.

TS integrates y = (u) or (u, u_t). In a stage each derivative changes ``shift`` times as much as
what it is the derivative of, so u is the only unknown. Its Dirichlet nodes get their values first,
which keeps the rest of the problem as symmetric as its forms.
"""

import math
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import ConvergenceError, SingularDataError
from dolfinx_symts._solvers.fallback import AttemptError
from dolfinx_symts._solvers.linear.ksp import RTOL, LinearSolver
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import TINY, Magnitudes, component_sizes
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array

_NEWTON_STEPS, _CAREFUL_STEPS = 8, 40
_NEWTON_SHARE, _LINEAR_SHARE = 1e-2, 1e-3  # of the tolerance; a step adds up many stages
_FORCING = 1e-3  # the accuracy of a step of Newton's method
_SLOW = 0.2  # a Jacobian that leaves more of the error is out of date
_LONGER = 3  # how Newton's method converged in one step says nothing about one so much longer
_SAME_SHIFT = 1e-9  # equal steps differ by the round-off of the time
_SLOPE_ACCURACY, _ROUND_OFF = 1e-8, 1e-13
_MOST_LINEAR_FAILURES = 10  # a shorter step may mend a few
_STARTING_STEPS = 3  # they settle the values, then what follows from their rates, then the rates


class Stages:
    """Solves stages by Newton's method with a Jacobian that is kept. Every method is collective.

    Attributes:
        sizes: Those of the components, against which the tolerance counts.
        solves: Counts the linear solves.
        failure: Why the last stage failed, if it did.
    """

    def __init__(
        self,
        evolution: Evolution,
        boundary_at: Callable[[float], Boundary],
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
        tolerance: float,
        is_patient: bool,
    ) -> None:
        """``is_patient`` tells that there will be no shorter step if Newton's method gives up."""
        self._is_patient = is_patient
        self._evolution, self._boundary_at, self._comm = evolution, boundary_at, monitor.comm
        self.fixed, self.tolerance = boundary_at(0.0).fixed, tolerance
        self._unknowns = Unknowns(evolution.slab, self.fixed)
        monitor.statistics.unknowns = self._unknowns.count
        self.solver = LinearSolver(self._unknowns, options, monitor, scope, is_repeated=True)
        self.sizes: Any = 0.0
        self.solves = 0
        self.failure: str | None = None
        self.magnitudes: Magnitudes | None = None
        self._shift, self._contraction, self._linear_failures = math.nan, 1.0, 0
        self._last_rate = np.zeros(self.fixed.shape, PETSc.ScalarType)

    def residual(self, t: float, y: Array, y_t: Array) -> Array:
        """Return the residual of the first-order system that TS sees."""
        with np.errstate(all="ignore"):
            rest = self._evolution.at(t, [*y, y_t[-1]])
        last = np.where(self.fixed, y[0] - self._boundary_at(t).values, rest)
        return np.array([*(y_t[:-1] - y[1:]), last])

    def solve(
        self,
        t: float,
        y: Array,
        y_t: Array,
        shift: float,
        target: Array | None = None,
        predicts: bool = True,
        is_careful: bool = False,
    ) -> tuple[Array, Array] | None:
        """Move y, and y_t with it, until the `residual` is ``target``; or fail and return ``None``.

        ``predicts`` starts from the last stage's rate. ``is_careful`` gets the rates right even in
        a tiny step.
        """
        goals: Any = [0.0] * len(y) if target is None else target

        def states(change: Array) -> list[Array]:
            found = [y[0] + change, y_t[0] + shift * change]
            if len(y) == 2:
                found[1] = found[1] - goals[0]
                found.append(y_t[1] + shift * (found[1] - y[1]))
            return found

        change = np.zeros_like(y[0])
        if predicts:
            change = (self._last_rate - states(change)[-1]) / shift ** len(y)
        change = np.where(self.fixed, self._boundary_at(t).values + goals[-1] - y[0], change)
        try:
            with np.errstate(all="ignore"):
                change = self._newton(t, states, change, shift, goals[-1], is_careful)
        except (AttemptError, ConvergenceError, SingularDataError) as error:
            self._linear_failures += isinstance(error, ConvergenceError)
            if self._linear_failures > _MOST_LINEAR_FAILURES:
                raise
            self.failure, self._shift, self._contraction = str(error), math.nan, 1.0
            self._last_rate = 0 * self._last_rate
            return None
        found, self.failure = states(change), None
        self._last_rate = found[-1]
        return np.array(found[:-1]), np.array([y_t[0] + shift * change, *found[2:]])

    def consistent(
        self, times: Callable[[float], float], y: Array, step: float
    ) -> tuple[Array, Array] | None:
        """Return the state and its rate that fit the equations, by tiny steps of backward Euler.

        Those project a jump of the boundary values as the equation itself does, and solve any
        equation without a time derivative. ``times`` gives the time after such an offset.
        """
        self._last_rate = 0 * self._last_rate
        for count in range(1, 1 + _STARTING_STEPS):
            found = self.solve(times(count * step), y, 0 * y, 1 / step, is_careful=True)
            if found is None:
                return None
            (y, y_t), self._last_rate = found, 0 * self._last_rate
        self._last_rate = y_t[-1] * (self._evolution.derivatives[-1].diagonal != 0)
        y = y - _STARTING_STEPS * step * y_t  # back to the start, along the same steps
        y[:-1] += math.comb(_STARTING_STEPS, 2) * step**2 * y_t[1:]
        y_t[:-1] = y[1:]
        return y, y_t

    def _newton(
        self,
        t: float,
        states: Callable[[Array], list[Array]],
        change: Array,
        shift: float,
        goal: Any,
        is_careful: bool,
    ) -> Array:
        is_linear, before = self._evolution.has_constant_operators, math.inf
        is_stale = not math.isclose(shift, self._shift, rel_tol=_SAME_SHIFT)
        if self._shift > _LONGER * shift:
            self._contraction = 1.0
        accuracy = max(_LINEAR_SHARE * self.tolerance, RTOL)
        for done in (
            range(_CAREFUL_STEPS if is_careful or self._is_patient else _NEWTON_STEPS)
            if self._unknowns.count
            else ()
        ):
            residual = goal - self._evolution.at(t, current := states(change))
            if anywhere(self._comm, not np.isfinite(residual).all()):
                raise AttemptError("the residual has a NaN or an infinite value")
            if is_fresh := is_stale or (is_careful and not is_linear):
                self._evolution.linearise(t, current)
                self.solver.use(self._evolution.jacobian(shift))
                self._shift, self.magnitudes = shift, self.solver.magnitudes
            rtol = _SLOPE_ACCURACY if is_careful else accuracy if is_linear else _FORCING
            least = self.sizes * (_ROUND_OFF if is_careful else accuracy) / rtol
            change = change + (step := self.solver.solve(residual, rtol=rtol, least=least))
            self.solves += 1
            if is_linear:
                return change
            sizes = np.maximum(self.sizes, component_sizes(self._comm, current[0] + step))
            units = self.tolerance * self.solver.magnitudes.units(sizes)
            error = float(np.max(component_sizes(self._comm, step) / units))
            if done:
                self._contraction = error / (before + TINY)
            if is_careful:
                moved = _SLOPE_ACCURACY * component_sizes(self._comm, change) + _ROUND_OFF * sizes
                if np.all(component_sizes(self._comm, step) <= moved) or (
                    error < 1 and done and self._contraction > _SLOW
                ):
                    return change
            elif error * min(2 * self._contraction, 1) <= _NEWTON_SHARE:
                self._contraction = max(self._contraction, _FORCING) ** (1 if done else 0.8)
                return change
            elif done and is_fresh and self._contraction > 1 and not self._is_patient:
                break
            is_stale, before = done > 0 and self._contraction > _SLOW, error
        if self._unknowns.count:
            raise AttemptError("Newton's method did not converge")
        return change
