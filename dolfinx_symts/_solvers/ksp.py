"""Linear solves on one grid: GMRES with fast diagonalisation, and fallbacks."""

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._parallel.memory import has_room
from dolfinx_symts._solvers import preconditioner
from dolfinx_symts._solvers.demand import SCALAR_BYTES
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.options import SolverOptions, reason_name
from dolfinx_symts._solvers.system import GridSystem, Unknowns, diagonal, multiply
from dolfinx_symts._tensor.arrays import Array

_RTOL = 1e-11
"""On the preconditioned residual, which is close to the error."""
_ITERATIONS = 150
_MULTIGRID_FROM = 50_000
"""Below this many unknowns a factorisation is cheap enough to be the first fallback."""


def preconditioner_types(system: GridSystem, unknowns: Unknowns, solver_chosen: bool) -> list[str]:
    """Return PETSc's names of the preconditioners to try, in order. Collective."""
    types = ["python"]
    if solver_chosen or system.operator.getType() == "python":
        return types
    if unknowns.count > _MULTIGRID_FROM:
        types.append("gamg")
    shape = system.layout.shape
    fill_per_row = 25 * min(shape) if len(shape) == 3 else 200
    if has_room(system.layout.comm, unknowns.count * fill_per_row * SCALAR_BYTES, None):
        types.append("lu")
    return types


def configure(
    ksp: PETSc.KSP, pc_types: list[str], separable: preconditioner.SeparablePreconditioner
) -> None:
    """Set a new KSP up for the first of these preconditioners; the last gets more patience."""
    ksp.setType("preonly" if pc_types[0] == "lu" else "gmres")
    ksp.setGMRESRestart(50)
    ksp.setTolerances(rtol=_RTOL, atol=0.0, max_it=_ITERATIONS * (1 if len(pc_types) > 1 else 30))
    use_preconditioner(ksp.getPC(), pc_types[0], separable)


def use_preconditioner(
    pc: PETSc.PC, pc_type: str, separable: preconditioner.SeparablePreconditioner
) -> None:
    """Set the type of ``pc``."""
    if pc_type == "python":
        separable.install(pc)
    else:
        pc.setType(pc_type)
    if pc_type == "lu" and PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")


def describe(solver: str, pc: PETSc.PC) -> str:
    """Name a solver and its preconditioner for the report."""
    return f"{solver} + {preconditioner.NAME if pc.getType() == 'python' else pc.getType()}"


def user_chose_solver(options: SolverOptions) -> bool:
    """Tell whether a failure is to be reported, and not covered by a fallback."""
    return options.has("ksp_type", "pc_type", "ksp_max_it")


class LinearSolver:
    """Solves with one operator for any number of loads. Every method is collective."""

    def __init__(self, system: GridSystem, options: SolverOptions, scope: Scope) -> None:
        self._system, self._options, self._scope = system, options, scope
        self._unknowns = unknowns = Unknowns(system, scope)
        if unknowns.count == 0:
            return
        self._diagonal = np.abs(diagonal(system.operator))
        self._refuse_pure_neumann()
        self._separable = preconditioner.SeparablePreconditioner(system, unknowns, scope)
        self._untried = preconditioner_types(system, unknowns, user_chose_solver(options))
        self._failures: list[str] = []
        self._start_next()

    def solve(self, load: Array, boundary_values: Array, effort: Effort) -> Array:
        """Return the solution on this rank's nodes, from the data on them."""
        unknowns = self._unknowns
        effort.unknowns = unknowns.count
        if unknowns.count == 0:
            return boundary_values
        with Scope() as scope:
            b = scope.own(unknowns.vector(load - multiply(self._system.operator, boundary_values)))
            x = scope.own(unknowns.vector())
            while failure := self._attempt(b, x, effort):
                self._failures.append(f"{effort.solver} {failure}")
                if not self._untried:
                    raise ConvergenceError(
                        f"The linear solve on {unknowns.count} unknowns did not converge: "
                        f"{'; '.join(self._failures)}. Check that the problem has a unique "
                        "solution, or choose another solver with petsc_options."
                    )
                self._start_next()
            effort.note_fallback(self._failures)
            return unknowns.expand(x, boundary_values)

    def _refuse_pure_neumann(self) -> None:
        system, comm = self._system, self._system.layout.comm
        if anywhere(comm, system.boundary.fixed.any()):
            return
        if not anywhere(comm, np.any(abs(multiply(system.operator, 1.0)) > 1e-14 * self._diagonal)):
            raise ValueError(
                "The operator is singular: in a pure Neumann problem any constant can be added "
                "to the solution. Add a Dirichlet condition, a Robin term or a reaction term."
            )

    def _start_next(self) -> None:
        self._ksp = ksp = self._scope.own(PETSc.KSP().create(self._system.layout.comm))
        configure(ksp, self._untried, self._separable)
        del self._untried[0]
        self._options.apply_to(ksp)
        if ksp.getPC().getType() == "python":
            self._separable.prepare_for_linear_solve()
            self._matrix = self._scope.own(self._unknowns.view(self._system.operator))
        else:
            self._matrix = self._scope.own(self._unknowns.restrict(self._system.operator))
        ksp.setOperators(self._matrix)

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec, effort: Effort) -> str | None:
        """Solve, and return what went wrong if anything did."""
        ksp = self._ksp
        with self._options.blamed():
            ksp.solve(b, x)
        effort.solver = describe(ksp.getType(), ksp.getPC())
        effort.iterations += ksp.getIterationNumber()
        if (reason := ksp.getConvergedReason()) < 0:
            name = reason_name(PETSc.KSP.ConvergedReason, reason)
            return f"stopped with {name} after {ksp.getIterationNumber()} iterations"
        if ksp.getType() != "preonly" and self._options.has("ksp_rtol", "ksp_atol"):
            return None
        return self._check_residual(b, x)

    def _check_residual(self, b: PETSc.Vec, x: PETSc.Vec) -> str | None:
        """Check the true residual: a poor preconditioner makes its own one look too good."""
        with Scope() as scope:
            work = scope.own(b.duplicate())
            work.array[:] = self._diagonal[self._unknowns.free] * x.array_r
            round_off = 100 * np.finfo(float).eps * work.norm()
            self._matrix.mult(x, work)
            work.axpy(-1.0, b)
            residual, size = work.norm(), b.norm()
        if residual <= 1e-7 * size + min(round_off, 1e-3 * size):
            return None
        return f"left a relative residual of {residual / size:.1e}"
