"""Newton's method on one grid, through SNES."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import ConvergenceError
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.linearisation import Linearisation, describe
from dolfinx_symts._solvers.linear.nullspace import null_space
from dolfinx_symts._solvers.options import reason_name
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array


def solve_nonlinear(
    system: GridSystem,
    move_to: Callable[[Array], None],
    start: Array,
    context: GridContext,
    nullspace_name: str | None,
) -> Array:
    """Return the zero of ``system.load`` on this rank's nodes, from a first guess. Collective.

    ``move_to`` sets the state on which the load and the operator, its Jacobian, depend.
    """
    statistics, values = context.statistics, system.boundary.values
    unknowns = Unknowns(system.slab, system.boundary.fixed)
    nullspace = null_space(nullspace_name, system.slab, system.boundary.fixed)
    statistics.unknowns = unknowns.count
    if unknowns.count == 0:
        return values
    if nullspace:
        nullspace.require_of(system.operator, unknowns.free)
        start = nullspace.without(start)
    linearisation = Linearisation(system.operator, unknowns, context, nullspace)

    def residual(snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        move_to(unknowns.expand(x, values))
        out.array[:] = unknowns.of(
            linearisation.with_penalty(system.load.vector(), unknowns.expand(x))
        )

    def update_jacobian(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        move_to(unknowns.expand(x, values))
        linearisation.refresh()
        for each in matrices:
            each.assemble()

    def finished(x: PETSc.Vec) -> Array:
        solution = unknowns.expand(x, values)
        if nullspace is None:
            return solution
        move_to(solution)
        nullspace.require_of(system.operator, unknowns.free)
        move_to(0 * solution)
        removed = linearisation.penalty * nullspace.parts(unknowns.expand(x))
        statistics.unbalanced = nullspace.share_of(np.nan_to_num(system.load.vector()), removed)
        return nullspace.without(solution)

    failures: list[str] = []
    while linearisation.untried:
        with Scope() as attempt:
            snes = attempt.own(PETSc.SNES().create(context.comm))
            snes.setFunction(residual, attempt.own(unknowns.vector()))
            # Newton's method converges quadratically, so a step this small leaves round-off.
            snes.setTolerances(rtol=1e-12, stol=1e-8, max_it=50)
            snes.setMonitor(lambda _snes, _step, norm: statistics.history.append(float(norm)))
            by_differences = context.options.has("snes_fd", "snes_fd_color")
            move_to(start)
            matrices = linearisation.configure(snes.getKSP(), attempt, needs_entries=by_differences)
            if by_differences:
                matrices[1].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                matrices[1].setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            snes.setJacobian(update_jacobian, *matrices)
            context.options.apply_to(snes)
            x = attempt.own(unknowns.vector(start))
            statistics.history.clear()
            with context.options.blamed():
                snes.solve(None, x)
            statistics.iterations += snes.getIterationNumber()
            statistics.solver = describe(snes.getType(), snes.getKSP().getPC())
            if (reason := snes.getConvergedReason()) > 0:
                statistics.note_fallback(failures)
                return finished(x)
            failures.append(
                f"{statistics.solver} stopped with {reason_name(PETSc.SNES.ConvergedReason, reason)} "
                f"after {snes.getIterationNumber()} steps"
            )
        if reason != PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            break
    raise ConvergenceError(
        f"Newton's method did not converge on {unknowns.count} unknowns: {'; '.join(failures)}. "
        "Check that a solution exists and is unique, or give a better `initial` guess."
    )
