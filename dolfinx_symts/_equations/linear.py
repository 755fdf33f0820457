"""Linear source problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from dolfinx_symts._fenics.discretisation import FormDiscretisation
from dolfinx_symts._method.equation import Outcome, WarmStart
from dolfinx_symts._method.fingerprint import Fingerprint, system_fingerprint
from dolfinx_symts._method.norms import L2Norm
from dolfinx_symts._method.prepared import PreparedGrid
from dolfinx_symts._method.resolution import Concern, disagreement
from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._solvers.linear.source import SourceSolver
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.reactions import reactions_of
from dolfinx_symts._solvers.scaling import SizeFloor
from dolfinx_symts._solvers.system import Discretisation, GridSystem, LocalSolution
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells
from dolfinx_symts._tensor.grids.scheme import Scheme

KRYLOV_VECTORS = 30
"""A typical linear solve holds this many vectors."""


@dataclass(frozen=True)
class LinearEquation:
    """``a(u, v) = L(v)``, however it is discretised."""

    discretisation: Discretisation
    nullspace: str | None

    norm = L2Norm()
    result = TwoScaleFunction

    @property
    def has_callbacks(self) -> bool:
        return isinstance(self.discretisation, FormDiscretisation)

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        return self.discretisation.memory(cells, degree).with_vectors(KRYLOV_VECTORS, len(cells))

    def build(self, slab: Slab, monitor: Monitor, scope: Scope) -> GridSystem:
        return self.discretisation.system(slab, monitor, scope)

    def solve(
        self, grid: PreparedGrid[GridSystem], warm: WarmStart[GridFunction]
    ) -> Outcome[GridFunction]:
        system = grid.system
        slab = system.slab
        start = partial(slab.owned_values, warm.start.sample) if warm.start else None
        found, load = self.solve_locally(grid, start, set_up_phase="solve")

        with grid.monitor.phase("solve"):
            solution = GridFunction(slab.axes, slab.gather(found.owned))
            reactions = None
            if not system.is_mesh_free:
                residual = system.operator.apply(found.owned) - load
                reactions = reactions_of(system, residual, found.owned)
        has_data = anywhere(slab.comm, load.any() or system.boundary.values.any())
        return Outcome(
            solution,
            found.floor,
            reactions,
            not has_data,
            found.unbalanced,
            contrast=found.contrast,
        )

    def solve_locally(
        self,
        grid: PreparedGrid[GridSystem],
        start: Callable[[], Array] | None = None,
        *,
        set_up_phase: str = "set up",
    ) -> tuple[LocalSolution, Array]:
        """Return the solution and the load on this rank's nodes. The grid keeps the set-up."""
        system = grid.system
        monitor = grid.monitor

        def set_up() -> SourceSolver:
            system.check(monitor.statistics)
            with monitor.phase(set_up_phase):
                return SourceSolver(system, self.nullspace, grid.options, monitor, grid.scope)

        solver = grid.solver(set_up)
        with monitor.phase("assemble"):
            load = system.load.checked()
        with monitor.phase("solve"):
            return solver.solve(load, system.boundary.values, start), load

    def suffices(self, solution: GridFunction, warm: WarmStart[GridFunction]) -> bool:
        return True

    def fingerprint(self, system: GridSystem, solution: GridFunction) -> Fingerprint:
        return system_fingerprint(system)

    def add_up(
        self, scheme: Scheme, solutions: Sequence[GridFunction], coarse: PreparedGrid
    ) -> Combination:
        return Combination.of(scheme.weights, solutions)

    def concern(
        self, scheme: Scheme, solutions: Sequence[GridFunction], u: Combination, floor: SizeFloor
    ) -> Concern | None:
        return disagreement(scheme, solutions, floor)
