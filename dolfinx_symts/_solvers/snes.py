"""Newton's method on one grid, through SNES."""

from typing import Protocol

from petsc4py import PETSc

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._solvers import ksp
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.options import SolverOptions, reason_name
from dolfinx_symts._solvers.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.system import GridSystem, Unknowns
from dolfinx_symts._tensor.arrays import Array


class Residual(Protocol):
    """A nonlinear problem on one grid, whose Jacobian is the operator of ``system``."""

    system: GridSystem

    def residual(self, local: Array) -> Array:
        """Move to the state with these values on this rank's nodes, and return its residual."""

    def update_jacobian(self) -> None:
        """Make the operator that of the state which `residual` saw last."""


def solve_nonlinear(
    problem: Residual, start: Array, options: SolverOptions, effort: Effort, scope: Scope
) -> Array:
    """Return the solution on this rank's nodes, from a first guess on them. Collective."""
    system = problem.system
    unknowns = Unknowns(system, scope)
    effort.unknowns = unknowns.count
    if unknowns.count == 0:
        return system.boundary.values
    jacobian = scope.own(unknowns.restrict(system.operator))
    separable = SeparablePreconditioner(system, unknowns, scope)

    def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = problem.residual(unknowns.expand(x, system.boundary.values))[unknowns.free]

    def update_jacobian(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        problem.update_jacobian()  # SNES has just evaluated the residual at x
        unknowns.restrict(system.operator, out=jacobian)
        if snes.getKSP().getPC().getType() == "python":
            separable.prepare_for_linear_solve()

    failures: list[str] = []
    pc_types = ksp.preconditioner_types(system, unknowns, ksp.user_chose_solver(options))
    for first in range(len(pc_types)):
        with Scope() as attempt:
            snes = attempt.own(PETSc.SNES().create(system.layout.comm))
            snes.setFunction(residual, attempt.own(unknowns.vector()))
            snes.setJacobian(update_jacobian, jacobian)
            # Newton's method converges quadratically, so a step this small leaves round-off.
            snes.setTolerances(rtol=1e-12, stol=1e-8, max_it=50)
            snes.setMonitor(lambda _snes, _step, norm: effort.history.append(float(norm)))
            ksp.configure(snes.getKSP(), pc_types[first:], separable)
            options.apply_to(snes)
            x = attempt.own(unknowns.vector(start))
            effort.history.clear()
            with options.blamed():
                snes.solve(None, x)
            effort.iterations += snes.getIterationNumber()
            effort.solver = ksp.describe(snes.getType(), snes.getKSP().getPC())
            if (reason := snes.getConvergedReason()) > 0:
                effort.note_fallback(failures)
                return unknowns.expand(x, system.boundary.values)
            failures.append(
                f"{effort.solver} stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} steps"
            )
        if reason != PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            break
    raise ConvergenceError(
        f"Newton's method did not converge on {unknowns.count} unknowns: {'; '.join(failures)}. "
        "Check that a solution exists, or give a better `initial` guess."
    )
