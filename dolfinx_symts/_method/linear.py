"""Linear source problems."""

from collections.abc import Sequence
from dataclasses import dataclass

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import Known
from dolfinx_symts._method.estimate import function_distance, function_size
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import disagreement
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.effort import ANY_DATA
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.ksp import LinearSolver
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import Cells
from dolfinx_symts._tensor.scheme import Scheme


@dataclass(frozen=True)
class LinearEquation:
    """``a(u, v) = L(v)``, however it is discretised."""

    discretisation: Discretisation
    nullspace: str | None

    complaint = staticmethod(disagreement)
    distance = staticmethod(function_distance)
    size = staticmethod(function_size)
    result = TwoScaleFunction

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def demand(self, cells: Cells, degree: int) -> Demand:
        return self.discretisation.demand(cells, degree).with_vectors(30, len(cells))

    def build(self, job: Job) -> GridSystem:
        return self.discretisation.system(job)

    def solve(self, system: GridSystem, job: Job, known: Known) -> Component:
        system.check(job.effort)
        with job.effort.phase("assemble"):
            load = system.load.checked()
        job.effort.census[ANY_DATA] = anywhere(job.comm, load.any() or system.boundary.values.any())
        with job.effort.phase("solve"):
            solver = LinearSolver(system.operator, system.boundary.fixed, job, self.nullspace)
            owned = solver.solve(load, system.boundary.values)
            return Component(system.slab.axes, system.slab.gather(owned))

    def suffices(self, solution: Component, known: Known) -> bool:
        return True

    def fingerprint(self, system: GridSystem, solution: Component) -> Fingerprint:
        return system_fingerprint(system)

    def add_up(self, scheme: Scheme, solutions: Sequence[Component], fine: Job) -> Combination:
        return Combination.of(scheme.weights, solutions)
