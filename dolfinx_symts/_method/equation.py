"""What the driver needs from a kind of problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_symts._method.estimate import Halved
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._results.report import Report
from dolfinx_symts._solvers.demand import Demand
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid


@dataclass(frozen=True)
class Known:
    """What has been found out by the time that a grid is solved."""

    start: Any = None
    """A solution on any grid, to start an iteration from."""
    coarse: Any = None
    """The solution on the scheme's coarsest grid, unless that is the one being solved."""
    is_alone: bool = False
    """Whether the scheme has no other grid."""


class Equation(Protocol):
    """Solves on one grid, and adds solutions up. Whatever takes a `Job` is collective.

    A *solution* belongs to one grid and has a method ``permuted(sigma)``. Their sum is a
    *combination*. A *system* is the discrete problem, of whichever type suits the equation.
    """

    def demand(self, cells: Cells, degree: int) -> Demand:
        """Estimate what the solve on one grid allocates."""

    def build(self, job: Job, start: Any) -> Any:
        """Return the system on a grid. A nonlinear one is set to the solution ``start``."""

    def solve(self, system: Any, job: Job, known: Known, /) -> Any:
        """Return the solution of a system."""

    def suffices(self, solution: Any, known: Known) -> bool:
        """Tell whether an earlier solution can stand in for what `solve` would return."""

    def symmetry(self, grid: TwoScaleGrid, coarse: Any, job: Job) -> Symmetry:
        """Find the swaps that leave the problem alone, given its coarse solution."""

    def add_up(self, weights: Sequence[int], solutions: Sequence[Any], fine: Job) -> Any:
        """Return the combination, or a `Retry` if these solutions do not fit together."""

    def extrapolate(self, combined: Any, halves: Sequence[Halved], degree: int) -> Any:
        """Estimate the error from the change when the fine or the coarse count is halved."""

    def result(self, combined: Any, grid: TwoScaleGrid, report: Report, comm: MPI.Comm) -> Any:
        """Wrap a combination for the user."""


@dataclass(frozen=True)
class Retry:
    """Asks the driver to go through the grids again, with an equation that tries harder."""

    equation: Equation
