"""Krylov-Schur with a factorisation, made to find every copy of a multiple eigenvalue."""

import math
from collections.abc import Sequence

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.eigen.pencil import Pencil
from dolfinx_symts._solvers.linear.linearisation import fill_per_row, use_preconditioner
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.functions.alignment import Modes

_ROUGH, _ROUGH_MARGIN = 1e-4, 1e-3  # the tolerance of a look at the next eigenvalue, and its error
_TOLERANCE, _RESTARTS = 1e-12, 1000
_SPARE_VECTORS = 15  # SLEPc's own default for the Krylov space
_SAME = 1e-9  # copies of one eigenvalue differ by less than this
_STEP_DOWN = 3  # spreads of the found eigenvalues; more of them may lie below
_USUAL_ITERATIONS = 30  # of a block method

# Seconds on one core, for each unknown. Only their ratios matter much.
_ENTRY, _FLOP, _SOLVE, _FILL = 1.5e-7, 5e-10, 1e-7, 4e-10
_PRODUCT, _ORTHOGONALISING = 1.2e-7, 1e-8
_CALL, _SET_UP = 4e-4, 0.02  # seconds for each vector of a block method, and for its start
_SOLVES, _SOLVES_PER_MODE = 50, 8
_PARALLEL_FROM, _TINY = 1e5, 500  # unknowns from which ranks help, and up to which set-up is all


def factorising_is_quicker(unknowns: Unknowns, block: int) -> bool:
    """Tell whether shift-and-invert should beat a block method."""
    return len(unknowns.slab.shape) <= 3 and iteration_budget(unknowns, block) < _USUAL_ITERATIONS


def iteration_budget(unknowns: Unknowns, block: int) -> float:
    """Estimate how many iterations of a block method take as long as shift-and-invert."""
    slab, count = unknowns.slab, unknowns.count
    if count <= _TINY and block == 1:
        return math.inf
    dim, degree = len(slab.shape), slab.axes[0].degree
    section = slab.components * math.prod(sorted(slab.shape)[:-1])
    factor = count * (_ENTRY * slab.components * (degree + 2) ** dim + _FLOP * section ** (dim / 2))
    solves = count * (_SOLVES + _SOLVES_PER_MODE * block) * (_SOLVE + _FILL * fill_per_row(slab))
    iteration = block * (_CALL + count * (_PRODUCT + _ORTHOGONALISING * block))
    ranks = slab.comm.size if count > _PARALLEL_FROM else 1
    return max(factor + solves - _SET_UP, 0) / iteration * ranks


class ShiftInvert:
    """Collects the lowest eigenpairs of one pencil, with one factorisation. Collective.

    One Krylov space holds a single vector of each eigenspace. So the search starts again, away
    from what has been found, until it meets nothing below the wanted eigenvalues.
    """

    def __init__(
        self,
        pencil: Pencil,
        size: int,
        matrices: Sequence[PETSc.Mat],
        context: GridContext,
        scope: Scope,
    ) -> None:
        self._pencil, self._context, self._scope = pencil, context, scope
        self._size = size
        self._found: list[tuple[float, PETSc.Vec]] = []
        self._complete_below = -math.inf
        self._random = np.random.default_rng(context.comm.rank)
        self.eps = eps = scope.own(SLEPc.EPS().create(context.comm))
        eps.setOperators(*matrices)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTolerances(_TOLERANCE, _RESTARTS)
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        ksp = eps.getST().getKSP()
        ksp.setType("preonly")
        use_preconditioner(ksp.getPC(), "lu", pencil.separable)
        if context.comm.size == 1 and len(pencil.system.slab.shape) == 2:
            ksp.getPC().setFactorSolverType("petsc")  # its solves have far less overhead
        eps.setMonitor(context.monitor)
        context.options.apply_to(eps)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setTarget(pencil.target)

    def lowest(self, count: int) -> Modes | None:
        """Return the lowest eigenpairs, or ``None`` if the search has failed."""
        unknowns = self._pencil.unknowns
        while len(self._found) < self._size:
            if len(self._found) >= count and self._found[count - 1][0] <= self._complete_below:
                break
            if len(self._found) >= count and self._has_nothing_below(self._found[count - 1][0]):
                break
            if not self._search(max(count - len(self._found), 1)):
                return None
        values, vectors = zip(*self._found[:count], strict=True)
        return self._pencil.modes(np.array(values), map(unknowns.expand, vectors))

    def _has_nothing_below(self, value: float) -> bool:
        """Look roughly at the next eigenvalue, which is enough unless it is close."""
        eps, tolerances = self.eps, self.eps.getTolerances()
        eps.setTolerances(_ROUGH)
        has_converged = self._run(1)
        eps.setTolerances(*tolerances)
        target = eps.getTarget().real
        if has_converged:
            self._complete_below = target + (eps.getEigenvalue(0).real - target) * (
                1 - _ROUGH_MARGIN
            )
        return target < value <= self._complete_below

    def _run(self, count: int) -> bool:
        eps, unknowns = self.eps, self._pencil.unknowns
        start = self._scope.own(unknowns.vector())
        start.array[:] = self._random.standard_normal(start.getLocalSize())
        room = self._size - len(self._found)
        eps.setDimensions(count, min(max(2 * count, count + _SPARE_VECTORS), room))
        eps.setInitialSpace([start])
        if self._found:
            eps.setDeflationSpace([vector for _, vector in self._found])
        with self._context.options.blamed():
            eps.solve()
        self._context.statistics.iterations += eps.getIterationNumber()
        return bool(eps.getConverged() >= count)

    def _search(self, count: int) -> bool:
        eps, unknowns = self.eps, self._pencil.unknowns
        if not self._run(count):
            return False
        values = [eps.getEigenvalue(j).real for j in range(eps.getConverged())]
        for j, value in enumerate(values):
            self._found.append((value, self._scope.own(unknowns.vector())))
            eps.getEigenvector(j, self._found[-1][1])
        self._found.sort(key=lambda each: each[0])
        target, lowest = eps.getTarget().real, min(values)
        if lowest < target:  # the floor was too high, so look again from further down
            eps.setTarget(lowest - _STEP_DOWN * (max(values) - lowest) - self._pencil.spacing)
        else:
            self._complete_below = lowest + _SAME * (lowest - target)
        return True
