"""The lowest eigenpairs on one grid, through SLEPc."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.eigen.hermitian import require_hermitian
from dolfinx_symts._solvers.eigen.pencil import Pencil
from dolfinx_symts._solvers.eigen.shift_invert import (
    ShiftInvert,
    factorising_is_quicker,
    iteration_budget,
)
from dolfinx_symts._solvers.fallback import AttemptError, Fallbacks
from dolfinx_symts._solvers.linear.linearisation import (
    assembled_matrix,
    describe,
    preconditioner_types,
    use_preconditioner,
)
from dolfinx_symts._solvers.linear.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.options import PETSC_ERRORS, raise_python_cause, reason_name
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.alignment import Modes
from dolfinx_symts._tensor.grids.grid import label

TOLERANCE = 1e-10
"""On the residual, relative to the distance between eigenvalues."""
ROUGH = 1e-3
"""The tolerance for eigenvalues that only have to show where the gaps are."""

_FEWEST_ITERATIONS, _ITERATIONS, _LAST_ITERATIONS = 40, 300, 3000  # the last if no fallback is left
_DENSE_FALLBACK = 2000  # LAPACK takes seconds for this many unknowns
_DENSE_SIZE = 100  # up to here LAPACK is the quickest
_LEAST_ROOM, _AMPLE_ROOM = 5, 10  # unknowns for each vector of a block: SLEPc's limit, and ours
_SCALE_CHANGE = 30  # a solve whose scale was overestimated by more than this is repeated
_DEFINITE = 1e-3  # the margin below the spectrum, in spacings, of a preconditioner's matrix
_SPARES_PER_MODE = 1 / 8  # with two more, they keep the rate up if the count cuts through a cluster
_BASIS_BLOCKS, _BASIS_SPARES = 4, 6  # Davidson restarts after this many blocks and further vectors
_PRECONDITIONED = ("lobpcg", "gd", "jd", "rqcg")
_SHIFT_INVERT = "shift-and-invert"


class _Strategy(NamedTuple):
    method: str
    """SLEPc's name for it, or `_SHIFT_INVERT`."""
    preconditioner: str = "python"
    by_dolfinx: bool = False
    """Whether DOLFINx assembles the matrices of a factorisation."""


