"""Integration in time on one grid, through TS.

Dirichlet nodes are algebraic unknowns, u - g(t) = 0. So the method itself differentiates the
boundary data, and keeps its order when they move.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere, largest
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.ksp import LinearSolver
from dolfinx_symts._solvers.linear.newton import configure
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._solvers.operator import OperatorSum, plain_mass
from dolfinx_symts._solvers.options import TIME_STEP
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._solvers.unknowns import Unknowns, solve_with_mass
from dolfinx_symts._tensor.arrays import Array

RTOL = 1e-6  # below the error in space of most runs
_FIRST_STEP, _LEAST_STEP, _SAME_TIME = 1e-3, 1e-13, 1e-16  # as parts of the whole interval
_FEWEST_SAMPLES = 50  # of data that depend on time; longer steps could skip a pulse
_DIRK, _STAGES = "s7511sal", 11
_TIGHTER = 16.0  # at order 4, a tolerance that is this much tighter halves the steps
_NEWTON_STEPS, _NEWTON_STOL, _FORCING = 20, 30, 1e-3  # an update of 30 tolerances leaves far less
_LINEAR_SHARE, _ROUND_OFF = 0.03, 1e-13  # of the tolerance, and the least that is asked for
_MOST_REJECTIONS = 100  # in one step; each shortens it severalfold
_STRETCH = 1.001  # a step is stretched by this rather than leave a sliver
_SMALLEST_COMPONENT, _HUGE = 1e-6, 1e150  # a tolerance must be neither zero nor infinite


@dataclass
class Steps:
    """What an integration has done."""

    states: list[Array] = field(default_factory=list)
    """The solution at each requested time that was reached."""
    envelope: list[Array] = field(default_factory=list)
    """The least and the greatest real part that each node has had."""
    evaluated: set[float] = field(default_factory=set)
    """The times at which the data were looked at."""
    failure: str | None = None


def integrate(
    evolution: Evolution,
    initial: Array,
    times: Sequence[float],
    context: GridContext,
    refinement: int,
) -> Steps:
    """Integrate from time 0. Collective.

    Each ``refinement`` halves the first or the fixed step, and divides the tolerances by 16.
    """
    unknowns = Unknowns(evolution.slab, evolution.boundary_at(0.0).fixed)
    context.statistics.unknowns = unknowns.count
    start = _consistent(initial, evolution.boundary_at(0.0), unknowns)
    with Scope() as scope:
        stepper, span = _Stepper(evolution, unknowns, context, scope), max(times, default=0)
        stepper.configure(span or 1.0, refinement)
        return stepper.run(initial, start, times)


def _consistent(initial: Array, boundary: Boundary, unknowns: Unknowns) -> Array:
    """Return the closest function in L2 that has the boundary values, as in a sudden quench."""
    slab, gap = unknowns.slab, np.where(boundary.fixed, boundary.values - initial, 0)
    if unknowns.count == 0 or largest(slab.comm, gap) <= _ROUND_OFF * largest(slab.comm, initial):
        return np.asarray(initial + gap)
    mass = plain_mass(slab)
    return np.asarray(initial + gap - solve_with_mass(mass, unknowns, mass.apply(gap)))


class _Stepper:
    """One TS, with the Python contexts of its Jacobian, shift·mass + stiffness, and of its PC."""

    def __init__(
        self, evolution: Evolution, unknowns: Unknowns, context: GridContext, scope: Scope
    ) -> None:
        self._evolution, self._context, self._scope = evolution, context, scope
        self._unknowns, self._fixed = unknowns, ~unknowns.free
        self._nodes = Unknowns(evolution.slab, np.zeros_like(self._fixed))
        self._solver = LinearSolver(unknowns, context, solves=_STAGES)
        self._ts = scope.own(PETSc.TS().create(context.comm))
        self._steps = Steps()
        self._shift = math.nan
        self._peak = 0.0

    def configure(self, span: float, refinement: int) -> None:
        ts, context, evolution = self._ts, self._context, self._evolution
        self._span = span
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._residual, self._scope.own(self._nodes.vector()))
        # The Runge-Kutta method is L-stable, as waves need, and of order 7. BDF is ten times as
        # quick where each stage needs Newton's method, or moving boundaries lower that order.
        is_plain = IS_COMPLEX or (evolution.is_linear and not evolution.has_timed_boundary)
        ts.setType("dirk" if is_plain else "bdf")
        if is_plain:
            ts.setDIRKType(_DIRK)
        ts.setMaxTime(span)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setTimeStep(_FIRST_STEP * span)
        ts.setTolerances(rtol=RTOL, atol=0.0)
        ts.setMaxSNESFailures(-1)  # no limit, since `_LEAST_STEP` ends a run that is stuck
        ts.setMaxStepRejections(_MOST_REJECTIONS)
        ts.setErrorIfStepFails(False)
        snes = ts.getSNES()
        snes.setType("ksponly" if evolution.is_linear else "newtonls")
        # Newton's method ends on a small update, which leaves a far smaller error. Its residual
        # is of no use for that: the Dirichlet rows have another scale than the rest.
        accuracy = min(float(context.options.value("ts_rtol") or RTOL), RTOL) / _TIGHTER**refinement
        snes.setTolerances(
            rtol=_ROUND_OFF, stol=_NEWTON_STOL * accuracy, atol=0.0, max_it=_NEWTON_STEPS
        )
        self._linear_rtol = (
            max(_LINEAR_SHARE * accuracy, _ROUND_OFF) if evolution.is_linear else _FORCING
        )
        shell = self._scope.own(self._nodes.shell(lambda u: u))
        ts.setIJacobian(self._update_jacobian, shell)
        ts.setOptionsPrefix(context.options.prefix)
        configure(snes, self._nodes, self._solve, context.options, "basic")
        with context.options.with_defaults(ts_bdf_order=4), context.options.blamed():
            ts.setFromOptions()
        self._longest_timed_step = (
            span / _FEWEST_SAMPLES * (_STAGES / 2 if ts.getType() == "dirk" else 1)
        )
        rtol, atol = ts.getTolerances()
        self._rtol, self._atol = rtol / _TIGHTER**refinement, atol / _TIGHTER**refinement
        ts.setTimeStep(ts.getTimeStep() / 2.0**refinement)
        self._tolerances = self._scope.own(self._nodes.vector())
        ts.setTolerances(rtol=self._rtol, atol=self._tolerances)

    def run(self, initial: Array, start: Array, times: Sequence[float]) -> Steps:
        """Return the steps, unless another preconditioner should try."""
        ts, steps = self._ts, self._steps
        x = self._scope.own(self._nodes.vector(start))
        ts.setSolution(x)
        steps.envelope = [start.real, start.real]
        self._accept(start)
        with self._context.options.blamed():
            ts.setUp()
            for target in times:
                while steps.failure is None and ts.getTime() < target - _SAME_TIME * self._span:
                    ts.monitor(ts.getStepNumber(), ts.getTime(), x)
                    steps.failure = self._step_towards(target, x)
                if steps.failure is not None:
                    break
                steps.states.append(self._nodes.expand(x) if target else initial)
        self._context.statistics.iterations += ts.getStepNumber()
        self._context.statistics.solver = self._context.statistics.solver.replace(
            "preonly", ts.getType()
        )
        return steps

    def _step_towards(self, target: float, x: PETSc.Vec) -> str | None:
        """Take one step, and return what went wrong if anything did."""
        ts, evolution, now = self._ts, self._evolution, self._ts.getTime()
        proposed, remaining = ts.getTimeStep(), target - now
        if (
            evolution.has_timed_forms or evolution.has_timed_boundary
        ) and not self._context.options.has(TIME_STEP):
            proposed = min(proposed, self._longest_timed_step)
        ts.setTimeStep(remaining if remaining < _STRETCH * proposed else proposed)
        self._context.step(f"t = {now:.4g}, step {ts.getTimeStep():.1e}")
        ts.step()
        u = self._nodes.expand(x)
        if ts.getConvergedReason() < 0 or anywhere(self._context.comm, not np.isfinite(u).all()):
            return f"no step succeeded {self._whereabouts(now)}"
        self._accept(u)
        if math.isclose(ts.getTime() - now, remaining):
            ts.setTime(target)
            ts.setTimeStep(max(ts.getTimeStep(), proposed))  # this one was cut short
        elif ts.getTimeStep() < _LEAST_STEP * self._span:
            return f"the step shrank to nothing {self._whereabouts(now)}"
        elif ts.getStepNumber() >= ts.getMaxSteps():
            return f"ts_max_steps was reached at t = {ts.getTime():.6g}"
        return None

    def _whereabouts(self, t: float) -> str:
        return f"at t = {t:.6g}, where the solution has reached {self._peak:.3g}"

    def _accept(self, u: Array) -> None:
        low, high = self._steps.envelope
        self._steps.envelope = [np.minimum(low, u.real), np.maximum(high, u.real)]
        self._sizes = self._component_sizes(u)
        self._peak = max(self._peak, float(self._sizes.max()))
        self._measure_errors_against(self._sizes)

    def _component_sizes(self, u: Array) -> Array:
        sizes = np.abs(u).max(axis=tuple(range(1, u.ndim)), initial=0, keepdims=True)
        self._context.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        return sizes

    def _measure_errors_against(self, sizes: Array) -> None:
        """Errors count against each component's largest value, and not on Dirichlet nodes."""
        floor = _SMALLEST_COMPONENT * max(self._peak, float(sizes.max())) + 1 / _HUGE
        tolerances = np.where(
            self._fixed, _HUGE, self._atol or self._rtol * np.maximum(sizes, floor)
        )
        self._tolerances.array[:] = tolerances.ravel()

    def _residual(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        u, boundary = self._nodes.expand(x), self._evolution.boundary_at(t)
        self._steps.evaluated.add(t)
        if not self._sizes.all() and np.isfinite(sizes := self._component_sizes(u)).all():
            self._measure_errors_against(
                np.maximum(self._sizes, sizes)
            )  # a start from zero has no scale
        residual = self._evolution.at(t, u, self._nodes.expand(rate))
        out.array[:] = np.where(self._fixed, u - boundary.values, residual).ravel()

    def _update_jacobian(
        self,
        ts: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        rate: PETSc.Vec,
        shift: float,
        *matrices: PETSc.Mat,
    ) -> None:
        evolution = self._evolution
        has_changed = evolution.linearise(t, self._nodes.expand(x), self._nodes.expand(rate))
        if has_changed or shift != self._shift:
            self._shift = shift
            self._solver.use(OperatorSum([(1.0, evolution.stiffness), (shift, evolution.mass)]))
        matrices[0].assemble()

    def _solve(self, residual: Array) -> Array:
        given = residual * self._fixed
        if anywhere(self._context.comm, given.any()):
            residual = residual - self._solver.apply(given)
        return np.asarray(given + self._solver.solve(residual, rtol=self._linear_rtol))
