"""The algebraic problem on one grid, whichever way it was discretised."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.operator import Operator
from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True, eq=False)
class Boundary:
    """The Dirichlet conditions on this rank's nodes."""

    fixed: Array
    values: Array
    scale: float = 0.0
    """The size of the data that ``values`` came from, against which their round-off counts."""


@dataclass(frozen=True, eq=False)
class GridSystem:
    """Operators and data on all nodes of a grid, before any Dirichlet condition is applied."""

    slab: Slab
    boundary: Boundary
    operator: Operator
    mass: Any = None
    """The second `Operator` of an eigenproblem."""
    load: Any = None
    """The `Load` of a source problem."""
    is_mesh_free: bool = False

    def check(self, effort: Effort) -> None:
        """Evaluate the operators' data, and refuse NaN and sampled singularities. Collective."""
        with effort.phase("assemble"):
            for each in self.operator, self.mass:
                if each is not None:
                    each.check()


class Discretisation(Protocol):
    """Builds the systems of one linear problem."""

    def system(self, job: Job) -> GridSystem:
        """Return the system on a grid. Collective."""

    def demand(self, cells: Sequence[int], degree: int) -> Demand:
        """Estimate what `system` allocates."""
