"""Linear solves on one grid: GMRES with fast diagonalisation, and fallbacks."""

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._parallel.memory import has_room
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers import preconditioner
from dolfinx_symts._solvers.demand import SCALAR_BYTES, assembled_demand, matrix_bytes, require_room
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.operator import Operator
from dolfinx_symts._solvers.options import SolverOptions, reason_name
from dolfinx_symts._solvers.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grid import label

_RTOL = 1e-11
"""On the preconditioned residual, which is close to the error."""
_ITERATIONS = 150
_DIRECT = ("lu", "cholesky")
_MULTIGRID_FROM = 50_000
"""Below this many unknowns a factorisation is cheap enough to be the first fallback."""


def preconditioner_types(operator: Operator, unknowns: Unknowns, solver_chosen: bool) -> list[str]:
    """Return PETSc's names of the preconditioners to try, in order. Collective."""
    types, slab = ["python"], unknowns.slab
    if solver_chosen or operator.whole is None:
        return types
    matrix = 3 * matrix_bytes(unknowns.count, slab.axes[0].degree, len(slab.shape), slab.components)
    if unknowns.count > _MULTIGRID_FROM and has_room(slab.comm, matrix, None):
        types.append("gamg")
    if has_room(slab.comm, matrix + unknowns.count * fill_per_row(slab) * SCALAR_BYTES, None):
        types.append("lu")
    return types


def fill_per_row(slab: Slab) -> float:
    """Estimate the entries in a row of the LU factors."""
    return slab.components * (25 * min(slab.shape) if len(slab.shape) == 3 else 200)


def configure(ksp: PETSc.KSP, pc_types: list[str], separable: SeparablePreconditioner) -> None:
    """Set a new KSP up for the first of these preconditioners; the last gets more patience."""
    ksp.setType("preonly" if pc_types[0] == "lu" else "gmres")
    ksp.setGMRESRestart(50)
    ksp.setTolerances(rtol=_RTOL, atol=0.0, max_it=_ITERATIONS * (1 if len(pc_types) > 1 else 30))
    use_preconditioner(ksp.getPC(), pc_types[0], separable)


def use_preconditioner(pc: PETSc.PC, pc_type: str, separable: SeparablePreconditioner) -> None:
    """Set the type of ``pc``."""
    if pc_type == "python":
        separable.install(pc)
    else:
        pc.setType(pc_type)
    if pc_type == "lu" and PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")


def matrix_for(pc: PETSc.PC, operator: Operator, unknowns: Unknowns, job: Job) -> PETSc.Mat:
    """Return a new matrix of the operator, with entries unless ``pc`` is ours. Collective."""
    if pc.getType() == "python" or operator.whole is None:
        return unknowns.shell(operator)
    return assembled_matrix(operator, unknowns, job)


def assembled_matrix(operator: Operator, unknowns: Unknowns, job: Job) -> PETSc.Mat:
    """Have DOLFINx assemble the operator, if there is room. Collective."""
    slab = unknowns.slab
    demand = assembled_demand(job.cells, slab.axes[0].degree, 3, slab.components)
    require_room(job.comm, demand, job.memory_limit, f"The matrix on {label(job.cells)} cells")
    job.effort.assembly = "dolfinx"
    with job.effort.phase("assemble"):
        return unknowns.matrix(operator, assembled=True)


def refresh(
    pc: PETSc.PC,
    matrix: PETSc.Mat,
    operator: Operator,
    unknowns: Unknowns,
    separable: SeparablePreconditioner,
) -> None:
    """Bring what `matrix_for` returned, and ``pc``, up to date with the operator. Collective."""
    if pc.getType() == "python":
        separable.prepare_for_linear_solve(operator)
    elif matrix.getType() != "python":
        with Scope() as scope:
            current = scope.own(unknowns.matrix(operator, assembled=True))
            current.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    matrix.assemble()


def describe(solver: str, pc: PETSc.PC) -> str:
    """Name a solver and its preconditioner for the report."""
    return f"{solver} + {preconditioner.NAME if pc.getType() == 'python' else pc.getType()}"


def user_chose_solver(options: SolverOptions) -> bool:
    """Tell whether a failure is to be reported, and not covered by a fallback."""
    return options.has("ksp_type", "pc_type", "ksp_max_it")


class LinearSolver:
    """Solves with one operator for any number of loads. Every method is collective."""

    def __init__(self, operator: Operator, fixed: Array, job: Job) -> None:
        self._operator, self._job = operator, job
        self._unknowns = unknowns = Unknowns(operator.slab, fixed)
        job.effort.unknowns = unknowns.count
        if unknowns.count == 0:
            return
        self._refuse_pure_neumann()
        self._separable = SeparablePreconditioner(unknowns)
        self._untried = preconditioner_types(operator, unknowns, user_chose_solver(job.options))
        self._failures: list[str] = []
        self._start_next()

    def solve(self, load: Array, boundary_values: Array) -> Array:
        """Return the solution on this rank's nodes, from the data on them."""
        unknowns, effort = self._unknowns, self._job.effort
        if unknowns.count == 0:
            return boundary_values
        if anywhere(self._job.comm, boundary_values.any()):
            load = load - self._operator.apply(boundary_values)
        with Scope() as scope:
            b, x = scope.own(unknowns.vector(load)), scope.own(unknowns.vector())
            while failure := self._attempt(b, x):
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
        operator, comm = self._operator, self._job.comm
        if self._unknowns.is_constrained:
            return
        if not anywhere(comm, np.any(abs(operator.row_sums) > 1e-14 * abs(operator.diagonal))):
            raise ValueError(
                "The operator is singular: in a pure Neumann problem any constant can be added "
                "to the solution. Add a Dirichlet condition, a Robin term or a reaction term."
            )

    def _start_next(self) -> None:
        job = self._job
        self._ksp = ksp = job.scope.own(PETSc.KSP().create(job.comm))
        configure(ksp, self._untried, self._separable)
        del self._untried[0]
        ksp.setMonitor(job.monitor)
        job.options.apply_to(ksp)
        if ksp.getPC().getType() == "python":
            self._separable.prepare_for_linear_solve(self._operator)
        self._matrix = job.scope.own(matrix_for(ksp.getPC(), self._operator, self._unknowns, job))
        ksp.setOperators(self._matrix)

    def _attempt(self, b: PETSc.Vec, x: PETSc.Vec) -> str | None:
        """Solve, and return what went wrong if anything did."""
        ksp, options, effort = self._ksp, self._job.options, self._job.effort
        with options.blamed():
            ksp.solve(b, x)
        effort.solver = describe(ksp.getType(), ksp.getPC())
        effort.iterations += ksp.getIterationNumber()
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
