"""Linear eigenproblems: the paper's Algorithm 4.2, with alignment."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import Combiner, Retry, WarmStart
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
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum
from dolfinx_symts._tensor.functions.block import ACCEPTABLE_LEAK, ModeBlock
from dolfinx_symts._tensor.grids.grid import Cells, Grid, label
from dolfinx_symts._tensor.grids.scheme import Scheme

_GAP = 0.02  # the least gap at which a block may end, as a part of the spectrum computed so far
_SAME_EIGENVALUE = 1e-8  # a smaller relative gap is what the solver leaves of a multiple one
_SOLVER_VECTORS = 15
_VECTORS_PER_MODE = 16  # the memory of a block method and its basis
_SPARE_MODES = [(0, 0.0), (2, 0.25), (8, 1.0)]
"""For each attempt, how many more modes than the coarse grid a finer one computes, as a number
and as a part of the block. A finer grid may rank the modes differently."""
_LARGEST_BLOCK = 12, 3  # modes, and modes for each wanted one, beyond which growing does not pay
_LOOK_AHEAD = 4  # further modes in which to look for a gap, once a third more has shown none


def mode_vectors(count: int) -> int:
    """Estimate how many vectors an eigensolver holds."""
    return _SOLVER_VECTORS + _VECTORS_PER_MODE * count


def spectra(add_up: Callable[..., Spectrum | Retry]) -> Combiner[Modes, Spectrum]:
    """Return what combines eigenpairs, given how they are added up."""
    return Combiner(
        add_up,
        mode_concern,
        eigenvalue_distance,
        eigenvalue_size,
        np.asarray,
        eigen_result,
        functions=Spectrum.functions,
        magnitude=lambda spectrum: np.abs(spectrum.eigenvalues),
    )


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
    best: ModeBlock | None = None
    """The best of the smaller blocks."""

    @property
    def combiner(self) -> Combiner[Modes, Spectrum]:
        return replace(spectra(self._add_up), suffices=self._suffices)

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        memory = self.discretisation.memory(cells, degree)
        return memory.with_vectors(mode_vectors(self.count), self.count * (2 + 2 * len(cells)))

    def build(self, context: GridContext) -> GridSystem:
        return self.discretisation.system(context)

    def solve(
        self, system: GridSystem, context: GridContext, warm: WarmStart[Modes]
    ) -> tuple[Modes, Findings]:
        system.check(context.statistics)
        with context.phase("solve"):
            solver = EigenSolver(system, context)
            refuse_other_wishes(system, context, self.count, is_first=warm.start is None)
            wanted = max(self.count, self._size(warm))
            if warm.coarse is None and not warm.is_alone:
                return _solve_to_gap(solver, self.count, wanted, warm.start), system.findings
            return solver.solve(wanted, warm.start, spares=wanted - self.count), system.findings

    def _suffices(self, solution: Modes, warm: WarmStart[Modes]) -> bool:
        has_gap = warm.coarse is not None or warm.is_alone or solution.following is not None
        return len(solution) >= self._size(warm) and has_gap

    def _size(self, warm: WarmStart[Modes]) -> int:
        if warm.coarse is None:
            return max(self.count, self.least_block)
        spares, part = _SPARE_MODES[self.attempt]
        return spares + int((1 + part) * len(warm.coarse))

    def fingerprint(self, system: GridSystem, solution: Modes) -> Fingerprint:
        return system_fingerprint(system)

    def _add_up(
        self, scheme: Scheme, solutions: Sequence[Modes], fine: GridContext
    ) -> Spectrum | Retry:
        coarse, *others = solutions
        matches = False
        best = self.best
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
            has_room = len(coarse) < _LARGEST_BLOCK[0] + _LARGEST_BLOCK[1] * self.count
            if coarse.following != math.inf and has_room and not is_stuck:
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


def _solve_to_gap(solver: EigenSolver, count: int, size: int, guess: Modes | None) -> Modes:
    """Return the modes up to the first gap after ``size`` of them, and at least ``count``."""
    end = size
    while end < solver.size:
        wanted = end + (1 + (end - 1) // 3 if end == size else _LOOK_AHEAD)
        guess = solver.solve(wanted, guess, ROUGH, spares=wanted - count)
        values = guess.eigenvalues
        gaps = np.diff(values) > _GAP * np.maximum(values[1:] - values[0], solver.spacing)
        if gaps[end - 1 :].any():
            end += int(np.argmax(gaps[end - 1 :]))
            return replace(solver.solve(end, guess), following=values[end])
        end = max(len(values), count)
    return replace(solver.solve(end, guess, spares=end - count), following=math.inf)


def _block_ends(modes: Modes, smallest: int) -> list[int]:
    """Return each number of the lowest modes at which a block may end."""
    values = modes.eigenvalues
    least_gap = _GAP * np.ptp(values) + _SAME_EIGENVALUE * np.abs(values).max()
    ends = np.flatnonzero((np.diff(values) > least_gap) & (modes.following is not None)) + 1
    return [*(int(end) for end in ends if end >= smallest), len(modes)]
