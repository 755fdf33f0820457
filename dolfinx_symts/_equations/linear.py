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
from dolfinx_symts._solvers.linear.ksp import LinearSolver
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

    def solve(self, system: GridSystem, job: Job, known: Known) -> GridFunction:
        system.check(job.effort)
        with job.effort.phase("assemble"):
            load = system.load.checked()
        job.effort.census[ANY_DATA] = anywhere(job.comm, load.any() or system.boundary.values.any())
        with job.effort.phase("solve"):
            solver = LinearSolver(system.operator, system.boundary.fixed, job, self.nullspace)
            owned = solver.solve(load, system.boundary.values)
            return GridFunction(system.slab.axes, system.slab.gather(owned))

    def suffices(self, solution: GridFunction, known: Known) -> bool:
        return True

    def fingerprint(self, system: GridSystem, solution: GridFunction) -> Fingerprint:
        return system_fingerprint(system)

    def add_up(self, scheme: Scheme, solutions: Sequence[GridFunction], fine: Job) -> Combination:
        return Combination.of(scheme.weights, solutions)
