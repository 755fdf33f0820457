"""Linear source problems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import Combiner, WarmStart
from dolfinx_symts._method.estimate import function_distance, function_size, joint_norm
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.resolution import disagreement
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.linear.source import SourceSolver
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.reactions import reactions_of
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells
from dolfinx_symts._tensor.grids.scheme import Scheme

KRYLOV_VECTORS = 30  # the memory of a typical linear solve


def _add_up(scheme: Scheme, solutions: Sequence[GridFunction], fine: GridContext) -> Combination:
    return Combination.of(scheme.weights, solutions)


FUNCTIONS = Combiner(
    _add_up,
    disagreement,
    function_distance,
    function_size,
    joint_norm,
    TwoScaleFunction,
    functions=lambda u: [u],
)
"""Adds up the solutions of a source problem."""


@dataclass(frozen=True)
class LinearEquation:
    """``a(u, v) = L(v)``, however it is discretised."""

    discretisation: Discretisation
    nullspace: str | None

    combiner = FUNCTIONS

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.discretisation.memory(cells, degree).with_vectors(KRYLOV_VECTORS, len(cells))

    def build(self, context: GridContext) -> GridSystem:
        return self.discretisation.system(context)

    def solve(
        self, system: GridSystem, context: GridContext, warm: WarmStart[GridFunction]
    ) -> tuple[GridFunction, Findings]:
        system.check(context.statistics)
        with context.phase("assemble"):
            load = system.load.checked()
        has_data = anywhere(context.comm, load.any() or system.boundary.values.any())
        with context.phase("solve"):
            start = partial(system.slab.owned_values, warm.start.sample) if warm.start else None
            solver = SourceSolver(system, context, self.nullspace)
            owned, findings = solver.solve(load, system.boundary.values, start)
            solution = GridFunction(system.slab.axes, system.slab.gather(owned))
            if not system.is_mesh_free:
                residual = system.operator.apply(owned) - load
                findings = replace(
                    findings, reactions=reactions_of(residual, system.boundary, system.slab)
                )
        return solution, replace(findings, has_no_data=not has_data)

    def fingerprint(self, system: GridSystem, solution: GridFunction) -> Fingerprint:
        return system_fingerprint(system)
