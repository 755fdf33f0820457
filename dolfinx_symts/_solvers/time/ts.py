"""Integration in time on one grid: one TSSolve from each jump of the data to the next.

TS takes the steps and judges their error. Callbacks end steps on the wanted times, since TS's own
evaluation times and events have tolerances in absolute time. Dirichlet nodes are algebraic
unknowns, u - g(t) = 0, so the method itself differentiates the boundary data.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere, largest
from dolfinx_symts._solvers.linear.separable import NAME
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.options import TIME_STEP, SolverOptions
from dolfinx_symts._solvers.scaling import TINY, SizeFloor, component_sizes
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._solvers.time.methods import DEFAULT, RUNGE_KUTTA, has_fixed_steps
from dolfinx_symts._solvers.time.schedule import Schedule
from dolfinx_symts._solvers.time.stages import Stages
from dolfinx_symts._solvers.time.yardstick import Yardstick
from dolfinx_symts._tensor.arrays import Array

DEFAULT_RTOL = 1e-6  # below the error in space of most runs
_TIGHTER = 16.0  # for an estimate; at order 4 that halves the steps
_FIXED_STEPS = 1000  # of a method that does not adapt and has not been given a step
_FIRST_CHANGE = 0.3  # the part of its size by which the first step may change the solution
_TINY_STEP, _TINY_CHANGE = 1e-6, 1e-3  # of the next interval, and of the fastest time scale
_LAG = 10  # tiny steps by which the first rate is late, with a margin
_FEWEST_STEPS = 8  # if the forms depend on time, so that their stages see every few percent of it
_KEEP_FROM = 0.85  # TS's proposals have this margin of safety, so a step may be kept within it
_SOLVES_PER_SET_UP = {True: 15, False: 5}  # if the operators are constant, and if not
_LONG_RUN = 25  # steps; beyond them the tolerance falls, so that their errors do not add up
_MOST_TIGHTENING = 50  # or the errors of the stages would take over
_LEAST_STEP, _PASSED = 1e-12, 1e-6  # of the time since a start: a stall, and how far it reaches
_SAME_TIME = 32 * np.finfo(float).eps
_MOST_REJECTIONS = 40  # in one step; each shortens it severalfold
_BLOW_UP = 30  # a growth rate, times the time so far, that no settled solution has
_TIGHTEST = 1e-10  # an estimate tightens it once more, and round-off is not far below that
_HUGE = 1e250  # a tolerance must be neither zero nor infinite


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
    floor: SizeFloor = field(default_factory=SizeFloor)
    """That for the largest values."""


def integrate(
    evolution: Evolution,
    initial: Array,
    times: Sequence[float],
    schedule: Schedule,
    refinement: int,
    options: SolverOptions,
    monitor: Monitor,
    scope: Scope,
) -> Steps:
    """Integrate from time 0, where u and perhaps u_t are the rows of ``initial``. Collective.

    Each ``refinement`` halves a fixed step, and divides the tolerance by 16.
    """
    run = _Run(evolution, initial, times, schedule, refinement, options, monitor, scope)
    starts, ends = [0.0, *(after for _, after in schedule.jumps)], [b for b, _ in schedule.jumps]
    for start, end in zip(starts, [*ends, max(times, default=0.0)], strict=True):
        if run.steps.failure is None:
            run.advance(start, max(start, end))
    return run.steps


class _Run:
    """One TS with its callbacks. It is also the Python context of the SNES."""

    def __init__(
        self,
        evolution: Evolution,
        initial: Array,
        times: Sequence[float],
        schedule: Schedule,
        refinement: int,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
    ) -> None:
        first = evolution.boundary_at(0.0)
        self._evolution, self._schedule = evolution, schedule
        self._options, self._monitor, self._scope = options, monitor, scope
        self._wanted, self._span, self._initial = deque(times), max(times, default=0.0), initial
        boundary_at = evolution.boundary_at if schedule.moves_boundary else lambda t: first
        self._rtol = float(options.value("ts_rtol") or DEFAULT_RTOL) / _TIGHTER**refinement
        self._atol = float(options.value("ts_atol") or 0) / _TIGHTER**refinement
        self._is_fixed = has_fixed_steps(options)
        self._stages = Stages(
            evolution,
            boundary_at,
            options,
            monitor,
            scope,
            min(self._rtol, DEFAULT_RTOL) or DEFAULT_RTOL,
            self._is_fixed,
        )
        self._yardstick = Yardstick(evolution, boundary_at, initial[0])
        self._is_timed = evolution.has_timed_forms or schedule.moves_boundary
        self._given_step = float(options.value(TIME_STEP) or 0) / 2.0**refinement
        if self._is_fixed and not self._given_step:
            self._given_step = self._span / _FIXED_STEPS / 2.0**refinement
        self.steps = Steps(envelope=[initial[0].real, initial[0].real])
        self._recorded: list[Any] | None = None
        self._growth, self._waste, self._y = 0.0, 0.0, initial
        self._create_ts()
        if self._is_timed and self._span:
            sampled = [
                *np.linspace(0, self._span, _FEWEST_STEPS + 1)[1:],
                *schedule.landmarks[:_LONG_RUN],
            ]
            self._yardstick.survey_run(sorted(sampled), initial[0])

    def _create_ts(self) -> None:
        monitor, scope, options = self._monitor, self._scope, self._options
        self._x = scope.own(
            PETSc.Vec().createWithArray(self._initial.ravel().copy(), comm=monitor.comm)
        )
        self._tolerances, self._f = (scope.own(self._x.duplicate()) for _ in range(2))
        # TS wants a matrix, but only `solve` ever uses the Jacobian.
        self._matrix = scope.own(
            PETSc.Mat().createConstantDiagonal([self._x.getSizes()] * 2, 1.0, monitor.comm)
        )
        self._ts = ts = scope.own(PETSc.TS().create(monitor.comm))
        scope.callback(vars(self).clear)  # its cycles would keep large arrays alive
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setIFunction(self._residual, self._f)
        ts.setIJacobian(self._note_shift, self._matrix)
        ts.setMaxSteps(np.iinfo(np.int32).max)
        ts.setMaxStepRejections(_MOST_REJECTIONS)
        ts.setStepLimits(0.0, _HUGE)  # the defaults are absolute times
        defaults = {"ts_bdf_order": 4, "ts_adapt_wnormtype": "INFINITY"}
        with options.with_defaults(**defaults, **DEFAULT):
            options.apply_to(ts)
        ts.setMaxSNESFailures(1 if self._is_fixed else np.iinfo(np.int32).max)
        ts.setErrorIfStepFails(False)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setPreStep(self._before_step)
        ts.setPostStep(self._after_step)
        ts.getSNES().setType("python")
        ts.getSNES().setPythonContext(_StageSolver(self._solve_stage))
        ts.getSNES().getKSP().getPC().setType("none")

    def advance(self, start: float, end: float) -> None:
        """Integrate over a time in which the data do not jump."""
        ts, self._start, self._end, now, stalled = self._ts, start, end, start, -math.inf
        landmarks = () if self._is_fixed else self._schedule.landmarks
        self._stops = deque(sorted(t for t in {*self._wanted, *landmarks, end} if start < t <= end))
        while self._restart(now) and self._stops:
            ts.setMaxTime(end * (1 - _SAME_TIME))
            with self._options.blamed():
                ts.solve(self._x)
            if not self._stops:
                break
            # A jump that the search has missed stalls the steps, and a new start gets past it.
            now, elapsed = ts.getTime(), ts.getTime() - start
            is_stuck = now - stalled <= _PASSED * elapsed or self._growth > _BLOW_UP
            if is_stuck or self._is_fixed or ts.getStepNumber() >= ts.getMaxSteps():
                self._fail(now)
                break
            stalled, now = (
                now,
                min(now + max(1e3 * _LEAST_STEP * elapsed, 1e3 * _SAME_TIME * now), self._stops[0]),
            )
        if self._stages.magnitudes:
            self.steps.floor = self._stages.magnitudes.floor(self._yardstick.peaks)
        statistics = self._monitor.statistics
        statistics.iterations = ts.getStepNumber()
        statistics.solver = f"{ts.getType()} + {statistics.solver.partition(' + ')[2] or NAME}"

    def _restart(self, now: float) -> bool:
        """Make the state consistent, and choose the first step."""
        ts, y, stages = self._ts, self._y, self._stages
        later = next((t for t in self._stops if t > now), now + (self._span or 1.0))
        if self._stops:
            self._yardstick.look_ahead(now, later, y[0])
        stages.sizes = self._yardstick.sizes
        tiny = min(_TINY_STEP * (later - now), _TINY_CHANGE * self._fastest_time())
        tiny = (now + max(tiny, _SAME_TIME * now)) - now  # so that it adds without round-off
        found = stages.consistent(lambda offset: self._inside(now + offset), y, tiny)
        if found is None:
            self._fail(now)
            return False
        self._y, self._slope = found
        self._x.array[:] = self._y.ravel()
        self._started = self._now = now
        self._accept(now, 0.0)
        speed = max(self._speed(), _FIRST_CHANGE / (later - now))
        change = _FIRST_CHANGE
        if self._evolution.order > 1:
            # The first rate is that of a moment later, and a wave would keep the error from that.
            change = min(change, stages.tolerance / (_LAG * tiny * speed))
        self._step = self._proposed = self._given_step or change / speed
        ts.setTime(now)
        ts.restartStep()
        return True

    def _speed(self) -> float:
        """Return the inverse of the time in which the first rates would change u by its size."""
        comm, sizes = self._monitor.comm, self._stages.sizes + TINY
        return max(
            float(np.max(component_sizes(comm, rate * self._is_judged) / sizes)) ** (1 / order)
            for order, rate in enumerate(self._slope, 1)
        )

    def _fastest_time(self) -> float:
        """Return the time scale of the stiffest row, from the diagonals."""
        *lower, mass = (np.abs(each.diagonal) for each in self._evolution.derivatives)
        has_mass = (mass > 0) & ~self._stages.fixed
        rates = [
            (each[has_mass] / mass[has_mass]) ** (1 / (len(lower) - j))
            for j, each in enumerate(lower)
        ]
        return 1 / (largest(self._monitor.comm, np.concatenate(rates)) + TINY)

    @property
    def _is_judged(self) -> Array:
        """Mark the nodes whose rate matters. The others follow, with no error of their own."""
        mass = self._evolution.derivatives[-1]
        terms: Sequence[Any] = mass.integrals.terms
        coupled = [t.trial.component for t in terms if t.trial.component != t.test.component]
        has_rate = (
            (mass.diagonal != 0)
            | (self._evolution.order > 1)
            | mass.integrals.has_assembled_cells & mass.integrals.varies
        )
        has_rate[coupled] = True
        return np.asarray(has_rate & ~self._stages.fixed)

    def _before_step(self, ts: PETSc.TS) -> None:
        remaining, step = self._stops[0] - ts.getTime(), self._proposed
        if not self._is_fixed:
            step = self._step if self._keeps_step() else step
            step = min(
                step,
                ts.getStepLimits()[1],
                self._span / _FEWEST_STEPS if self._evolution.has_timed_forms else math.inf,
            )
            if remaining < _LONG_RUN * step:  # equal steps up to the stop share their factorisation
                step = remaining / max(math.ceil(remaining / step - 0.05), 1)
        self._step = remaining if remaining < step * (1 + _PASSED) else step
        ts.setTimeStep(self._step)
        self._monitor.step(f"t = {ts.getTime():.4g}, step {self._step:.1e}")
        self._set_tolerances()

    def _keeps_step(self) -> bool:
        """Keep a step and its factorisation, until that has wasted what a new one costs."""
        stages = self._stages
        self._waste += stages.solves * (1 - self._step / self._proposed)
        stages.solves, cost = 0, _SOLVES_PER_SET_UP[self._evolution.has_constant_operators]
        keeps = stages.solver.has_costly_set_up and self._proposed > _KEEP_FROM * self._step
        if not (keeps := keeps and self._waste < cost):
            self._waste = 0.0
        return keeps

    def _set_tolerances(self) -> None:
        # Nothing may damp the errors that the steps make in a wave.
        is_wave = self._evolution.order > 1 or IS_COMPLEX
        rtol = self._rtol / np.clip(
            self._ts.getStepNumber() / _LONG_RUN * is_wave, 1, _MOST_TIGHTENING
        )
        self._stages.tolerance = min(rtol, DEFAULT_RTOL) or DEFAULT_RTOL
        allowed = np.where(
            self._is_judged, self._atol or rtol * self._stages.sizes + 1 / _HUGE, _HUGE
        )
        self._tolerances.array[:] = np.ravel(
            [allowed, np.minimum(allowed, _HUGE * self._step) / self._step][: len(self._y)]
        )
        self._ts.setTolerances(rtol=rtol, atol=self._tolerances)

    def _after_step(self, ts: PETSc.TS) -> None:
        y, now = self._stacked(self._x), ts.getTime()
        taken, is_planned = now - self._now, math.isclose(now - self._now, self._step, rel_tol=1e-3)
        if ts.getConvergedReason() < 0 or anywhere(self._monitor.comm, not np.isfinite(y).all()):
            ts.setTime(self._now)
            ts.setConvergedReason(PETSc.TS.ConvergedReason.DIVERGED_STEP_REJECTED)
            return
        if now >= self._stops[0] * (1 - _SAME_TIME):
            ts.setTime(now := self._stops[0])
        if not self._is_fixed:
            was_cut = (
                is_planned and self._step < _KEEP_FROM * self._proposed and now == self._stops[0]
            )
            self._proposed = max(ts.getTimeStep(), self._proposed if was_cut else 0)
        peaks, self._y, self._now, self._step = self._yardstick.peaks, y, now, taken
        self._accept(now, taken)
        self._growth = (
            float(np.max(1 - (peaks + TINY) / (self._yardstick.peaks + TINY)))
            * now
            / (taken + TINY)
        )
        least = max(
            _LEAST_STEP * (now - self._started),
            _SAME_TIME * now,
            ts.getStepLimits()[0] * (1 + _PASSED),
        )
        if not self._stops or (self._proposed <= least and not self._is_fixed):
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)

    def _accept(self, now: float, step: float) -> None:
        """Follow the solution, and keep it if it is wanted."""
        u, steps, yardstick = self._y[0], self.steps, self._yardstick
        steps.envelope = [
            np.minimum(steps.envelope[0], u.real),
            np.maximum(steps.envelope[1], u.real),
        ]
        yardstick.follow(u, self._stages.magnitudes)
        while self._wanted and self._wanted[0] * (1 - _SAME_TIME) <= now:
            is_given = self._wanted.popleft() == 0
            keeps_initial = is_given & (self._is_judged | self._stages.fixed) if is_given else False
            steps.states.append(np.where(keeps_initial, self._initial[0], u))
        if self._stops and self._stops[0] * (1 - _SAME_TIME) <= now:
            while self._stops and self._stops[0] * (1 - _SAME_TIME) <= now:
                self._stops.popleft()
            if self._stops and self._is_timed:
                yardstick.look_ahead(now, self._stops[0], u)
        self._stages.sizes = yardstick.sizes

    def _fail(self, now: float) -> None:
        ts, peak = self._ts, self._yardstick.peaks.max()
        cause = self._stages.failure or "the step shrank to nothing"
        if self._growth > _BLOW_UP:
            cause = f"the solution has grown to {peak:.3g}, and may blow up"
        elif ts.getStepNumber() >= ts.getMaxSteps():
            cause = "ts_max_steps was reached"
        elif self._is_fixed:
            cause += ", with a fixed step that may be too long"
        self.steps.failure = f"the steps ended at t = {now:.6g}: {cause}"

    def _inside(self, t: float) -> float:
        """Keep a time on this side of the jumps, whatever its round-off."""
        self.steps.evaluated.add(t := float(min(max(t, self._start), self._end)))
        return t

    def _stacked(self, vector: PETSc.Vec) -> Array:
        return np.array(vector.array_r).reshape(self._initial.shape)

    def _residual(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec, f: PETSc.Vec) -> None:
        state = self._stacked(x), self._stacked(x_t)
        if self._recorded is not None:
            self._recorded.append((t, *state))
            f.zeroEntries()
        elif ts.getType() == "dirk":
            # TS is probing for rows that a rate of order one leaves unchanged, to zero their first
            # rate. In other units that would be all of them.
            x_t.copy(f)
        else:
            f.array[:] = self._stages.residual(self._inside(t), *state).ravel()

    def _note_shift(self, ts: PETSc.TS, t: float, x: Any, x_t: Any, shift: float, *_: Any) -> None:
        self._shift = shift

    def _solve_stage(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> bool:
        """Learn from TS's own callbacks which stage it wants, and solve that."""
        ts, self._recorded = self._ts, []
        snes.computeFunction(x, self._f)
        (t, y, y_t), self._recorded = self._recorded[0], None
        if ts.getType() in RUNGE_KUTTA and t == ts.getTime():  # the rate for an explicit stage
            x.array[:] = self._slope.ravel()
            return True
        snes.computeJacobian(x, self._matrix, self._matrix)
        target = self._stacked(b) if b else None
        found = self._stages.solve(
            self._inside(t), y, y_t, self._shift, target, ts.getType() != "bdf"
        )
        if found is None:
            return False
        # The generalised alpha method takes its stage at a fraction of the unknown's change.
        x.array[:] += (found[0] - y).ravel() / (
            ts.getAlphaParams()[1] if ts.getType() == "alpha" else 1
        )
        if not self._stages.sizes.all():  # data that nothing has announced
            self._yardstick.follow(found[0][0] * _PASSED, None)
            self._stages.sizes = self._yardstick.sizes
            self._set_tolerances()
        return True


class _StageSolver(NamedTuple):
    """The Python context of a SNES."""

    solve_stage: Callable[[PETSc.SNES, PETSc.Vec, PETSc.Vec], bool]

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        reasons = PETSc.SNES.ConvergedReason
        is_solved = self.solve_stage(snes, b, x)
        snes.setConvergedReason(reasons.CONVERGED_ITS if is_solved else reasons.DIVERGED_INNER)


def refinement_for(rtol: float) -> int:
    """Return the least refinement of `integrate` that takes the default tolerance below this."""
    return math.ceil(math.log(DEFAULT_RTOL / max(rtol, _TIGHTEST), _TIGHTER))
