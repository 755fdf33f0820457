"""Linear source problems."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import WarmStart
from dolfinx_symts._method.estimate import function_distance, function_size
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import disagreement
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.ksp import LinearSolver
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.statistics import ANY_DATA
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells
from dolfinx_symts._tensor.grids.scheme import Scheme


@dataclass(frozen=True)
class LinearEquation:
    """``a(u, v) = L(v)``, however it is discretised."""

    discretisation: Discretisation
    nullspace: str | None

    concern = staticmethod(disagreement)
    distance = staticmethod(function_distance)
    size = staticmethod(function_size)
    result = TwoScaleFunction

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.discretisation.memory(cells, degree).with_vectors(30, len(cells))

    def build(self, context: GridContext) -> GridSystem:
        return self.discretisation.system(context)

    def solve(self, system: GridSystem, context: GridContext, warm: WarmStart) -> GridFunction:
        system.check(context.statistics)
        with context.phase("assemble"):
            load = system.load.checked()
        context.statistics.census[ANY_DATA] = anywhere(
            context.comm, load.any() or system.boundary.values.any()
        )
        with context.phase("solve"):
            solver = LinearSolver(system.operator, system.boundary.fixed, context, self.nullspace)
            owned = solver.solve(load, system.boundary.values)
            return GridFunction(system.slab.axes, system.slab.gather(owned))

    def suffices(self, solution: GridFunction, warm: WarmStart) -> bool:
        return True

    def fingerprint(self, system: GridSystem, solution: GridFunction) -> Fingerprint:
        return system_fingerprint(system)

    def add_up(
        self, scheme: Scheme, solutions: Sequence[GridFunction], fine: GridContext
    ) -> Combination:
        return Combination.of(scheme.weights, solutions)
