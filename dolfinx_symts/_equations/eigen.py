"""Linear eigenproblems: the paper's Algorithm 4.2, with alignment."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import Retry, WarmStart
from dolfinx_symts._method.estimate import eigenvalue_distance, eigenvalue_size
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import mode_concern
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.report import Report
from dolfinx_symts._results.spectrum import EigenResult
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.eigen.eps import ROUGH, EigenSolver
from dolfinx_symts._solvers.eigen.eps_options import refuse_other_wishes
from dolfinx_symts._solvers.eigen.orthonormal import orthonormalised
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum
from dolfinx_symts._tensor.functions.block import ACCEPTABLE_LEAK, ModeBlock
from dolfinx_symts._tensor.grids.grid import Cells, Grid, label
from dolfinx_symts._tensor.grids.scheme import Scheme

_GAP = 0.02
"""The least gap at which a block may end, as a part of the spectrum computed so far."""


def eigen_result(combined: Spectrum, grid: Grid, report: Report, comm: MPI.Comm) -> EigenResult:
    """Wrap combined eigenpairs for the user."""
    functions = [TwoScaleFunction(u, grid, report, comm) for u in combined.functions()]
    return EigenResult(combined.eigenvalues, functions, report)


@dataclass(frozen=True)
class EigenEquation:
    """The lowest ``count`` eigenpairs of ``a(u, v) = λ m(u, v)``, however it is discretised.

    Eigenvectors are aligned as a block. The block grows beyond the count until it ends at a gap
    that is too wide for a mode outside it to overtake one of the wanted, or to mix with it.
    """

    discretisation: Discretisation
    count: int = 1
    least_block: int = 0
    attempt: int = 0
    """A finer grid may rank the modes differently, so each attempt computes more of them."""
    best: ModeBlock | None = None
    """The best of the smaller blocks."""

    concern = staticmethod(mode_concern)
    distance = staticmethod(eigenvalue_distance)
    size = staticmethod(eigenvalue_size)
    result = staticmethod(eigen_result)

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        memory = self.discretisation.memory(cells, degree)
        return memory.with_vectors(15 + 16 * self.count, self.count * (2 + 2 * len(cells)))

    def build(self, context: GridContext) -> GridSystem:
        return self.discretisation.system(context)

    def solve(self, system: GridSystem, context: GridContext, warm: WarmStart) -> Modes:
        system.check(context.statistics)
        with context.phase("solve"):
            solver = EigenSolver(system, context)
            refuse_other_wishes(system, context, self.count, is_first=warm.start is None)
            wanted = max(self.count, min(self._size(warm), solver.size))
            if warm.coarse is None and not warm.is_alone:
                return _solve_to_gap(solver, wanted, warm.start)
            return solver.solve(wanted, warm.start)

    def suffices(self, solution: Modes, warm: WarmStart) -> bool:
        has_gap = warm.coarse is not None or warm.is_alone or solution.following is not None
        return len(solution) >= self._size(warm) and has_gap

    def _size(self, warm: WarmStart) -> int:
        if warm.coarse is None:
            return max(self.count, self.least_block)
        size = len(warm.coarse)
        return size + (0, 2 + size // 4, 8 + size)[self.attempt]

    def fingerprint(self, system: GridSystem, solution: Modes) -> Fingerprint:
        return system_fingerprint(system)

    def add_up(
        self, scheme: Scheme, solutions: Sequence[Modes], fine: GridContext
    ) -> Spectrum | Retry:
        coarse, *others = solutions
        matches, best = False, self.best
        smallest = self.count if best is None else best.size + 1
        for end in fine.comm.bcast(_block_ends(coarse, smallest)):
            block = ModeBlock(scheme, coarse.lowest(end), others, self.count)
            # Every rank has to take the same decisions, whatever its round-off.
            matches, is_lowest, block.leak = fine.comm.bcast(
                (block.matches, block.is_lowest, block.leak)
            )
            if is_lowest and (best is None or block.leak < best.leak):
                best = block
            if best is not None and best.leak <= ACCEPTABLE_LEAK:
                break
        else:
            if self.attempt == 0 and not (matches and best is None):
                return Retry(replace(self, attempt=1))
            if self.attempt == 1 and not matches and best is None:
                return Retry(replace(self, attempt=2))
            is_stuck = best is not None and self.best is not None and best.leak > self.best.leak / 2
            if coarse.following != math.inf and len(coarse) < 3 * self.count + 12 and not is_stuck:
                larger = len(coarse) + 1 + len(coarse) // 2
                return Retry(replace(self, least_block=larger, attempt=1, best=best))
        if best is None:
            raise UnresolvedError(
                f"The coarse grid of {label([axis.cells for axis in coarse.axes])} cells cannot "
                f"represent the {self.count} lowest mode(s): they do not match those of the finer "
                "grids. Use more coarse cells or a higher degree, or ask for fewer eigenpairs."
            )
        return orthonormalised(
            best.spectrum, scheme, lambda: self.build(replace(fine, axes=coarse.axes)), fine
        )


def _solve_to_gap(solver: EigenSolver, size: int, guess: Modes | None) -> Modes:
    """Return the modes up to the first gap after ``size`` of them."""
    end = size
    while end < solver.size:
        beyond = 1 + (end - 1) // 3 if end == size else 4
        guess = solver.solve(min(end + beyond, solver.size), guess, ROUGH)
        values = guess.eigenvalues
        gaps = np.diff(values) > _GAP * np.maximum(values[1:] - values[0], solver.spacing)
        if gaps[end - 1 :].any():
            end += int(np.argmax(gaps[end - 1 :]))
            return replace(solver.solve(end, guess), following=values[end])
        end = len(values)
    return replace(solver.solve(end, guess), following=math.inf)


def _block_ends(modes: Modes, smallest: int) -> list[int]:
    """Return each number of the lowest modes at which a block may end."""
    values = modes.eigenvalues
    least_gap = _GAP * np.ptp(values) + 1e-8 * np.abs(values).max()
    ends = np.flatnonzero((np.diff(values) > least_gap) & (modes.following is not None)) + 1
    return [*(int(end) for end in ends if end >= smallest), len(modes)]
