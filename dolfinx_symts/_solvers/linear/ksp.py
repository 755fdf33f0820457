"""Linear solves on one grid: GMRES with fast diagonalisation, and fallbacks."""

import math
from dataclasses import replace

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.fallback import AttemptError, Fallbacks
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.linear.linearisation import (
    KSP_CHOICES,
    Linearisation,
    describe,
    preconditioner_types,
)
from dolfinx_symts._solvers.linear.nullspace import null_space, refuse_floating
from dolfinx_symts._solvers.options import reason_name
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array

_DIRECT = ("lu", "cholesky")
_TRUE_RESIDUAL = 1e-7  # relative; the preconditioned one is far smaller if all is well
_ROUND_OFF = 100 * np.finfo(float).eps  # of a product, relative to its diagonal part
_SETTLED = 1e-3  # a correction, or a residual from round-off, that leaves three digits alone
_REFINEMENTS = 3  # iterative refinement that works gains several digits with each step


def solve_linear(
    system: GridSystem, load: Array, context: GridContext, nullspace_name: str | None
) -> tuple[Array, Findings]:
    """Return the solution on this rank's nodes, for the load on them. Collective."""
    operator, boundary, statistics = system.operator, system.boundary, context.statistics
    unknowns = Unknowns(system.slab, boundary.fixed)
    nullspace = null_space(nullspace_name, system.slab, boundary.fixed)
    statistics.unknowns = unknowns.count
    if unknowns.count == 0:
        return boundary.values, system.findings
    if nullspace:
        nullspace.require_of(operator, unknowns.free)
    refuse_floating(operator, boundary.fixed, nullspace)
    if anywhere(context.comm, boundary.values.any()):
        load = load - operator.apply(boundary.values)
    linearisation = Linearisation(operator, unknowns, context, nullspace)
    cure = "Check that the problem has a unique solution, or choose a solver with petsc_options."
    choices = preconditioner_types(operator, unknowns, context.options.has(*KSP_CHOICES))
    fallbacks = Fallbacks(choices, statistics, "The linear solve", cure)

    def attempt(pc_type: str) -> Array:
        with Scope() as scope:
            ksp = scope.own(PETSc.KSP().create(context.comm))
            ksp.setOperators(*linearisation.configure(ksp, pc_type, not fallbacks.following, scope))
            b, x = scope.own(unknowns.vector(load)), scope.own(unknowns.vector())
            with context.options.blamed():
                ksp.solve(b, x)
            statistics.solver = describe(ksp.getType(), ksp.getPC())
            statistics.iterations += ksp.getIterationNumber()
            if (reason := ksp.getConvergedReason()) < 0:
                name = reason_name(PETSc.KSP.ConvergedReason, reason)
                raise AttemptError(
                    f"stopped with {name} after {ksp.getIterationNumber()} iterations"
                )
            if ksp.getType() == "preonly" or not context.options.has("ksp_rtol", "ksp_atol"):
                _check_residual(ksp, b, x, unknowns.of(operator.diagonal), scope)
            return unknowns.expand(x)

    inside = fallbacks.run(attempt)
    if nullspace is None:
        return inside + boundary.values, system.findings
    unbalanced = nullspace.share_of(load, linearisation.penalty * nullspace.parts(inside))
    solution = nullspace.without(inside + boundary.values)
    return solution, replace(system.findings, unbalanced=unbalanced)


def _check_residual(
    ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, diagonal: Array, scope: Scope
) -> None:
    """Check the true residual: a poor preconditioner makes its own one look too good.

    A factorisation of an ill-conditioned matrix leaves a large residual but a small backward
    error. So does that of a singular one, but there iterative refinement does not settle.
    """
    is_direct = ksp.getType() == "preonly" and ksp.getPC().getType() in _DIRECT
    work, correction = scope.own(b.duplicate()), scope.own(b.duplicate())
    size = b.norm()
    most_round_off = 0.0 if is_direct else _SETTLED * size
    for remaining in reversed(range(1 + _REFINEMENTS if is_direct else 1)):
        work.array[:] = diagonal * x.array_r
        round_off = min(_ROUND_OFF * work.norm(), most_round_off)
        ksp.getOperators()[0].mult(x, work)
        work.aypx(-1.0, b)
        if (residual := work.norm()) <= _TRUE_RESIDUAL * size + round_off:
            return
        if remaining:
            ksp.solve(work, correction)
            x.axpy(1.0, correction)
            is_settled = correction.norm() <= _SETTLED * x.norm() and residual < size
            most_round_off = math.inf if is_settled else 0.0
    raise AttemptError(f"left a relative residual of {residual / size:.1e}")
