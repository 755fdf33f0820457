"""Linear source problems."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import function_error
from dolfinx_symts._method.symmetry import Symmetry, linear_symmetry
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.ksp import LinearSolver
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid


@dataclass(frozen=True)
class LinearEquation:
    """``a(u, v) = L(v)``, however it is discretised."""

    discretisation: Discretisation

    extrapolate = staticmethod(function_error)
    result = TwoScaleFunction

    def demand(self, cells: Cells, degree: int) -> Demand:
        return self.discretisation.demand(cells, degree).with_vectors(30, len(cells))

    def build(self, job: Job, start: Component | None) -> GridSystem:
        return self.discretisation.system(job)

    def solve(self, system: GridSystem, job: Job, known: Known) -> Component:
        system.check(job.effort)
        with job.effort.phase("solve"):
            solver = LinearSolver(system.operator, system.boundary.fixed, job)
            owned = solver.solve(system.load.first, system.boundary.values)
            return Component(system.slab.axes, system.slab.gather(owned))

    def suffices(self, solution: Component, known: Known) -> bool:
        return True

    def symmetry(self, grid: TwoScaleGrid, coarse: Component, job: Job) -> Symmetry:
        return linear_symmetry(self.discretisation, grid, job)

    def add_up(
        self, weights: Sequence[int], solutions: Sequence[Component], fine: Job
    ) -> Combination:
        return Combination.of(weights, solutions)