class EigenSolver:
    """Solves by a preconditioned block method, or where that is slower by shift-and-invert.

    A block method finds every copy of a multiple eigenvalue. Davidson's goes first, because
    SLEPc's LOBPCG applies the operators three times as often. Call `refresh` when the operator
    has changed. Everything is collective.
    """

    def __init__(self, system: GridSystem, context: GridContext, is_repeated: bool = False) -> None:
        """``is_repeated`` announces many solves with small changes, which suits a block method."""
        self._system, self._context, self._options = system, context, context.options
        self._unknowns = Unknowns(system.slab, system.boundary.fixed)
        context.statistics.unknowns = self._unknowns.count
        self.size = context.comm.allreduce(
            int(np.count_nonzero(self._unknowns.of(system.mass.diagonal)))
        )
        """The number of finite eigenvalues."""
        self._is_semidefinite = self.size < self._unknowns.count
        self.spacing = 0.0
        """The order of the distance between the eigenvalues of the last solve."""
        self._is_repeated = is_repeated
        self._chosen = context.options.has("eps_type", "eps_max_it", "st_type", "st_pc_type")
        self._fallbacks: Fallbacks[_Strategy] | None = None
        self._scope = context.scope.enter_context(Scope())
        require_hermitian(system)
        if self.size:
            self._separable = SeparablePreconditioner(self._unknowns)
            self.refresh()

    def refresh(self) -> None:
        """Take the operator as it is now."""
        self._scope.close()
        self._pencil = Pencil(self._system, self._unknowns, self._separable)
        self._shift_invert: ShiftInvert | None = None

    def solve(self, count: int, guess: Modes | None = None, tolerance: float = TOLERANCE) -> Modes:
        """Return the ``count`` lowest eigenpairs, starting from those of any grid."""
        if count > self.size:
            raise UnresolvedError(
                f"{count} eigenpair(s) were asked for, but the grid of "
                f"{label(self._context.cells)} cells has only {self.size} unknowns. "
                "Ask for fewer, or use a finer coarse grid."
            )
        cure = "Allow more iterations with eps_max_it, or choose another solver with petsc_options."
        self._fallbacks = self._fallbacks or Fallbacks(
            self._strategies(count), self._context.statistics, "The eigensolver", cure
        )
        while True:
            modes = self._fallbacks.run(partial(self._attempt, count, guess, tolerance))
            # Large coefficients inflate the first idea of the scale, and so the tolerance.
            self.spacing = self._pencil.scale(modes)
            if self.spacing > self._pencil.scale(guess) / _SCALE_CHANGE:
                return modes
            guess = modes

    def _strategies(self, count: int) -> list[_Strategy]:
        """Return what to try, in order."""
        method, transform = map(self._options.value, ("eps_type", "st_type"))
        if self._is_semidefinite:  # the block methods orthogonalise in m
            return [_Strategy(_SHIFT_INVERT)]
        if transform == "sinvert" and method in (None, "krylovschur"):
            return [_Strategy(_SHIFT_INVERT, by_dolfinx=True)]
        if self._chosen:
            default = "lobpcg" if transform in (None, "precond") else "krylovschur"
            return [_Strategy(method or default)]
        block, *others = (
            _Strategy(_SHIFT_INVERT, by_dolfinx=True) if each == "lu" else _Strategy("lobpcg", each)
            for each in preconditioner_types(self._system.operator, self._unknowns, False)
        )
        if self._pencil.is_separable:
            strategies = [block, *others]
        elif not self._is_repeated and factorising_is_quicker(self._unknowns, count):
            strategies = [_Strategy(_SHIFT_INVERT), block]
        else:
            strategies = [_Strategy("gd"), *(others or [block])]
        return [*strategies, _Strategy("lapack")] if self.size <= _DENSE_FALLBACK else strategies

    def _attempt(
        self, count: int, guess: Modes | None, tolerance: float, strategy: _Strategy
    ) -> Modes:
        block = count
        if count > 1 and tolerance < ROUGH and not self._pencil.is_separable:
            block += 2 + int(_SPARES_PER_MODE * count)
        fewest = max(_AMPLE_ROOM * block, _DENSE_SIZE)
        if self._chosen:
            fewest = _LEAST_ROOM * block if strategy.method in ("lobpcg", _SHIFT_INVERT) else 0
        with Scope() as scope:
            if self.size < fewest or "lapack" in (strategy.method, self._options.value("eps_type")):
                return self._densely(count, scope)
            if strategy.method == _SHIFT_INVERT:
                return self._by_shift_invert(count, strategy.by_dolfinx)
            eps = self._iterative(strategy, count, block, guess, tolerance, scope)
            return self._run(eps, count, scope, float)

    def _run(
        self, eps: SLEPc.EPS, count: int, scope: Scope, eigenvalue: Callable[[float], float]
    ) -> Modes:
        statistics = self._context.statistics
        with self._options.blamed():
            eps.setUp()
        statistics.solver = eps.getType()
        if statistics.solver != SLEPc.EPS.Type.LAPACK:
            statistics.solver = describe(eps.getType(), eps.getST().getKSP().getPC())
        try:
            eps.solve()
        except PETSC_ERRORS as error:  # the basis for the Ritz step has become singular
            raise_python_cause(error)
            raise AttemptError("broke down") from None
        statistics.iterations += eps.getIterationNumber()
        if eps.getConverged() < count:
            raise _failure(eps, count)
        found = np.array([eigenvalue(eps.getEigenvalue(j).real) for j in range(eps.getConverged())])
        lowest, x = np.argsort(found, kind="stable")[:count], scope.own(self._unknowns.vector())

        def vector(index: int) -> Array:
            eps.getEigenvector(index, x)
            return self._unknowns.expand(x)

        return self._pencil.modes(found[lowest], map(vector, lowest))

    def _densely(self, count: int, scope: Scope) -> Modes:
        operator, mass = self._dense_matrices(scope)
        if not self._is_semidefinite:
            eps = self._create(count, [operator, mass], scope)
            eps.setType(SLEPc.EPS.Type.LAPACK)
            return self._run(eps, count, scope, float)
        # LAPACK needs a definite second matrix, so find the largest 1/(λ - σ).
        shift = self._pencil.floor - self._pencil.spacing
        operator.axpy(-shift, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        eps = self._create(count, [mass, operator], scope)
        eps.setType(SLEPc.EPS.Type.LAPACK)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        return self._run(eps, count, scope, lambda mu: shift + 1 / mu if mu > 0 else math.inf)

    def _by_shift_invert(self, count: int, by_dolfinx: bool) -> Modes:
        if self._shift_invert is None:
            matrices, context = self._matrices(self._scope, by_dolfinx), self._context
            self._shift_invert = ShiftInvert(
                self._pencil, self.size, matrices, context, self._scope
            )
        eps = self._shift_invert.eps
        self._context.statistics.solver = describe(eps.getType(), eps.getST().getKSP().getPC())
        if modes := self._shift_invert.lowest(count):
            return modes
        raise _failure(eps, count)

    def _matrices(self, scope: Scope, by_dolfinx: bool) -> list[PETSc.Mat]:
        operators, unknowns = (self._system.operator, self._system.mass), self._unknowns
        if by_dolfinx and operators[0].whole is not None:
            return [
                scope.own(assembled_matrix(each, unknowns, self._context)) for each in operators
            ]
        return [scope.own(unknowns.matrix(each, assembled=False)) for each in operators]

    def _shells(self, scope: Scope) -> list[PETSc.Mat]:
        return [
            scope.own(self._unknowns.shell(each))
            for each in (self._system.operator, self._system.mass)
        ]

    def _dense_matrices(self, scope: Scope) -> list[PETSc.Mat]:
        if len(self._system.slab.shape) <= 3:
            return self._matrices(scope, by_dolfinx=False)
        return [scope.own(each.convert("aij", PETSc.Mat())) for each in self._shells(scope)]

    def _create(self, count: int, matrices: Sequence[PETSc.Mat], scope: Scope) -> SLEPc.EPS:
        eps = scope.own(SLEPc.EPS().create(self._context.comm))
        eps.setOperators(*matrices)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(nev=count)
        eps.setMonitor(self._context.monitor)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        return eps

    def _iterative(
        self,
        strategy: _Strategy,
        count: int,
        block: int,
        guess: Modes | None,
        tolerance: float,
        scope: Scope,
    ) -> SLEPc.EPS:
        pencil, options, (kind, pc_type, _) = self._pencil, self._options, strategy
        is_tuned = kind == "lobpcg" or not self._chosen
        is_ours = kind in _PRECONDITIONED and pc_type == "python" and not options.has("st_pc_type")
        has_entries = not is_ours and self._system.operator.whole is not None
        matrices = self._matrices(scope, by_dolfinx=True) if has_entries else self._shells(scope)
        eps, start = self._create(count, matrices, scope), pencil.start(block, guess)
        with options.blamed():
            eps.setType(kind)
        # SLEPc's other methods lock a vector once it has converged, and stall if it is rough.
        eps.setTolerances(tolerance if is_tuned else TOLERANCE, self._most_iterations(block))
        if kind in _PRECONDITIONED:
            shifted = matrices[0]
            if has_entries:
                shifted = scope.own(shifted.copy())
                shifted.axpy(_DEFINITE * pencil.spacing - pencil.floor, matrices[1])
            st = eps.getST()
            st.setType(SLEPc.ST.Type.PRECOND)
            st.setPreconditionerMat(shifted)
            # The default, a few steps of GMRES, is slower and stalls on an indefinite operator.
            # Jacobi-Davidson, though, is defined by its inner iteration.
            st.getKSP().setType("bcgsl" if kind == "jd" else "preonly")
            use_preconditioner(st.getKSP().getPC(), pc_type, self._separable)
        if is_tuned:
            _set_block_size(eps, count, block)
            eps.setMonitor(lambda _eps, _step, _done, values, _: pencil.aim_at(values[:count]))
            # A test relative to the eigenvalue would fail at zero, and change with a shift.
            eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        options.apply_to(eps)
        # `refuse_other_wishes` has seen to it that the user's options mean the same.
        eps.setDimensions(count, *eps.getDimensions()[1:])
        eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
        if options.value("st_type") == "sinvert":
            eps.setTarget(pencil.target)
            eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        if is_tuned and eps.getConvergenceTest() == SLEPc.EPS.Conv.ABS:
            relative, iterations = eps.getTolerances()
            absolute = relative * pencil.scale(guess) * np.sqrt(pencil.mass_per_node)
            eps.setTolerances(max(absolute, pencil.round_off(start[:count])), iterations)
        vectors = [scope.own(self._unknowns.vector()) for _ in start]
        for vector, values in zip(vectors, start, strict=True):
            vector.array[:] = values
        eps.setInitialSpace(vectors)
        return eps

    def _most_iterations(self, block: int) -> int:
        """Give up once a factorisation would have been done."""
        following = self._fallbacks.following if self._fallbacks else None
        if following and following.method == _SHIFT_INVERT:
            budget = iteration_budget(self._unknowns, block)
            return int(min(max(budget, _FEWEST_ITERATIONS), _ITERATIONS))
        return _ITERATIONS if following else _LAST_ITERATIONS


def _set_block_size(eps: SLEPc.EPS, count: int, block: int) -> None:
    if eps.getType() == SLEPc.EPS.Type.LOBPCG:
        eps.setLOBPCGBlockSize(block)
        return
    eps.setGDBlockSize(count)
    eps.setGDInitialSize(block)
    eps.setGDRestart(block + 2, count)
    basis = block + _BASIS_BLOCKS * count + _BASIS_SPARES
    eps.setDimensions(count, basis + count, basis)


def _failure(eps: SLEPc.EPS, count: int) -> AttemptError:
    reason = reason_name(SLEPc.EPS.ConvergedReason, eps.getConvergedReason())
    return AttemptError(
        f"stopped with {reason} after {eps.getIterationNumber()} iterations, "
        f"with {eps.getConverged()} of {count} eigenpairs"
    )
