"""Nonlinear source problems."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_symts._equations.linear import FUNCTIONS, KRYLOV_VECTORS
from dolfinx_symts._fenics.discretisation import NonlinearSystem, residual_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.equation import WarmStart
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import LARGE_PART, relative_distance
from dolfinx_symts._parallel.collective import anywhere, shared_errors
from dolfinx_symts._parallel.errors import BranchError, ConvergenceError, SingularDataError
from dolfinx_symts._results.points import checked_callback
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.linear.newton import solve_nonlinear
from dolfinx_symts._solvers.memory import IS_COMPLEX, MemoryEstimate
from dolfinx_symts._solvers.reactions import reactions_of
from dolfinx_symts._solvers.scaling import component_sizes
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, label

Guess: TypeAlias = Callable[[Array], npt.ArrayLike] | None

_NEWTON_VECTORS = KRYLOV_VECTORS + 10  # the state, the residual and the line search
_UNMOVED = 1e-8  # Newton's method has left its start as it was, up to its tolerance
_SAME_BRANCH = 1e-6  # two runs of it have ended on the same solution
_VANISHED = 1e-9  # what is left of a start from which it has gone to zero


@dataclass(frozen=True)
class NonlinearEquation:
    """``F(u; v) = 0``, by Newton's method."""

    formulation: Formulation
    initial: Guess
    nullspace: str | None
    has_jacobian: bool = False
    """Whether the forms are ``(F, J)``."""

    has_callbacks = True
    combiner = FUNCTIONS

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.formulation.memory(cells, degree, 1).with_vectors(_NEWTON_VECTORS, len(cells))

    def build(self, context: GridContext) -> NonlinearSystem:
        grid = MeshedGrid(self.formulation, context)
        return residual_system(grid, nodal_guess(self.initial, context), self.has_jacobian)

    def solve(
        self, problem: NonlinearSystem, context: GridContext, warm: WarmStart[GridFunction]
    ) -> "_Root":
        slab = problem.system.slab
        newton = partial(_newton, problem, context, self.nullspace)
        guess = GridFunction(context.axes, slab.gather(problem.state.owned))
        if warm.start is None:
            return newton(guess)
        start = GridFunction(context.axes, warm.start.transfer(context.axes))

        def moved(root: _Root) -> float:
            return _distance(start, root, context)

        found = _attempt(newton, start)
        # A trivial branch solves every grid, and may be the only one on a coarse grid.
        is_trivial = found and guess.values.any() and moved(found) < _UNMOVED
        if found and not is_trivial and moved(found) < LARGE_PART / 2:
            return found
        again = _attempt(newton, guess) if found else newton(guess)
        if found and (not again or _distance(found.solution, again, context) < _SAME_BRANCH):
            return found
        assert again is not None
        closest = min([found, again], key=moved) if found and not is_trivial else again
        if closest is again:
            context.statistics.note("started again from the first guess")
        if warm.coarse is not None and moved(closest) > LARGE_PART:
            raise BranchError(
                f"The solutions on the coarse grid and on {label(context.cells)} cells lie on "
                "different branches, also when both start from the first guess. A bifurcation may "
                "be near: use more coarse cells, a higher degree, a better `initial`, or "
                'method="standard".'
            )
        return closest

    def fingerprint(self, problem: NonlinearSystem, solution: GridFunction) -> Fingerprint:
        problem.move_to(problem.system.slab.local(solution.values))
        return system_fingerprint(problem.system, problem.state.owned)


class _Root(NamedTuple):
    solution: GridFunction
    findings: Findings


def _newton(
    problem: NonlinearSystem, context: GridContext, nullspace: str | None, start: GridFunction
) -> _Root:
    system = problem.system
    slab = problem.system.slab
    comm = context.comm
    problem.move_to(slab.local(start.values))
    with context.phase("assemble"):
        system.operator.check()
        residual = system.load.checked()
    with context.phase("solve"):
        owned, findings = solve_nonlinear(
            system, problem.move_to, problem.state.owned, context, nullspace
        )
        # Round-off around the zero solution would look like a solution of its own.
        has_vanished = component_sizes(comm, owned) < _VANISHED * component_sizes(
            comm, slab.local(start.values)
        )
        if has_vanished.any():
            problem.move_to(cleared := owned * ~has_vanished)
            if not anywhere(
                comm, (system.load.vector() * has_vanished)[~system.boundary.fixed].any()
            ):
                owned = cleared
    has_data = any(each.any() for each in (start.values, residual, system.boundary.values))
    problem.move_to(owned)
    reactions = reactions_of(system.load.vector(), system.boundary, slab)
    findings = replace(findings, has_no_data=not anywhere(comm, has_data), reactions=reactions)
    return _Root(GridFunction(context.axes, slab.gather(owned)), findings)


def _attempt(newton: Callable[[GridFunction], _Root], start: GridFunction) -> _Root | None:
    try:
        return newton(start)
    except (ConvergenceError, SingularDataError):
        return None


def _distance(one: GridFunction, other: _Root, context: GridContext) -> float:
    return float(
        context.comm.bcast(relative_distance(one, other.solution, other.findings.negligible))
    )


def checked_guess(initial: Guess, name: str = "initial") -> Guess:
    """Refuse a first guess that is not a function."""
    if initial is not None and not callable(initial):
        raise TypeError(f"{name} must be a function of x, not {type(initial).__name__}.")
    return initial


def nodal_guess(initial: Guess, context: GridContext, name: str = "initial") -> Array | None:
    """Evaluate a first guess at all nodes. Collective."""
    shape = [axis.size for axis in context.axes]
    if initial is None:
        return None
    x = np.array(np.meshgrid(*(axis.nodes for axis in context.axes), indexing="ij"))
    with shared_errors(context.comm):
        values = checked_callback(initial, x.reshape(len(shape), -1), context.kind.shape, name)
        if np.iscomplexobj(values) and not IS_COMPLEX:
            raise TypeError(f"{name} is complex, which needs a complex build of PETSc.")
    return values.reshape(*context.kind.shape, *shape) * 1.0
