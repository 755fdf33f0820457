"""The algebraic problem on one grid, whichever way it was discretised."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._solvers.operator import Operator
from dolfinx_symts._solvers.statistics import Statistics
from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True, eq=False)
class Boundary:
    """The Dirichlet conditions on this rank's nodes."""

    fixed: Array
    values: Array
    scale: Any = 0.0
    """For each component, the size of the data that ``values`` came from, and so of their noise."""
    held: Array | None = None
    """Whether each ``[axis, side, component]`` has a condition, if the faces were named."""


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
    findings: Findings = field(default_factory=Findings)
    is_mesh_free: bool = False

    def check(self, statistics: Statistics) -> None:
        """Evaluate the operators' data, and refuse NaN and sampled singularities. Collective."""
        with statistics.phase("assemble"):
            for each in self.operator, self.mass:
                if each is not None:
                    each.check()


class Discretisation(Protocol):
    """Builds the systems of one linear problem."""

    def system(self, context: GridContext) -> GridSystem:
        """Return the system on a grid. Collective."""

    def memory(self, cells: Sequence[int], degree: int) -> MemoryEstimate:
        """Estimate what `system` allocates."""
