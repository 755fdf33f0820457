"""Linear solves on one grid: GMRES with fast diagonalisation, and fallbacks."""

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.linearisation import Linearisation, describe
from dolfinx_symts._solvers.linear.nullspace import null_space, refuse_floating
from dolfinx_symts._solvers.operator import Operator
from dolfinx_symts._solvers.options import reason_name
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array

_DIRECT = ("lu", "cholesky")


class LinearSolver:
    """Solves with one operator for any number of loads. Every method is collective."""

    def __init__(
        self, operator: Operator, fixed: Array, context: GridContext, nullspace: str | None = None
    ) -> None:
        self._operator, self._context = operator, context
        self._unknowns = unknowns = Unknowns(operator.slab, fixed)
        context.statistics.unknowns = unknowns.count
        self._nullspace = null_space(nullspace, operator.slab, fixed)
        if unknowns.count == 0:
            return
        if self._nullspace:
            self._nullspace.require_of(operator, unknowns.free)
        refuse_floating(operator, fixed, self._nullspace)
        self._linearisation = Linearisation(operator, unknowns, context, self._nullspace)
        self._failures: list[str] = []
        self._start_next()

    def solve(self, load: Array, boundary_values: Array) -> Array:
        """Return the solution on this rank's nodes, from the data on them."""
        unknowns, statistics = self._unknowns, self._context.statistics
        if unknowns.count == 0:
            return boundary_values
        if anywhere(self._context.comm, boundary_values.any()):
            load = load - self._operator.apply(boundary_values)
        with Scope() as scope:
            b, x = scope.own(unknowns.vector(load)), scope.own(unknowns.vector())
            while failure := self._attempt(b, x):
                self._failures.append(f"{statistics.solver} {failure}")
                if not self._linearisation.untried:
                    raise ConvergenceError(
                        f"The linear solve on {unknowns.count} unknowns did not converge: "
                        f"{'; '.join(self._failures)}. Check that the problem has a unique "
                        "solution, or choose another solver with petsc_options."
                    )
                self._start_next()
            statistics.note_fallback(self._failures)
            solution = unknowns.expand(x, boundary_values)
            if self._nullspace is None:
                return solution
            removed = self._linearisation.penalty * self._nullspace.parts(unknowns.expand(x))
            statistics.unbalanced = self._nullspace.share_of(load, removed)
            return self._nullspace.without(solution)

    def _start_next(self) -> None:
        self._ksp = self._context.scope.own(PETSc.KSP().create(self._context.comm))
        self._matrix, for_pc = self._linearisation.configure(self._ksp, self._context.scope)
        self._ksp.setOperators(self._matrix, for_pc)

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec) -> str | None:
        """Solve, and return what went wrong if anything did."""
        ksp, options, statistics = self._ksp, self._context.options, self._context.statistics
        with options.blamed():
            ksp.solve(b, x)
        statistics.solver = describe(ksp.getType(), ksp.getPC())
        statistics.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            return f"stopped with {name} after {ksp.getIterationNumber()} iterations"
        if ksp.getType() != "preonly" and options.has("ksp_rtol", "ksp_atol"):
            return None
        return self._check_residual(b, x)

    def _check_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> str | None:
        """Check the true residual: a poor preconditioner makes its own one look too good.

        A factorisation of an ill-conditioned matrix leaves a large residual but a small backward
        error. So does that of a singular one, but there iterative refinement does not settle.
        """
        is_direct = self._ksp.getType() == "preonly" and self._ksp.getPC().getType() in _DIRECT
        with Scope() as scope:
            work, correction = scope.own(b.duplicate()), scope.own(b.duplicate())
            size, is_settled = b.norm(), False
            for remaining in reversed(range(4 if is_direct else 1)):
                work.array[:] = self._unknowns.of(self._operator.diagonal) * x.array_r
                round_off = 100 * np.finfo(float).eps * work.norm()
                self._matrix.mult(x, work)
                work.aypx(-1.0, b)
                residual = work.norm()
                if residual <= 1e-7 * size + (
                    round_off if is_settled else min(round_off, 1e-3 * size) * (not is_direct)
                ):
                    return None
                if remaining:
                    self._ksp.solve(work, correction)
                    x.axpy(1.0, correction)
                    is_settled = correction.norm() <= 1e-3 * x.norm() and residual < size
        return f"left a relative residual of {residual / size:.1e}"
