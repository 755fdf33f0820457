"""Newton's method on one grid, through SNES, with what an engineer would try if it fails."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import ConvergenceError, SingularDataError
from dolfinx_symts._solvers.fallback import AttemptError, Fallbacks
from dolfinx_symts._solvers.linear.ksp import RTOL, LinearSolver
from dolfinx_symts._solvers.linear.nullspace import NullSpace, floating_refusal, null_space
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.options import SolverOptions, reason_name
from dolfinx_symts._solvers.scaling import NOISE, TINY, component_sizes
from dolfinx_symts._solvers.system import GridSystem, LocalSolution
from dolfinx_symts._solvers.unknowns import Solve, Unknowns
from dolfinx_symts._tensor.arrays import Array

_STEP = 1e-8  # convergence is quadratic, so a relative step this small leaves round-off
_STEPS, _STEPS_PER_STAGE = 50, 15  # a run that converges takes far fewer
_FORCING = 1e-7  # the accuracy of each step, which then costs no further steps
_CRAWL_STEPS, _CRAWL = 5, 0.7  # a line search crawls if this many steps leave more of the residual
_ROUND_OFF = 100 * np.finfo(float).eps  # a residual, relative to the terms of its row
_VANISHED = 1e-6  # a solution that falls below this part of its start counts against the start
_FIRST_STAGE, _LEAST_STAGE, _MOST_STAGES = 1 / 4, 1 / 500, 100  # of continuation
_ANY_SIZE = np.outer(10.0 ** np.arange(-36, 37, 6), [1, -1]).ravel()
_CHOICES = ("snes_type", "snes_linesearch_type", "snes_max_it")  # with these there is no fallback
_TOLERANCES = ("snes_rtol", "snes_atol", "snes_stol", "snes_convergence_test")
_DIFFERENCES = ("snes_mf", "snes_mf_operator", "snes_fd", "snes_fd_color")
_CURE = "Check that a solution exists and is unique, or give a better `initial` guess."
_REASONS = PETSc.SNES.ConvergedReason


def solve_nonlinear(
    system: GridSystem,
    move_to: Callable[[Array], None],
    start: Array,
    nullspace_name: str | None,
    options: SolverOptions,
    monitor: Monitor,
    scope: Scope,
) -> LocalSolution:
    """Return the zero of ``system.load`` on this rank's nodes, from a first guess. Collective.

    ``move_to`` sets the state on which the load and the operator, its Jacobian, depend.
    """
    statistics, fixed, values = monitor.statistics, system.boundary.fixed, system.boundary.values
    unknowns = Unknowns(system.slab, fixed)
    nullspace = null_space(nullspace_name, system.slab, fixed)
    statistics.unknowns = unknowns.count
    if unknowns.count == 0:
        return LocalSolution(values)
    if nullspace:
        nullspace.require_of(system.operator, unknowns.free)
        start = nullspace.without(start)
    if refusal := _floating_throughout(system, move_to, start, nullspace):
        raise refusal
    solver = LinearSolver(unknowns, options, monitor, scope, nullspace)
    newton = _Newton(system, move_to, unknowns, solver, options, monitor)
    strategies = [
        partial(newton.run, np.where(fixed, values, start), line_search="bt", is_patient=False),
        partial(newton.with_full_steps, start, values),
        partial(newton.by_continuation, start),
        partial(newton.run, np.where(fixed, values, start), line_search="bt"),
    ]
    if options.has(*_CHOICES):
        has_full_steps = options.value("snes_linesearch_type") in ("basic", "none")
        strategies = [strategies[1 if has_full_steps else -1]]
    solution = Fallbacks(strategies, statistics, "Newton's method", _CURE).run(lambda run: run())
    sizes = component_sizes(monitor.comm, solution)
    if len(statistics.history) > 1:
        solver.require_precision(sizes)
    floor = solver.magnitudes.floor(sizes)
    if nullspace is None:
        return LocalSolution(solution, floor)
    move_to(solution)
    nullspace.require_of(system.operator, unknowns.free)
    move_to(np.zeros_like(solution))
    removed = solver.penalties @ nullspace.parts(solution * unknowns.free)
    unbalanced = nullspace.share_of(np.nan_to_num(system.load.vector()), removed)
    return LocalSolution(nullspace.without(solution), floor, unbalanced)


def _floating_throughout(
    system: GridSystem, move_to: Callable[[Array], None], start: Array, given: NullSpace | None
) -> Exception | None:
    """A Jacobian may float at the start alone, as that of -Δu + u³ does at zero. So look further.

    The units of the solution are not known yet, which is why the other states span all of them.
    """
    fixed, comm = system.boundary.fixed, system.slab.comm
    refusal = floating_refusal(system.operator, fixed, given)
    unheld = np.array([not anywhere(comm, each.any()) for each in fixed])
    for size in _ANY_SIZE if refusal else ():
        with np.errstate(all="ignore"):
            move_to(start + size * unheld.reshape(-1, *[1] * (start.ndim - 1)))
            is_finite = not anywhere(comm, not np.isfinite(system.operator.diagonal).all())
            if is_finite and not floating_refusal(system.operator, fixed, given):
                return None
    return refusal


class _Newton:
    """Runs of Newton's method on one system. Each may raise an `AttemptError`. Collective."""

    def __init__(
        self,
        system: GridSystem,
        move_to: Callable[[Array], None],
        unknowns: Unknowns,
        solver: LinearSolver,
        options: SolverOptions,
        monitor: Monitor,
    ) -> None:
        self._system, self._move_to, self._unknowns = system, move_to, unknowns
        self._solver, self._options, self._monitor = solver, options, monitor
        self._linearised_at: Array | None = None

    def with_full_steps(
        self, start: Array, values: Array, target: Any = 0.0, steps: int = _STEPS
    ) -> Array:
        """Run without a line search. The first step spreads any change of the boundary values."""
        change = np.where(self._unknowns.free, 0, values - start)
        if anywhere(self._monitor.comm, change.any()):
            self._linearise(start)
            load = target - self._residual(start) - self._system.operator.apply(change)
            with self._failing():
                start = start + change + self._solver.solve(load, rtol=_FORCING)
            self._monitor.statistics.iterations += 1
        return self.run(start, "basic", target, steps)

    def by_continuation(self, start: Array) -> Array:
        """Apply the loads and the boundary values in stages, which shrink until they succeed."""
        self._linearise(start)
        unbalanced, values = self._residual(start), self._system.boundary.values
        u, reached, stage = start, 0.0, _FIRST_STAGE
        for _ in range(_MOST_STAGES):
            goal = min(reached + stage, 1.0)
            between = (1 - goal) * start + goal * values
            try:
                u = self.with_full_steps(u, between, (1 - goal) * unbalanced, _STEPS_PER_STAGE)
                reached, stage = goal, 1.5 * stage
            except AttemptError:
                stage /= 3
            if reached == 1:
                return u
            if stage < _LEAST_STAGE:
                break
        raise AttemptError(f"reached {reached:.0%} of the load by continuation")

    def run(
        self,
        start: Array,
        line_search: str,
        target: Any = 0.0,
        steps: int = _STEPS,
        is_patient: bool = True,
    ) -> Array:
        """Solve F(u) = target, for the boundary values that ``start`` has."""
        monitor, solver, options = self._monitor, self._solver, self._options
        values, history = np.where(self._unknowns.free, 0, start), monitor.statistics.history
        self._linearise(start)
        least = _VANISHED * component_sizes(monitor.comm, start)
        unknowns = self._scaled(start, target)
        self._step_errors, norms, has_verdict = [math.inf], [], False

        def state(x: PETSc.Vec) -> Array:
            return np.asarray(unknowns.expand(x) + values)

        def function(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            with np.errstate(all="ignore"):
                unknowns.store_load(self._residual(state(x)) - target, out)

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            self._linearise(state(x))
            for each in matrices:
                each.assemble()

        def newton_step(residual: Array) -> Array:
            sizes = np.maximum(self._sizes, least)
            step = solver.solve(residual, rtol=_FORCING, least=RTOL / _FORCING * sizes)
            errors = component_sizes(monitor.comm, step) / solver.magnitudes.units(sizes)
            self._step_errors.append(float(errors.max()) if sizes.any() else math.inf)
            return step

        def verdict(snes: PETSc.SNES, step: int, sizes: tuple[float, ...]) -> int:
            nonlocal has_verdict
            norms.append(sizes[-1])
            residual = unknowns.expand_load(snes.getFunction()[0])
            if has_verdict := self._has_converged(state(snes.getSolution()), residual, least):
                return int(_REASONS.CONVERGED_SNORM_RELATIVE)
            crawls = step >= _CRAWL_STEPS and norms[-1] > _CRAWL * norms[-1 - _CRAWL_STEPS]
            return int(_REASONS.DIVERGED_LINE_SEARCH if crawls and not is_patient else 0)

        def record(snes: PETSc.SNES, step: int, norm: float) -> None:
            residual = unknowns.expand_load(snes.getFunction()[0])
            history.append(math.sqrt(monitor.comm.allreduce(np.vdot(residual, residual).real)))
            monitor.iteration(snes, step)

        with Scope() as scope, self._failing():
            snes, x = (
                scope.own(PETSc.SNES().create(monitor.comm)),
                scope.own(unknowns.vector(start)),
            )
            snes.setFunction(function, scope.own(unknowns.vector()))
            snes.setTolerances(rtol=RTOL, atol=0.0, stol=_STEP, max_it=steps)
            snes.setMonitor(record)
            snes.setJacobian(jacobian, scope.own(self._jacobian_matrix(unknowns)))
            configure(snes, unknowns, newton_step, options, line_search)
            is_ours = not options.has(*_TOLERANCES) and snes.getType() == "newtonls"
            if is_ours:
                snes.setConvergenceTest(verdict)
            history.clear()
            with options.blamed():
                snes.solve(None, x)
            monitor.statistics.iterations += (taken := snes.getIterationNumber())
            monitor.statistics.solver = f"{snes.getType()} + {solver.plan.name}"
            u, reason = state(x), snes.getConvergedReason()
            # A line search also ends when the residual is round-off and cannot fall any further.
            if (
                is_ours
                and not has_verdict
                and (reason > 0 or reason == _REASONS.DIVERGED_LINE_SEARCH)
            ):
                residual = self._residual(u) - target
                is_done = self._has_converged(u, residual, least, has_stalled=True)
                reason = 1 if is_done else _REASONS.DIVERGED_LINE_SEARCH
            if reason > 0:
                return u
            raise AttemptError(f"stopped with {reason_name(_REASONS, reason)} after {taken} steps")

    def _jacobian_matrix(self, unknowns: Unknowns) -> PETSc.Mat:
        if not self._options.has("snes_fd", "snes_fd_color"):
            return unknowns.shell(self._solver.apply)
        entries = unknowns.matrix(self._system.operator, assembled=False)
        entries.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        entries.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        return entries

    def _has_converged(
        self, u: Array, residual: Array, least: Array, has_stalled: bool = False
    ) -> bool:
        solver, comm, (*earlier, last) = self._solver, self._monitor.comm, self._step_errors
        if last <= _STEP:
            return True
        sizes = np.maximum(component_sizes(comm, u), least)
        rows = solver.errors(residual, 0 * residual, sizes).max()
        has_stalled = has_stalled or last > min(earlier, default=math.inf) / 2
        if rows <= _ROUND_OFF and has_stalled and last <= NOISE:
            return True
        return (
            rows <= RTOL
            and solver.errors(residual, solver.precondition(residual), sizes).max() <= RTOL
        )

    def _scaled(self, start: Array, target: Any) -> Unknowns:
        """Scale by the sizes that a first step suggests, so that a line search sees every row."""
        solver, comm, free = self._solver, self._monitor.comm, self._unknowns.free
        if self._options.has("snes_atol"):  # that is in the user's units
            return self._unknowns

        def lack(step: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(target - self._residual(start + step), posinf=0, neginf=0)

        sizes = solver.expected_sizes(solver.precondition(lack(0 * start) * free), lack)
        sizes = np.maximum(np.where(np.isfinite(sizes), sizes, 0), component_sizes(comm, start))
        units = solver.magnitudes.units(sizes)
        rows = solver.magnitudes.rows(units)
        self._move_to(start)
        return self._unknowns.scaled(1 / np.where(rows > TINY, rows, 1.0), units)

    def _residual(self, u: Array) -> Array:
        self._move_to(u)
        return self._solver.with_penalty(self._system.load.vector(), u * self._unknowns.free)

    def _linearise(self, u: Array) -> None:
        self._move_to(u)
        before, comm = self._linearised_at, self._monitor.comm
        if before is None or anywhere(comm, not np.allclose(u, before, _ROUND_OFF, 0)):
            self._linearised_at = None
            with self._failing():
                self._solver.use(self._system.operator)
            self._linearised_at, self._sizes = u, component_sizes(comm, u)

    @contextmanager
    def _failing(self) -> Iterator[None]:
        """A linear solve that fails at one state is no reason to give up."""
        try:
            yield
        except (ConvergenceError, SingularDataError) as error:
            if self._options.has("snes_error_if_not_converged"):
                raise
            raise AttemptError(f"failed in a step ({error})") from None


def configure(
    snes: PETSc.SNES, unknowns: Unknowns, step: Solve, options: SolverOptions, line_search: str
) -> None:
    """Apply the user's options to a SNES whose linear systems are solved by ``step``.

    Their options for KSP and PC are meant for the `LinearSolver` behind that, not for this KSP.
    """
    snes.setOptionsPrefix(options.prefix)
    ksp = snes.getKSP()
    ksp.setOptionsPrefix(f"{options.prefix}outer_")
    ksp.setType("fgmres" if options.has(*_DIFFERENCES) else "preonly")
    unknowns.use_as_preconditioner(step, ksp.getPC())
    with options.with_defaults(snes_linesearch_type=line_search), options.blamed():
        snes.setFromOptions()
