"""Linear eigenproblems."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dolfinx_symts._fenics.discretisation import Discretisation, FormDiscretisation
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._problems.base import MAX_NODES
from dolfinx_symts._problems.form_problem import FormProblem
from dolfinx_symts._problems.probing import linear_symmetry
from dolfinx_symts._problems.rayleigh import rayleigh_quotient
from dolfinx_symts._problems.run import Run
from dolfinx_symts._problems.spectral import SpectralProblem
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.report import label
from dolfinx_symts._results.spectrum import EigenResult
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.eps import ROUGH, EigenSolver
from dolfinx_symts._solvers.orthonormal import orthonormalised
from dolfinx_symts._tensor.alignment import Modes, Spectrum
from dolfinx_symts._tensor.block import ACCEPTABLE_LEAK, Block
from dolfinx_symts._tensor.checks import positive_integer
from dolfinx_symts._tensor.grid import Cells
from dolfinx_symts._tensor.scheme import Scheme

_GAP = 0.02
"""The least gap at which a block may end, as a part of the spectrum computed so far."""


class LinearEigenProblem(SpectralProblem[EigenResult]):
    """A linear eigenproblem, however it is discretised.

    Eigenvectors are aligned as a block. The block grows beyond the count until it ends at a gap
    that is too wide for a mode outside it to overtake one of the wanted, or to mix with it.
    """

    _discretisation: Discretisation

    def solve(
        self, count: int = 1, *, tol: float | None = None, max_nodes: int = MAX_NODES
    ) -> EigenResult:
        """Find the algebraically lowest eigenpairs. Collective.

        Args:
            count: How many. It may cut through a multiple eigenvalue.
            tol: Refine the grid until the estimated error of every eigenvalue is below this.
            max_nodes: With ``tol``, the most nodes that the grid of one solve may have.

        Raises:
            ValueError: The coarse grid cannot represent that many modes.
            ConvergenceError: A solver failed, or ``tol`` is out of reach. In the latter case
                the exception's ``result`` is the best one.
        """
        return self._solve(positive_integer(count, "count"), tol, max_nodes)

    def _demand(self, cells: Cells, count: int) -> Demand:
        demand = self._discretisation.demand(cells, self._degree)
        return demand.with_vectors(15 + 16 * count, count * (2 + 2 * len(cells)))

    def _test_symmetry(self, run: Run[Modes]) -> Symmetry:
        return linear_symmetry(self._discretisation, run)

    def _combine(self, run: Run[Modes], scheme: Scheme) -> Spectrum:
        best, size = None, run.count
        while size <= 3 * run.count + 12:
            (coarse,) = self._modes(run, scheme.grids[:1], size, len(set(scheme.grids)) > 1)
            block = self._block(run, scheme, coarse)
            if block.is_lowest and (best is None or block.leak < best.leak):
                best = block
            if coarse.following == math.inf or (best and best.leak <= ACCEPTABLE_LEAK):
                break
            size = len(coarse) + 1
        if best is None:
            raise UnresolvedError(
                f"The coarse grid of {label(scheme.grids[0])} cells cannot represent the "
                f"{run.count} lowest mode(s): they do not match those of the finer grids. Use "
                "more coarse cells or a higher degree, or ask for fewer eigenpairs."
            )
        coarse_system = partial(self._discretisation.system, best.modes[0].axes, Effort())
        return orthonormalised(best.spectrum, best.modes, coarse_system)

    def _block(self, run: Run[Modes], scheme: Scheme, coarse: Modes) -> Block:
        """Find the counterparts of the coarse modes on every grid, and combine them."""
        # A finer grid may rank the modes differently, so it may need more to hold all of them.
        for extra in 0, 2 + len(coarse) // 4, 8 + len(coarse):
            others = self._modes(run, scheme.grids[1:], len(coarse) + extra, False)
            block = Block(scheme.weights, coarse, others, run.count)
            # Every rank has to take the same decisions, whatever its round-off.
            verdict = self._comm.bcast((block.matches, block.is_lowest, block.leak))
            block.matches, block.is_lowest, block.leak = verdict
            if block.matches and (extra or not block.is_lowest or block.leak <= ACCEPTABLE_LEAK):
                break
        return block

    def _modes(
        self, run: Run[Modes], grids: Sequence[Cells], size: int, to_gap: bool
    ) -> list[Modes]:
        def solve(missing: list[Cells]) -> None:
            for cells in missing:
                effort, guess = run.effort(cells), run.solved.get(cells) or run.first_solution
                with Scope() as scope:
                    system = self._discretisation.system(run.axes(cells), effort, scope)
                    run.observe(system)
                    with effort.phase("solve"):
                        solver = EigenSolver(system, self._options, scope)
                        wanted = max(run.count, min(size, solver.size))
                        method = partial(_solve_to_gap, solver) if to_gap else solver.solve
                        run.solved[cells] = method(wanted, effort, guess)

        def suffices(modes: Modes) -> bool:
            return len(modes) >= size and (modes.following is not None or not to_gap)

        return run.solutions(grids, solve, self._test_symmetry, suffices)


def _solve_to_gap(solver: EigenSolver, size: int, effort: Effort, guess: Modes | None) -> Modes:
    """Return the modes up to the first gap after ``size`` of them."""
    end = size
    while end < solver.size:
        beyond = 1 + (end - 1) // 3 if end == size else 4
        guess = solver.solve(min(end + beyond, solver.size), effort, guess, ROUGH)
        values = guess.eigenvalues
        gaps = np.diff(values) > _GAP * np.maximum(values[1:] - values[0], solver.spacing)
        if gaps[end - 1 :].any():
            end += int(np.argmax(gaps[end - 1 :]))
            return replace(solver.solve(end, effort, guess), following=values[end])
        end = len(values)
    return replace(solver.solve(end, effort, guess), following=math.inf)


class EigenProblem(
    FormProblem[Modes, Spectrum, EigenResult, EigenvalueErrorEstimate], LinearEigenProblem
):
    """Find λ and u with ``a(u, v) = λ m(u, v)`` for all v, where ``forms(V)`` returns ``(a, m)``.

    Both forms must be Hermitian, and ``m`` positive definite.
    """

    @cached_property
    def _discretisation(self) -> Discretisation:  # type: ignore[override]
        return FormDiscretisation(self._formulation, self._comm, eigen=True)

    def rayleigh_quotient(self, u: TwoScaleFunction) -> float:
        """Return ``a(u, u) / m(u, u)``. It meshes the fine grid, with no matrix. Collective."""
        return rayleigh_quotient(self._formulation, u, self._comm, self._memory_limit, False)
