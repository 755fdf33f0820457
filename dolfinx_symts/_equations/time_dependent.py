"""Time-dependent problems: each grid is integrated by itself, and combined at the wanted times."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_symts._equations.linear import KRYLOV_VECTORS
from dolfinx_symts._equations.nonlinear import Guess, nodal_guess
from dolfinx_symts._fenics.evolution import evolution_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.equation import Combiner, WarmStart
from dolfinx_symts._method.estimate import Share, function_distance, function_size, joint_norm
from dolfinx_symts._method.fingerprint import (
    BOUNDARY_NODES,
    BOUNDARY_VALUES,
    CANCELLED,
    Fingerprint,
    Sample,
    has_jumps,
    scale_by_row,
    symmetry_tolerance,
)
from dolfinx_symts._method.resolution import Concern, disagreement
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.series import TimeSeries
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.options import TIME_STEP
from dolfinx_symts._solvers.scaling import TINY, Magnitudes, component_sizes
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._solvers.time.methods import refuse_unusable
from dolfinx_symts._solvers.time.schedule import Schedule, find_schedule
from dolfinx_symts._solvers.time.ts import integrate, refinement_for
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, Grid, label
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts._tensor.ordering import Permutation

RESIDUAL = "the residual"
INITIAL = ("the initial data", "the initial rate")
_STEP_VECTORS = 3 * KRYLOV_VECTORS  # the stages of a step take twice as many as its solver
_SPOT_CHECKS = 5  # times at which boundary data that seem to stand still are compared
_DECAYED = 0.05  # of the largest size that the solution has at any wanted time
_STEPS_PART = 0.2  # of the accuracy that was asked for, which the time steps may use up
_FIRST_ORDER = 0.5  # no method's error falls more slowly when the step is halved


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The solution on one grid at the times that were reached, and two states that enclose it."""

    states: GridFunction
    envelope: GridFunction
    evaluated: tuple[float, ...]
    failure: str | None
    schedule: Schedule

    @property
    def values(self) -> Array:
        """The nodal values at each time."""
        return np.concatenate([self.states.values, self.envelope.values])

    def permuted(self, sigma: Permutation, moves_components: bool = False) -> "Trajectory":
        """Apply R_σ at every time."""
        states, envelope = (
            each.permuted(sigma, moves_components) for each in (self.states, self.envelope)
        )
        return replace(self, states=states, envelope=envelope)


class InitialValueProblem(NamedTuple):
    """The residual on one grid, and u and perhaps u_t at time 0 on the owned nodes."""

    evolution: Evolution
    initial: Array
    findings: Findings


class History(NamedTuple):
    """The combination at each time that all grids have reached."""

    functions: list[Combination]
    failure: str | None


