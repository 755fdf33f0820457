"""Newton's method on one grid, through SNES."""

from collections.abc import Callable
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.fallback import AttemptError, Fallbacks
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.linear.linearisation import (
    KSP_CHOICES,
    Linearisation,
    describe,
    preconditioner_types,
)
from dolfinx_symts._solvers.linear.nullspace import null_space
from dolfinx_symts._solvers.options import reason_name
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array

_RTOL, _STOL = 1e-12, 1e-8  # convergence is quadratic, so a step this small leaves round-off
_STEPS = 50  # a run that converges takes far fewer


def solve_nonlinear(
    system: GridSystem,
    move_to: Callable[[Array], None],
    start: Array,
    context: GridContext,
    nullspace_name: str | None,
) -> tuple[Array, Findings]:
    """Return the zero of ``system.load`` on this rank's nodes, from a first guess. Collective.

    ``move_to`` sets the state on which the load and the operator, its Jacobian, depend.
    """
    statistics, values = context.statistics, system.boundary.values
    unknowns = Unknowns(system.slab, system.boundary.fixed)
    nullspace = null_space(nullspace_name, system.slab, system.boundary.fixed)
    statistics.unknowns = unknowns.count
    if unknowns.count == 0:
        return values, system.findings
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

    cure = "Check that a solution exists and is unique, or give a better `initial` guess."
    choices = preconditioner_types(system.operator, unknowns, context.options.has(*KSP_CHOICES))
    fallbacks = Fallbacks(choices, statistics, "Newton's method", cure)

    def attempt(pc_type: str) -> Array:
        with Scope() as scope:
            snes = scope.own(PETSc.SNES().create(context.comm))
            snes.setFunction(residual, scope.own(unknowns.vector()))
            snes.setTolerances(rtol=_RTOL, stol=_STOL, max_it=_STEPS)
            snes.setMonitor(lambda _snes, _step, norm: statistics.history.append(float(norm)))
            by_differences = context.options.has("snes_fd", "snes_fd_color")
            is_last = not fallbacks.following
            move_to(start)
            matrices = linearisation.configure(
                snes.getKSP(), pc_type, is_last, scope, by_differences
            )
            if by_differences:
                matrices[1].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
                matrices[1].setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
            snes.setJacobian(update_jacobian, *matrices)
            context.options.apply_to(snes)
            x = scope.own(unknowns.vector(start))
            statistics.history.clear()
            with context.options.blamed():
                snes.solve(None, x)
            statistics.iterations += (steps := snes.getIterationNumber())
            statistics.solver = describe(snes.getType(), snes.getKSP().getPC())
            if (reason := snes.getConvergedReason()) > 0:
                return unknowns.expand(x)
            name = reason_name(PETSc.SNES.ConvergedReason, reason)
            raise AttemptError(
                f"stopped with {name} after {steps} steps", name != "DIVERGED_LINEAR_SOLVE"
            )

    inside = fallbacks.run(attempt)
    if nullspace is None:
        return inside + values, system.findings
    move_to(inside + values)
    nullspace.require_of(system.operator, unknowns.free)
    move_to(np.zeros_like(inside))
    removed = linearisation.penalty * nullspace.parts(inside)
    unbalanced = nullspace.share_of(np.nan_to_num(system.load.vector()), removed)
    return nullspace.without(inside + values), replace(system.findings, unbalanced=unbalanced)
