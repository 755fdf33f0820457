"""Nonlinear source problems."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_symts._fenics.assembly import Assembler
from dolfinx_symts._fenics.state import ResidualSystem
from dolfinx_symts._method.symmetry import (
    Fingerprint,
    Symmetry,
    detect_symmetry_at_state,
    fingerprint,
)
from dolfinx_symts._parallel.collective import Scope, shared_errors
from dolfinx_symts._problems.form_problem import FormProblem
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.source import SourceProblem
from dolfinx_symts._results.estimate import ErrorEstimate
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.points import checked_callback
from dolfinx_symts._solvers.demand import Demand, assembled_demand
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.snes import solve_nonlinear
from dolfinx_symts._solvers.system import diagonal
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid

Guess = Callable[[Array], npt.ArrayLike] | None


class NonlinearProblem(
    FormProblem[Component, Combination, TwoScaleFunction, ErrorEstimate], SourceProblem
):
    """Find u with ``F(u; v) = 0`` for all v, by Newton's method on each grid."""

    def __init__(
        self,
        forms: Callable[..., Any],
        grid: TwoScaleGrid,
        *,
        initial: Guess = None,
        **options: Any,
    ) -> None:
        """Set the problem up.

        Args:
            forms: ``forms(V, u)`` returns the residual ``F`` for the Function ``u``.
                UFL derives the Jacobian.
            grid: The coarse and the fine grid, in 2D or 3D.
            initial: The first guess, as a NumPy function of points of shape ``(d, m)``; by
                default zero. Later grids start from the coarse solution.
            **options: As for `LinearProblem`.
        """
        super().__init__(forms, grid, **options)
        self._initial = checked_guess(initial)

    def _demand(self, cells: Cells, count: int) -> Demand:
        return assembled_demand(cells, self._degree, matrices=2).with_vectors(40, len(cells))

    def _solve_grids(self, run: Run[Component], grids: list[Cells]) -> None:
        for cells in grids:
            axes, effort, known = run.axes(cells), run.effort(cells), run.first_solution
            start = known.transfer(axes) if known else nodal_guess(self._initial, axes, self._comm)
            with Scope() as scope:
                grid = Assembler(self._formulation, self._comm, axes, effort, scope)
                problem = ResidualSystem(grid, start)
                with effort.phase("solve"):
                    local = solve_nonlinear(
                        problem, grid.layout.local(start), self._options, effort, scope
                    )
                run.solved[cells] = Component(axes, grid.layout.gather(local))

    def _test_symmetry(self, run: Run[Component]) -> Symmetry:
        def probe(axes: tuple[Axis, ...], state: Array) -> Fingerprint:
            with Scope() as scope:
                grid = Assembler(self._formulation, self._comm, axes, Effort(), scope)
                system = ResidualSystem(grid, state).system
                # Near a solution the residual is what is left of much larger terms.
                return fingerprint(system, 1e-2 * abs(diagonal(system.operator) * abs(state).max()))

        return detect_symmetry_at_state(run.grid, run.solved[run.grid.coarse], probe)


def checked_guess(initial: Guess) -> Guess:
    """Refuse a first guess that is not a function."""
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of x, not {type(initial).__name__}.")
    return initial


def nodal_guess(initial: Guess, axes: tuple[Axis, ...], comm: MPI.Comm) -> Array:
    """Evaluate a first guess at all nodes. Collective."""
    shape = [axis.size for axis in axes]
    if initial is None:
        return np.zeros(shape)
    x = np.array(np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")).reshape(len(axes), -1)
    with shared_errors(comm):
        values = checked_callback(initial, x, (), "initial")
    return values.reshape(shape) * 1.0
