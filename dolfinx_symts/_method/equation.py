"""What the driver needs from a kind of problem."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mpi4py import MPI

from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._method.resolution import Concern
from dolfinx_symts._results.report import Report
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._tensor.grids.grid import Cells, Grid
from dolfinx_symts._tensor.grids.scheme import Scheme


@dataclass(frozen=True)
class WarmStart:
    """What has been found out by the time that a grid is solved."""

    start: Any = None
    """A solution on any grid, to start an iteration from."""
    coarse: Any = None
    """The solution on the scheme's first grid, unless that is the one being solved."""
    is_alone: bool = False
    """Whether the scheme has no other grid."""


class Equation(Protocol):
    """Solves on one grid, and adds solutions up. Whatever takes a `GridContext` is collective.

    A *solution* belongs to one grid and has a method ``permuted(sigma)``. Their sum is a
    *combination*. A *system* is the discrete problem, of whichever type suits the equation.
    """

    @property
    def has_callbacks(self) -> bool:
        """Whether building a system runs user code that might call collective functions."""

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        """Estimate what the solve on one grid allocates."""

    def build(self, context: GridContext) -> Any:
        """Return the system on a grid. It evaluates as little as it can."""

    def solve(self, system: Any, context: GridContext, warm: WarmStart, /) -> Any:
        """Return the solution of a system."""

    def suffices(self, solution: Any, warm: WarmStart) -> bool:
        """Tell whether an earlier solution can stand in for what `solve` would return."""

    def fingerprint(self, system: Any, solution: Any, /) -> Fingerprint:
        """Return what identifies a system, at a solution if it is nonlinear."""

    def add_up(self, scheme: Scheme, solutions: Sequence[Any], fine: GridContext) -> Any:
        """Return the combination, or a `Retry` if these solutions do not fit together."""

    def concern(self, scheme: Scheme, solutions: Sequence[Any], combined: Any, /) -> Concern | None:
        """Return what shows that the coarse and the finer solutions disagree, if anything does."""

    def distance(self, one: Any, other: Any) -> Any:
        """Return the distance between two combinations, in the norm of the error estimate."""

    def size(self, combined: Any, /) -> Any:
        """Return the size against which such a distance is large or small."""

    def result(self, combined: Any, grid: Grid, report: Report, comm: MPI.Comm) -> Any:
        """Wrap a combination for the user."""


@dataclass(frozen=True)
class Retry:
    """Asks the driver to go through the grids again, with an equation that tries harder."""

    equation: Equation