@dataclass(frozen=True)
class EvolutionEquation:
    """``F(t, u, u_t; v) = 0`` from time 0."""

    formulation: Formulation
    initial: tuple[Guess, ...]
    """u at time 0, and for an equation of second order u_t."""
    times: tuple[float, ...] = ()
    refinement: int = 0
    """How often the time steps are made finer than the user has them."""
    rtol: float | None = None
    """The accuracy that the user has asked of the result."""

    has_callbacks = True

    @property
    def combiner(self) -> Combiner[Trajectory, History]:
        return Combiner(
            _add_up,
            self._concern,
            _distance,
            _size,
            joint_norm,
            self._result,
            functions=lambda history: history.functions,
            has_failed=lambda history: bool(history.failure),
        )

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        count = len(self.times)
        memory = self.formulation.memory(cells, degree, 1 + len(self.initial))
        return memory.with_vectors(
            _STEP_VECTORS * len(self.initial) + count, len(cells) * (2 + count)
        )

    def build(self, context: GridContext) -> InitialValueProblem:
        evolution = evolution_system(MeshedGrid(self.formulation, context), len(self.initial))
        named = zip(self.initial, ("initial", "initial_rate"), strict=False)
        rows: list[Any] = [nodal_guess(each, context, name) for each, name in named]
        owned = np.array(list(map(evolution.slab.local, rows)), PETSc.ScalarType)
        return InitialValueProblem(evolution, owned, evolution.findings)

    def solve(
        self, system: InitialValueProblem, context: GridContext, warm: WarmStart[Trajectory]
    ) -> tuple[Trajectory, Findings]:
        evolution, initial, findings = system
        refuse_unusable(context.options, evolution)
        with context.phase("assemble"):
            # At rest the residual may be mere round-off, which the checks would misread.
            evolution.linearise(0.0, [*initial, 0 * initial[0]])
            evolution.move_to(
                0.0, [*initial, 0 * initial[0] + component_sizes(context.comm, initial[0])]
            )
            for derivative in evolution.derivatives:
                derivative.check()
            evolution.residual.checked()
        # There is nothing to combine beyond the time at which the coarse grid has failed.
        times = self.times if warm.coarse is None else self.times[: len(warm.coarse.states.values)]
        with context.phase("solve"):
            schedule = find_schedule(
                evolution, self.times, warm.start.schedule if warm.start else None
            )
            refinement = self.refinement + self._first_refinement(context)
            steps = integrate(evolution, initial, times, schedule, context, refinement)
        whole = np.array([evolution.slab.gather(each) for each in (*steps.envelope, *steps.states)])
        failure = steps.failure and f"On {label(context.cells)} cells {steps.failure}"
        states, envelope = (GridFunction(context.axes, each) for each in (whole[2:], whole[:2]))
        evaluated = tuple(sorted(steps.evaluated))
        return Trajectory(states, envelope, evaluated, failure, schedule), replace(
            findings, negligible=steps.negligible
        )

    def _first_refinement(self, context: GridContext) -> int:
        """Fit the steps to the accuracy that was asked for, unless the user has chosen them."""
        if self.rtol is None or context.options.names("ts_"):
            return 0
        return refinement_for(_STEPS_PART * self.rtol)

    def fingerprint(self, system: InitialValueProblem, solution: Trajectory) -> Fingerprint:
        """Compare the data at every time at which the solver has looked at them."""
        evolution, initial, _ = system
        slab = evolution.slab
        times = (0.0, *solution.evaluated)
        moves = solution.schedule.moves_boundary
        boundaries = map(
            evolution.boundary_at, times if moves else np.linspace(0, max(times), _SPOT_CHECKS)
        )
        data, data_scale = _generic_sum(
            (boundary.values, boundary.scale) for boundary in boundaries
        )
        tolerance = symmetry_tolerance(slab)
        fixed = evolution.boundary_at(0.0).fixed
        samples = {
            **{
                name: Sample(slab.gather(u), tolerance * component_sizes(slab.comm, u))
                for name, u in zip(INITIAL, initial, strict=False)
            },
            BOUNDARY_VALUES: Sample(slab.gather(data), tolerance * data_scale),
            BOUNDARY_NODES: Sample(slab.gather(fixed.view(np.int8)), 0.0),
            RESIDUAL: Sample(np.array(np.nan), 0.0),  # formulas that differ are taken to differ
        }
        integrals = evolution.residual.integrals
        is_formula = not anywhere(
            slab.comm, not integrals.is_closed_form or has_jumps(integrals.terms)
        )
        magnitudes = Magnitudes(evolution.jacobian(1 / (max(times) or 1.0)), ~fixed)
        sizes = component_sizes(slab.comm, slab.local(np.abs(solution.values).max(axis=0)))
        sizes = np.maximum(sizes, magnitudes.negligible(sizes))
        if not is_formula:
            seen = times if evolution.has_timed_forms else [0.0]
            samples[RESIDUAL] = _residual_sample(
                evolution, solution, seen, max(times) or 1.0, magnitudes
            )
        lazy: dict[str, Any] = {name: partial(list, [sample]) for name, sample in samples.items()}
        terms = {RESIDUAL: tuple(integrals.terms)} if is_formula else {}
        return Fingerprint(slab.comm, len(slab.axes), terms, lazy, sizes)

    def _concern(
        self, scheme: Scheme, solutions: Sequence[Trajectory], combined: History, negligible: Any
    ) -> Concern | None:
        if combined.failure:
            return None
        # Once a solution has decayed, it does not matter how much the grids differ.
        sizes = np.abs(solutions[0].states.values).reshape(len(self.times), -1).max(axis=1)
        for j in np.flatnonzero(sizes >= _DECAYED * sizes.max()):
            states = [
                GridFunction(solution.states.axes, solution.states.values[j])
                for solution in solutions
            ]
            found = disagreement(scheme, states, None, negligible)
            if found is not None:
                cause = f"at t = {self.times[j]:g} {found.cause}, as for an unstable state"
                return replace(found, cause=cause)
        return None

    def _result(self, combined: History, grid: Grid, report: Report, comm: MPI.Comm) -> TimeSeries:
        functions = tuple(
            TwoScaleFunction(function, grid, report, comm) for function in combined.functions
        )
        series = TimeSeries(np.array(self.times[: len(functions)]), functions, report)
        if combined.failure:
            raise ConvergenceError(
                f"{combined.failure}. The solutions at the first {len(functions)} time(s) are this "
                "exception's .result.",
                series,
            )
        return series


