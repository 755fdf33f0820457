"""Time-dependent problems: each grid is integrated by itself, and combined at the wanted times."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_symts._equations.nonlinear import Guess, nodal_guess
from dolfinx_symts._fenics.evolution import evolution_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.driver import solve_and_combine
from dolfinx_symts._method.equation import WarmStart
from dolfinx_symts._method.estimate import Share, function_distance, function_size
from dolfinx_symts._method.fingerprint import (
    BOUNDARY_NODES,
    BOUNDARY_VALUES,
    Fingerprint,
    Sample,
    has_jumps,
    scale_by_row,
    symmetry_tolerance,
)
from dolfinx_symts._method.resolution import Concern, disagreement
from dolfinx_symts._method.run import Run
from dolfinx_symts._parallel.collective import anywhere, largest
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.series import TimeSeries
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._solvers.time.ts import integrate
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, Grid, label
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts._tensor.ordering import Permutation

RESIDUAL, INITIAL = "the residual", "the initial data"


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The solution on one grid at the times that were reached, and two states that enclose it."""

    states: GridFunction
    envelope: GridFunction
    evaluated: tuple[float, ...]
    failure: str | None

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


class History(NamedTuple):
    """The combination at each time that all grids have reached."""

    functions: list[Combination]
    failure: str | None


@dataclass(frozen=True)
class EvolutionEquation:
    """``F(t, u, u_t; v) = 0`` from time 0."""

    formulation: Formulation
    initial: Guess
    times: tuple[float, ...] = ()
    refinement: int = 0
    """How often the time steps are made finer than the user has them."""

    has_callbacks = True

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.formulation.memory(cells, degree, 2).with_vectors(
            60 + len(self.times), len(cells) * (2 + len(self.times))
        )

    def build(self, context: GridContext) -> tuple[Evolution, Array]:
        evolution, initial = (
            evolution_system(MeshedGrid(self.formulation, context), self.formulation.bcs),
            nodal_guess(self.initial, context),
        )
        assert initial is not None
        return evolution, np.asarray(evolution.slab.local(initial), PETSc.ScalarType)

    def solve(
        self, system: tuple[Evolution, Array], context: GridContext, warm: WarmStart
    ) -> Trajectory:
        evolution, initial = system
        with context.phase("assemble"):
            # At rest the residual may be mere round-off, which the checks would misread.
            evolution.move_to(0.0, initial, np.full_like(initial, largest(context.comm, initial)))
            evolution.stiffness.check()
            evolution.mass.check()
            evolution.residual.checked()
        # There is nothing to combine beyond the time at which the coarse grid has failed.
        times = self.times if warm.coarse is None else self.times[: len(warm.coarse.states.values)]
        with context.phase("solve"):
            steps = integrate(evolution, initial, times, context, self.refinement)
        whole = np.array([evolution.slab.gather(each) for each in (*steps.envelope, *steps.states)])
        failure = steps.failure and f"On {label(context.cells)} cells {steps.failure}"
        return Trajectory(
            GridFunction(context.axes, whole[2:]),
            GridFunction(context.axes, whole[:2]),
            tuple(sorted(steps.evaluated)),
            failure,
        )

    def suffices(self, solution: Trajectory, warm: WarmStart) -> bool:
        return True

    def fingerprint(self, system: tuple[Evolution, Array], solution: Trajectory) -> Fingerprint:
        """Compare the data at every time at which the solver has looked at them."""
        evolution, initial = system
        slab, times = evolution.slab, (0.0, *solution.evaluated)
        boundaries = map(evolution.boundary_at, times if evolution.has_timed_boundary else [0.0])
        data, data_scale = _generic_sum((each.values, each.scale) for each in boundaries)
        samples = {
            INITIAL: Sample(
                slab.gather(initial), symmetry_tolerance(slab) * largest(slab.comm, initial)
            ),
            BOUNDARY_VALUES: Sample(slab.gather(data), symmetry_tolerance(slab) * data_scale),
            BOUNDARY_NODES: Sample(
                slab.gather(evolution.boundary_at(0.0).fixed.view(np.int8)), 0.5
            ),
            RESIDUAL: Sample(np.array(np.nan), 0.0),  # formulas that differ are taken to differ
        }
        integrals = evolution.residual.integrals
        is_formula = not anywhere(
            slab.comm, not integrals.is_closed_form or has_jumps(integrals.terms)
        )
        if not is_formula:
            samples[RESIDUAL] = _residual_sample(
                evolution,
                solution,
                times if evolution.has_timed_forms else [0.0],
                max(times) or 1.0,
            )
        lazy: dict[str, Any] = {name: partial(list, [each]) for name, each in samples.items()}
        return Fingerprint(
            slab.comm,
            len(slab.axes),
            {RESIDUAL: tuple(integrals.terms)} if is_formula else {},
            lazy,
            has_state=True,
        )

    def add_up(self, scheme: Scheme, solutions: Sequence[Trajectory], fine: GridContext) -> History:
        first = min(solutions, key=lambda each: (len(each.states.values), not each.failure))
        whole = Combination.of(scheme.weights, (each.states for each in solutions))
        return History(whole.rows(len(first.states.values)), first.failure)

    def concern(
        self, scheme: Scheme, solutions: Sequence[Trajectory], combined: History
    ) -> Concern | None:
        if combined.failure:
            return None
        # Once a solution has decayed, it does not matter how much its components differ.
        sizes = np.abs(solutions[0].states.values).reshape(len(self.times), -1).max(axis=1)
        for j in np.flatnonzero(sizes >= 0.05 * sizes.max()):
            found = disagreement(
                scheme,
                [GridFunction(each.states.axes, each.states.values[j]) for each in solutions],
                None,
            )
            if found is not None:
                cause = f"at t = {self.times[j]:g} {found.cause}, as for an unstable state"
                return replace(found, cause=cause)
        return None

    def distance(self, one: History, other: History) -> float:
        if failure := one.failure or other.failure:
            raise ConvergenceError(failure)
        return max(map(function_distance, one.functions, other.functions))

    def size(self, combined: History) -> float:
        return max(map(function_size, combined.functions), default=0.0)

    def result(self, combined: History, grid: Grid, report: Report, comm: MPI.Comm) -> TimeSeries:
        functions = tuple(TwoScaleFunction(each, grid, report, comm) for each in combined.functions)
        series = TimeSeries(np.array(self.times[: len(functions)]), functions, report)
        if combined.failure:
            raise ConvergenceError(
                f"{combined.failure}. The solution may blow up. Those at the first "
                f"{len(functions)} time(s) are this exception's .result.",
                series,
            )
        return series


