"""The setting in which one grid is worked on."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.progress import Progress
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.statistics import Statistics
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.grid import Cells, label
from dolfinx_symts._tensor.grids.space import SpaceKind
from dolfinx_symts._tensor.kernels.expression import Expression


@dataclass(frozen=True, eq=False)
class GridContext:
    """One grid, the ranks that share it, and what its solvers report to."""

    axes: tuple[Axis, ...]
    kind: SpaceKind
    comm: MPI.Comm
    options: SolverOptions
    scope: Scope
    """Owns the PETSc objects of the grid."""
    progress: Progress
    memory_limit: float | None = None
    statistics: Statistics = field(default_factory=Statistics)
    formulas: list[Expression] | None = None
    """If it is a list, building a system adds the coefficients of its terms."""

    @property
    def cells(self) -> Cells:
        """The number of cells along each axis."""
        return tuple(axis.cells for axis in self.axes)

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Time a block, for the report."""
        return self.statistics.phase(name)

    def step(self, text: str) -> None:
        """Tell the user what is going on, and stop here after Ctrl-C. Collective."""
        self.progress.step(self.comm, f"{label(self.cells)} {text}")

    def monitor(self, solver: Any, iteration: int, *state: Any) -> None:
        """Do the same for an iteration of any PETSc solver."""
        self.step(f"{solver.getType()} iteration {iteration}")
