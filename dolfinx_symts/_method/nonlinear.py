"""Nonlinear source problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_symts._fenics.discretisation import NonlinearSystem, residual_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import function_error
from dolfinx_symts._method.symmetry import (
    Fingerprint,
    Symmetry,
    detect_symmetry_at_state,
    fingerprint,
)
from dolfinx_symts._parallel.collective import Scope, shared_errors
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.points import checked_callback
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.snes import solve_nonlinear
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid

Guess: TypeAlias = Callable[[Array], npt.ArrayLike] | None


@dataclass(frozen=True)
class NonlinearEquation:
    """``F(u; v) = 0``, by Newton's method."""

    formulation: Formulation
    initial: Guess

    extrapolate = staticmethod(function_error)
    result = TwoScaleFunction

    def demand(self, cells: Cells, degree: int) -> Demand:
        return self.formulation.demand(cells, degree, 1).with_vectors(40, len(cells))

    def build(self, job: Job, start: Component | None) -> NonlinearSystem:
        state = start.transfer(job.axes) if start else nodal_guess(self.initial, job)
        grid = MeshedGrid(self.formulation, job)
        return residual_system(grid, grid.slab.local(state))

    def solve(self, problem: NonlinearSystem, job: Job, known: Known) -> Component:
        problem.system.check(job.effort)
        with job.effort.phase("solve"):
            owned = solve_nonlinear(problem.system, problem.move_to, problem.state.owned, job)
        return Component(job.axes, problem.system.slab.gather(owned))

    def suffices(self, solution: Component, known: Known) -> bool:
        return True

    def symmetry(self, grid: TwoScaleGrid, coarse: Component, job: Job) -> Symmetry:
        def probe(axes: tuple[Axis, ...], state: Array) -> Fingerprint:
            with Scope() as scope:
                system = self.build(
                    replace(job, axes=axes, scope=scope), Component(axes, state)
                ).system
                # Near a solution the residual is what is left of much larger terms.
                return fingerprint(system, 1e-2 * abs(system.operator.diagonal * abs(state).max()))

        return detect_symmetry_at_state(grid, coarse, probe)

    def add_up(
        self, weights: Sequence[int], solutions: Sequence[Component], fine: Job
    ) -> Combination:
        return Combination.of(weights, solutions)


def checked_guess(initial: Guess) -> Guess:
    """Refuse a first guess that is not a function."""
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of x, not {type(initial).__name__}.")
    return initial


def nodal_guess(initial: Guess, job: Job) -> Array:
    """Evaluate a first guess at all nodes. Collective."""
    shape = [axis.size for axis in job.axes]
    if initial is None:
        return np.zeros(shape)
    x = np.array(np.meshgrid(*(axis.nodes for axis in job.axes), indexing="ij"))
    with shared_errors(job.comm):
        values = checked_callback(initial, x.reshape(len(shape), -1), (), "initial")
    return values.reshape(shape) * 1.0