def _add_up(scheme: Scheme, solutions: Sequence[Trajectory], fine: GridContext) -> History:
    first = min(solutions, key=lambda each: (len(each.states.values), not each.failure))
    whole = Combination.of(scheme.weights, (solution.states for solution in solutions))
    return History(whole.rows(len(first.states.values)), first.failure)


def _distance(one: History, other: History, is_rough: bool = False) -> Array:
    if failure := one.failure or other.failure:
        raise ConvergenceError(failure)
    pairs = zip(one.functions, other.functions, strict=True)
    return np.asarray(np.max([function_distance(*pair, is_rough) for pair in pairs], axis=0))


def _size(combined: History) -> Array:
    return np.asarray(np.max(list(map(function_size, combined.functions)), axis=0, initial=0))


def time_share(driver: Driver, grid: Grid, combined: History) -> dict[str, Share]:
    """Measure the error of the time steps, from coarser and from finer ones. Collective."""
    equation = driver.equation
    settings = driver.settings
    assert isinstance(equation, EvolutionEquation)

    def refined(more: int) -> EvolutionEquation:
        return replace(equation, refinement=equation.refinement + more)

    def distance(refinement: int) -> Any:
        found = driver.with_changes(equation=refined(refinement)).combine(
            settings.scheme(grid), is_helper=True
        )
        return settings.comm.bcast(_distance(combined, found))

    try:
        ahead = distance(1)
    except ConvergenceError as error:
        cause = f"the solve with finer time steps failed ({error})"
        return {"time": Share(math.inf, concern=cause)}
    rate: Any = _FIRST_ORDER
    with contextlib.suppress(ConvergenceError):
        rate = np.minimum(ahead / (distance(-1) + TINY), rate)
    finer = None if settings.options.has(TIME_STEP) else refined(1)
    return {"time": Share(ahead / (1 - rate), finer_equation=finer)}


def _residual_sample(
    evolution: Evolution,
    solution: Trajectory,
    times: Sequence[float],
    span: float,
    magnitudes: Magnitudes,
) -> Sample:
    slab = evolution.slab
    states = solution.values

    def residuals() -> Iterator[tuple[Array, Array]]:
        for j in range(max(len(times), len(states))):
            u = slab.local(states[j % len(states)])
            with np.errstate(all="ignore"):
                rates = [u / span**order for order in range(1 + evolution.order)]
                residual = np.nan_to_num(evolution.at(times[j % len(times)], rates))
            yield (
                residual,
                np.abs(residual) + CANCELLED * magnitudes.rows(component_sizes(slab.comm, u)),
            )

    total, sizes = map(slab.gather, _generic_sum(residuals()))
    return Sample(
        total,
        symmetry_tolerance(slab) * scale_by_row(sizes, slab.gather(magnitudes.own), len(slab.axes)),
    )


def _generic_sum(terms: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Add up values, and their sizes, with weights that let no asymmetry cancel."""
    random = np.random.default_rng(0)
    total = 0.0
    size = 0.0
    for values, own_size in terms:
        total = total + random.uniform(0.5, 1) * values
        size = size + own_size
    return total, size
