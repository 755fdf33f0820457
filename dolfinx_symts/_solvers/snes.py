"""Newton's method on one grid, through SNES."""

from collections.abc import Callable

from petsc4py import PETSc

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._solvers import ksp
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.options import reason_name
from dolfinx_symts._solvers.preconditioner import SeparablePreconditioner
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array


def solve_nonlinear(
    system: GridSystem, move_to: Callable[[Array], None], start: Array, job: Job
) -> Array:
    """Return the zero of ``system.load`` on this rank's nodes, from a first guess. Collective.

    ``move_to`` sets the state on which the load and the operator, its Jacobian, depend.
    """
    effort, operator, values = job.effort, system.operator, system.boundary.values
    unknowns = Unknowns(system.slab, system.boundary.fixed)
    effort.unknowns = unknowns.count
    if unknowns.count == 0:
        return values
    separable = SeparablePreconditioner(unknowns)

    def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        move_to(unknowns.expand(x, values))
        out.array[:] = system.load.vector()[unknowns.free]

    def update_jacobian(
        snes: PETSc.SNES, x: PETSc.Vec, applied: PETSc.Mat, jacobian: PETSc.Mat
    ) -> None:
        move_to(unknowns.expand(x, values))
        ksp.refresh(snes.getKSP().getPC(), jacobian, operator, unknowns, separable)
        applied.assemble()

    def jacobian_for(pc: PETSc.PC) -> PETSc.Mat:
        if not job.options.has("snes_fd", "snes_fd_color"):
            return ksp.matrix_for(pc, operator, unknowns, job)
        # Finite differences fill in entries, and never call `update_jacobian`.
        separable.prepare_for_linear_solve(operator)
        matrix = ksp.assembled_matrix(operator, unknowns, job)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        return matrix

    failures: list[str] = []
    pc_types = ksp.preconditioner_types(operator, unknowns, ksp.user_chose_solver(job.options))
    for first in range(len(pc_types)):
        with Scope() as attempt:
            snes = attempt.own(PETSc.SNES().create(job.comm))
            snes.setFunction(residual, attempt.own(unknowns.vector()))
            # Newton's method converges quadratically, so a step this small leaves round-off.
            snes.setTolerances(rtol=1e-12, stol=1e-8, max_it=50)
            snes.setMonitor(lambda _snes, _step, norm: effort.history.append(float(norm)))
            ksp.configure(snes.getKSP(), pc_types[first:], separable)
            snes.getKSP().setMonitor(job.monitor)
            job.options.apply_to(snes.getKSP())
            pc = snes.getKSP().getPC()
            snes.setJacobian(update_jacobian, attempt.own(jacobian_for(pc)))
            job.options.apply_to(snes)
            x = attempt.own(unknowns.vector(start))
            effort.history.clear()
            with job.options.blamed():
                snes.solve(None, x)
            effort.iterations += snes.getIterationNumber()
            effort.solver = ksp.describe(snes.getType(), pc)
            if (reason := snes.getConvergedReason()) > 0:
                effort.note_fallback(failures)
                return unknowns.expand(x, values)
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
