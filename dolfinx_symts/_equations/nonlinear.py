"""Nonlinear source problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_symts._fenics.discretisation import NonlinearSystem, residual_system
from dolfinx_symts._fenics.formulation import Formulation, MeshedGrid
from dolfinx_symts._method.equation import WarmStart
from dolfinx_symts._method.estimate import function_distance, function_size
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import LARGE_PART, disagreement, relative_distance
from dolfinx_symts._parallel.collective import anywhere, largest, shared_errors
from dolfinx_symts._parallel.errors import BranchError, ConvergenceError, SingularDataError
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.points import checked_callback
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.snes import solve_nonlinear
from dolfinx_symts._solvers.memory import IS_COMPLEX, MemoryEstimate
from dolfinx_symts._solvers.statistics import ANY_DATA
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, label
from dolfinx_symts._tensor.grids.scheme import Scheme

Guess: TypeAlias = Callable[[Array], npt.ArrayLike] | None


@dataclass(frozen=True)
class NonlinearEquation:
    """``F(u; v) = 0``, by Newton's method."""

    formulation: Formulation
    initial: Guess
    nullspace: str | None

    has_callbacks = True
    concern = staticmethod(disagreement)
    distance = staticmethod(function_distance)
    size = staticmethod(function_size)
    result = TwoScaleFunction

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.formulation.memory(cells, degree, 1).with_vectors(40, len(cells))

    def build(self, context: GridContext) -> NonlinearSystem:
        return residual_system(
            MeshedGrid(self.formulation, context), nodal_guess(self.initial, context)
        )

    def solve(
        self, problem: NonlinearSystem, context: GridContext, warm: WarmStart
    ) -> GridFunction:
        slab, newton = problem.system.slab, partial(_newton, problem, context, self.nullspace)
        guess = GridFunction(context.axes, slab.gather(problem.state.owned))
        if warm.start is None:
            return newton(guess)
        start = GridFunction(context.axes, warm.start.transfer(context.axes))
        found = _attempt(newton, start)
        # A trivial branch solves every grid, and may be the only one on a coarse grid.
        is_trivial = (
            guess.values.any() and found is not None and _distance(start, found, context) < 1e-8
        )
        if (
            found is not None
            and not is_trivial
            and _distance(start, found, context) < LARGE_PART / 2
        ):
            return found
        again = newton(guess) if found is None else _attempt(newton, guess)
        if found is not None and (again is None or _distance(found, again, context) < 1e-6):
            return found
        assert again is not None
        candidates = [again] if found is None or is_trivial else [found, again]
        closest = min(candidates, key=lambda each: _distance(start, each, context))
        if closest is again:
            context.statistics.note("started again from the first guess")
        if warm.coarse is not None and _distance(start, closest, context) > LARGE_PART:
            raise BranchError(
                f"The solutions on the coarse grid and on {label(context.cells)} cells lie on "
                "different branches, also when both start from the first guess. A bifurcation may "
                "be near: use more coarse cells, a higher degree, a better `initial`, or "
                'method="standard".'
            )
        return closest

    def suffices(self, solution: GridFunction, warm: WarmStart) -> bool:
        return True

    def fingerprint(self, problem: NonlinearSystem, solution: GridFunction) -> Fingerprint:
        problem.move_to(problem.system.slab.local(solution.values))
        return system_fingerprint(problem.system, problem.state.owned)

    def add_up(
        self, scheme: Scheme, solutions: Sequence[GridFunction], fine: GridContext
    ) -> Combination:
        return Combination.of(scheme.weights, solutions)


def _newton(
    problem: NonlinearSystem, context: GridContext, nullspace: str | None, start: GridFunction
) -> GridFunction:
    system, slab = problem.system, problem.system.slab
    problem.move_to(slab.local(start.values))
    with context.phase("assemble"):
        system.operator.check()
        residual = system.load.checked()
    with context.phase("solve"):
        owned = solve_nonlinear(system, problem.move_to, problem.state.owned, context, nullspace)
        # Round-off around the zero solution would look like a solution of its own.
        if largest(context.comm, owned) < 1e-9 * np.abs(start.values).max():
            problem.move_to(0 * owned)
            owned = owned * anywhere(
                context.comm, system.load.vector()[~system.boundary.fixed].any()
            )
    has_data = any(each.any() for each in (start.values, residual, system.boundary.values))
    context.statistics.census[ANY_DATA] = anywhere(context.comm, has_data)
    return GridFunction(context.axes, slab.gather(owned))


def _attempt(
    newton: Callable[[GridFunction], GridFunction], start: GridFunction
) -> GridFunction | None:
    try:
        return newton(start)
    except (ConvergenceError, SingularDataError):
        return None


def _distance(one: GridFunction, other: GridFunction, context: GridContext) -> float:
    return float(context.comm.bcast(relative_distance(one, other)))


def checked_guess(initial: Guess) -> Guess:
    """Refuse a first guess that is not a function."""
    if initial is not None and not callable(initial):
        raise TypeError(f"initial must be a function of x, not {type(initial).__name__}.")
    return initial


def nodal_guess(initial: Guess, context: GridContext) -> Array | None:
    """Evaluate a first guess at all nodes. Collective."""
    shape = [axis.size for axis in context.axes]
    if initial is None:
        return None
    x = np.array(np.meshgrid(*(axis.nodes for axis in context.axes), indexing="ij"))
    with shared_errors(context.comm):
        values = checked_callback(initial, x.reshape(len(shape), -1), context.kind.shape, "initial")
        if np.iscomplexobj(values) and not IS_COMPLEX:
            raise TypeError("initial is complex, which needs a complex build of PETSc.")
    return values.reshape(*context.kind.shape, *shape) * 1.0
