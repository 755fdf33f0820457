"""A linear source problem on one grid: its boundary values, its null space and its solve."""

from collections.abc import Callable

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.linear.earlier import EarlierSolutions
from dolfinx_symts._solvers.linear.ksp import LinearSolver
from dolfinx_symts._solvers.linear.nullspace import floating_refusal, null_space
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import component_sizes
from dolfinx_symts._solvers.system import GridSystem, LocalSolution
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array

_LOOP, _STEPS = 3, 100  # an operator that is used this often is taken to serve that many steps


class SourceSolver:
    """Solves with one operator and one set of fixed nodes, for any data. All is collective."""

    def __init__(
        self,
        system: GridSystem,
        nullspace: str | None,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
    ) -> None:
        self._system, self._monitor, fixed = system, monitor, system.boundary.fixed
        self._unknowns = unknowns = Unknowns(system.slab, fixed)
        self._nullspace = null_space(nullspace, system.slab, fixed)
        self._solves, self._is_precise = 0, False
        self._earlier: EarlierSolutions | None = None
        if unknowns.count == 0:
            return
        if self._nullspace:
            self._nullspace.require_of(system.operator, unknowns.free)
        if refusal := floating_refusal(system.operator, fixed, self._nullspace):
            raise refusal
        self._solver = LinearSolver(unknowns, options, monitor, scope, self._nullspace)
        self._solver.use(system.operator)

    def solve(
        self, load: Array, values: Array, start: Callable[[], Array] | None = None
    ) -> LocalSolution:
        """Return the solution on this rank's nodes, for the load and the fixed values on them."""
        system, comm, statistics = self._system, self._monitor.comm, self._monitor.statistics
        statistics.unknowns, self._solves = self._unknowns.count, self._solves + 1
        if self._unknowns.count == 0:
            return LocalSolution(values)
        solver, nullspace, given = self._solver, self._nullspace, component_sizes(comm, values)
        if self._solves == _LOOP:
            solver.expect(_STEPS)
        if given.any():
            load = load - system.operator.apply(values)
        solver.iterations = 0
        if self._solves >= _LOOP and solver.gains_from_start:
            inside = self._from_earlier_solutions(load, given)
        else:
            first = start() if start and solver.gains_from_start else None
            inside = solver.solve(load, first, least=given)
        statistics.iterations += solver.iterations
        solution = inside + values
        sizes = component_sizes(comm, solution)
        if not self._is_precise:
            solver.require_precision(sizes)
            self._is_precise = bool(sizes.all())
        floor = solver.magnitudes.floor(sizes)
        if nullspace is None:
            return LocalSolution(solution, floor)
        unbalanced = nullspace.share_of(load, solver.penalties @ nullspace.parts(inside))
        return LocalSolution(nullspace.without(solution), floor, unbalanced)

    def _from_earlier_solutions(self, load: Array, least: Array) -> Array:
        solver = self._solver
        rows = solver.magnitudes.own * self._unknowns.free
        weights = np.divide(1, rows, np.zeros_like(rows), where=rows > 0)
        earlier = self._earlier = self._earlier or EarlierSolutions(self._monitor.comm, load)
        solution = solver.solve(load, earlier.guess(weights * load), least=least)
        if solver.iterations:  # the product, unlike the load, is free of the solver's error
            earlier.add(weights * solver.apply(solution), solution)
        return solution