def time_share(run: Run, combined: History) -> dict[str, Share]:
    """Measure the error of the time steps, from coarser and from finer ones. Collective."""
    equation: Any = run.equation

    def distance(refinement: int) -> float:
        other = Run(replace(equation, refinement=refinement), run.settings)
        found = solve_and_combine(other, run.settings.scheme(run.grid), is_helper=True)
        return float(run.settings.comm.bcast(equation.distance(combined, found)))

    try:
        ahead = distance(1)
    except ConvergenceError as error:
        return {
            "time": Share(math.inf, concern=f"the solve with finer time steps failed ({error})")
        }
    try:
        rate = min(ahead / (distance(-1) or math.inf), 0.5)
    except ConvergenceError:
        rate = 0.5
    return {"time": Share(ahead / (1 - rate))}


def _residual_sample(
    evolution: Evolution, solution: Trajectory, times: Sequence[float], span: float
) -> Sample:
    slab, states = evolution.slab, solution.values
    rows = np.abs(evolution.stiffness.diagonal) + np.abs(evolution.mass.diagonal) / span

    def residuals() -> Iterator[tuple[Array, Array]]:
        for j in range(max(len(times), len(states))):
            u = slab.local(states[j % len(states)])
            with np.errstate(all="ignore"):
                residual = np.nan_to_num(evolution.at(times[j % len(times)], u, u / span))
            yield residual, np.abs(residual) + 1e-2 * rows * np.abs(states[j % len(states)]).max()

    total, sizes = map(slab.gather, _generic_sum(residuals()))
    return Sample(total, symmetry_tolerance(slab) * scale_by_row(sizes, slab.gather(rows)))


def _generic_sum(terms: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Add up values, and their sizes, with weights that let no asymmetry cancel."""
    random, total, size = np.random.default_rng(0), 0.0, 0.0
    for values, own_size in terms:
        total, size = total + random.uniform(0.5, 1) * values, size + own_size
    return total, size
