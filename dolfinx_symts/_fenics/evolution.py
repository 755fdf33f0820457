"""The user's time-dependent forms on one grid."""

import dis
import inspect
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from dolfinx_symts._fenics.adapter import zero_on_boundary
from dolfinx_symts._fenics.formulation import MeshedGrid
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._solvers.time.evolution import Evolution
from dolfinx_symts._tensor.arrays import Array

_NOT_HOLOMORPHIC = (classes.Abs, classes.Conj, classes.Real, classes.Imag)


def evolution_system(grid: MeshedGrid, bcs: Any) -> Evolution:
    """Return the residual ``F(t, u, u_t)`` with its derivatives. Collective."""
    u, u_t, clock = grid.variable(), grid.variable(), grid.clock()
    with clock.hidden():
        (F,) = grid.forms(u, u_t, clock, F=1)
    if F is None or u_t.function not in F.coefficients():
        raise ValueError("The residual F must depend on the Function u_t that forms is given.")
    unknown = {u.function, u_t.function}
    derivatives = [_derivative(F, each.function, grid.V) for each in (u, u_t)]
    # A switch on the unknown has no derivative to show that it is nonlinear.
    switches = extract_type(F, classes.Condition)
    is_linear = not any(
        unknown.intersection(extract_coefficients(each)) for each in (*derivatives, *switches)
    )
    is_linear &= not (IS_COMPLEX and _kinks(F, unknown))

    def move_to(t: float, state: Array, rate: Array) -> None:
        clock.set(t)
        u.set(state)
        u_t.set(rate)

    is_timed = callable(bcs) and bcs is not zero_on_boundary and _reads_time(bcs)
    first = grid.boundary() if bcs is zero_on_boundary else grid.boundary(0.0)

    @lru_cache(maxsize=2)
    def boundary_at(t: float) -> Boundary:
        boundary = grid.boundary(float(t)) if is_timed and t else first
        if is_timed and anywhere(grid.slab.comm, np.any(boundary.fixed != first.fixed)):
            raise ValueError(
                f"At t = {t:g} bcs constrains other nodes than at first. Only the values may "
                "change."
            )
        return boundary

    stiffness, mass = (grid.operator(each, "the Jacobian of F") for each in derivatives)
    residual = grid.load(F, "the residual F")
    flags = is_linear, clock.function in F.constants(), is_timed
    return Evolution(residual, stiffness, mass, move_to, boundary_at, *flags, grid.findings)


def _derivative(F: ufl.Form, function: fem.Function, V: fem.FunctionSpace) -> ufl.Form:
    """Differentiate. |u|²u has no complex derivative, so Newton's method leaves its |u|² frozen."""
    trial, frozen = ufl.TrialFunction(V), ufl.Coefficient(V)
    if IS_COMPLEX:
        F = _lowered(F)
        F = ufl.replace(
            F, {each: ufl.replace(each, {function: frozen}) for each in _kinks(F, {function})}
        )
    derivative = ufl.replace(
        expand_derivatives(ufl.derivative(F, function, trial)), {frozen: function}
    )
    # An operator with no terms would have no matrix to add to.
    if len(derivative.arguments()) == 2:
        return derivative
    return (
        ufl.inner(fem.Constant(V.mesh, PETSc.ScalarType(0)) * trial, ufl.TestFunction(V)) * ufl.dx
    )


def _lowered(F: ufl.Form) -> ufl.Form:
    """Write products out. UFL may store inner(u, v) as conj(inner(v, u)), which conjugates no u."""
    unswapped = {}
    for each in extract_type(F, classes.Conj):
        if isinstance(inner := each.ufl_operands[0], classes.Inner):
            second, first = inner.ufl_operands
            indices = ufl.indices(len(first.ufl_shape))
            unswapped[each] = first[indices] * ufl.conj(second[indices])
    return apply_algebra_lowering(ufl.replace(F, unswapped))


def _kinks(F: ufl.Form, functions: Collection[fem.Function]) -> list[Any]:
    found = (each for kind in _NOT_HOLOMORPHIC for each in extract_type(_lowered(F), kind))
    return [each for each in found if any(f in functions for f in extract_coefficients(each))]


def _reads_time(bcs: Callable[..., Any]) -> bool:
    """Tell whether ``bcs(V, t)`` may use t. One that never names it is called only once."""
    code = getattr(bcs, "__code__", None)
    if (
        not inspect.isfunction(bcs)
        or code is None
        or code.co_argcount < 2
        or {"locals", "vars", "eval"} & set(code.co_names)
    ):
        return True
    name = code.co_varnames[1]
    named = (
        each.argval if isinstance(each.argval, tuple) else (each.argval,)
        for each in dis.get_instructions(code)
    )
    return any(word == name for each in named for word in each if isinstance(word, str))
