"""Eigenproblems whose operator depends on their eigenfunctions."""

import abc
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dolfinx_symts._fenics.assembly import Assembler
from dolfinx_symts._fenics.state import StateDependentEigenSystem
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import ConvergenceError, UnresolvedError
from dolfinx_symts._problems.form_problem import FormProblem
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.spectral import R, SpectralProblem
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate
from dolfinx_symts._results.report import label
from dolfinx_symts._solvers.demand import Demand, assembled_demand
from dolfinx_symts._solvers.eps import TOLERANCE, EigenSolver
from dolfinx_symts._tensor.alignment import Modes, Spectrum, align, combine_modes
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import positive_integer, positive_number
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid
from dolfinx_symts._tensor.mixing import AndersonMixer
from dolfinx_symts._tensor.scheme import Scheme

_QUIET_SECONDS = 10.0


class Feedback(abc.ABC):
    """How the eigenfunctions on one grid determine the state that the operator sees."""

    @abc.abstractmethod
    def initial(self, guess: Modes | None) -> Array:
        """Return the first state, from the eigenfunctions of another grid if there are any."""

    @abc.abstractmethod
    def response(self, modes: Modes) -> tuple[Array, Array]:
        """Return the state that ``modes`` produce, and nodal weights that measure its change."""


class SelfConsistentProblem(
    FormProblem[Modes, Spectrum, R, EigenvalueErrorEstimate], SpectralProblem[R]
):
    """Iterates to self-consistency on each grid, and combines the results."""

    def __init__(
        self,
        forms: Callable[..., Any],
        grid: TwoScaleGrid,
        *,
        scf_tol: float = 1e-8,
        max_iterations: int = 500,
        damping: float = 0.7,
        progress: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(forms, grid, **options)
        self._scf_tol = positive_number(scf_tol, "scf_tol")
        self._max_iterations = positive_integer(max_iterations, "max_iterations")
        self._damping = positive_number(damping, "damping")
        self._progress = progress

    @abc.abstractmethod
    def _feedback(self, grid: Assembler) -> Feedback: ...

    def _demand(self, cells: Cells, count: int) -> Demand:
        demand = assembled_demand(cells, self._degree, matrices=8)
        return demand.with_vectors(15 + 16 * count, 50 + 8 * count)

    def _combine_aligned(self, run: Run[Modes], scheme: Scheme) -> tuple[Spectrum, list[Modes]]:
        """Return the combination, not normalised yet, and the eigenpairs of each grid."""
        modes = run.solutions(scheme.grids, partial(self._solve_grids, run), self._test_symmetry)
        alignments = [align(each, modes[0]) for each in modes]
        if not all(each.matches for each in alignments):
            raise UnresolvedError(
                f"The coarse grid of {label(scheme.grids[0])} cells cannot represent the ground "
                "state: it does not match that of the finer grids. Use more coarse cells."
            )
        return combine_modes(scheme.weights, alignments), modes

    def _solve_grids(self, run: Run[Modes], grids: list[Cells]) -> None:
        for cells in grids:
            with Scope() as scope:
                effort = run.effort(cells)
                grid = Assembler(self._formulation, self._comm, run.axes(cells), effort, scope)
                run.solved[cells] = self._iterate(run, grid, label(cells))

    def _iterate(self, run: Run[Modes], grid: Assembler, name: str) -> Modes:
        effort, feedback, modes = grid.effort, self._feedback(grid), run.first_solution
        state = feedback.initial(modes)
        problem = StateDependentEigenSystem(grid, state)
        with effort.phase("solve"):
            solver = EigenSolver(problem.system, self._options, grid.scope)
        mixer, residual = AndersonMixer(self._damping), 1e-2
        effort.history.clear()
        for step in range(1, self._max_iterations + 1):
            # Early eigenvectors need only be somewhat more accurate than the state is.
            tolerance = max(1e-3 * min(residual, 1e-2), TOLERANCE)
            with effort.phase("solve"):
                modes = solver.solve(run.count, effort, modes, tolerance)
            output, weight = feedback.response(modes)
            change = np.linalg.norm(weight * (output - state)) / np.linalg.norm(weight * output)
            residual = self._comm.bcast(float(change))
            effort.history.append(residual)
            lowest = modes.eigenvalues[0]
            self._show(run, f"{name} step {step}: residual {residual:.1e}, eigenvalue {lowest:.8g}")
            if residual <= self._scf_tol and tolerance <= max(self._scf_tol, TOLERANCE):
                return modes
            state = mixer.propose(state, output, weight)
            problem.set_state(state)
        raise ConvergenceError(
            f"The self-consistent iteration on {name} cells did not converge: after "
            f"max_iterations={self._max_iterations} the residual is {residual:.1e}, above "
            f"scf_tol={self._scf_tol:g}. Allow more iterations, or lower the damping."
        )

    def _show(self, run: Run[Modes], line: str) -> None:
        is_long = time.perf_counter() - run.started > _QUIET_SECONDS
        if self._comm.rank == 0 and (is_long if self._progress is None else self._progress):
            print(line, file=sys.stderr, flush=True)
