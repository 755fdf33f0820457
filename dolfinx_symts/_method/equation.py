"""What the driver needs from a kind of problem: to solve on one grid, and to add up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

from mpi4py import MPI

from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._method.resolution import Concern
from dolfinx_symts._results.report import Report
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.memory import MemoryEstimate
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.grids.grid import Cells, Grid
from dolfinx_symts._tensor.grids.scheme import Scheme
from dolfinx_symts._tensor.ordering import Permutation


class HasFindings(Protocol):
    """The discrete problem on one grid."""

    @property
    def findings(self) -> Findings:
        """What building it has shown."""


class Mirrorable(Protocol):
    """The solution on one grid, whole on every rank."""

    @property
    def values(self) -> Array:
        """Nodal values that are symmetric if the solution is."""

    def permuted(self, sigma: Permutation, moves_components: bool = False) -> Self:
        """Apply the paper's R_σ."""


System = TypeVar("System", bound=HasFindings)
Solution = TypeVar("Solution", bound=Mirrorable)
Combined = TypeVar("Combined")


@dataclass(frozen=True)
class WarmStart(Generic[Solution]):
    """The earlier solutions that the solve on a grid can use."""

    start: Solution | None = None
    """A solution on any grid, to start an iteration from."""
    coarse: Solution | None = None
    """The solution on the scheme's first grid, unless that is the one being solved."""
    is_alone: bool = False
    """Whether the scheme has no other grid."""


@dataclass(frozen=True)
class Combiner(Generic[Solution, Combined]):
    """Adds up the solutions on the grids of a scheme, and judges their sum."""

    add_up: "Callable[[Scheme, Sequence[Solution], GridContext], Combined | Retry]"
    """Collective. It is given the context of the fine grid."""
    concern: Callable[[Scheme, Sequence[Solution], Combined, Any], Concern | None]
    """Tells whether the solutions disagree, given the `Findings.negligible` of each component."""
    distance: Callable[[Combined, Combined, bool], Array]
    """For each component or eigenvalue, in the norm of the estimate; roughly, if that is asked."""
    size: Callable[[Combined], Array]
    """What such a distance is large or small against."""
    total: Callable[[Array], Any]
    """Turns errors like those into what the user is told, and what ``tol`` refers to."""
    result: Callable[[Combined, Grid, Report, MPI.Comm], Any]
    """Wraps the sum for the user."""
    functions: Callable[[Combined], Sequence[Combination]]
    """The functions in a sum, which show where vertices are needed."""
    magnitude: Callable[[Combined], Array] | None = None
    """What ``rtol`` refers to, if that is not the `size`."""
    has_failed: Callable[[Combined], bool] = lambda combined: False
    """Tells whether a sum is incomplete, so that `result` will raise an error."""
    suffices: Callable[[Solution, WarmStart[Solution]], bool] = lambda solution, warm: True
    """Tells whether a grid's earlier solution has all that `add_up` will need."""


class Equation(Protocol[System, Solution, Combined]):
    """Builds and solves the system of one grid. Whatever takes a context is collective."""

    @property
    def has_callbacks(self) -> bool:
        """Whether building a system runs user code, which might call collective functions."""

    @property
    def combiner(self) -> Combiner[Solution, Combined]:
        """What adds up its solutions."""

    def memory(self, cells: Cells, degree: int) -> MemoryEstimate:
        """Estimate what the solve on one grid allocates, for each component."""

    def build(self, context: GridContext) -> System:
        """Return the system on a grid. It evaluates as little as it can."""

    def solve(
        self, system: System, context: GridContext, warm: WarmStart[Solution], /
    ) -> tuple[Solution, Findings]:
        """Return the solution, and the system's findings with those of the solve added."""

    def fingerprint(self, system: System, solution: Solution, /) -> Fingerprint:
        """Return what identifies a system, at a solution if it is nonlinear."""


@dataclass(frozen=True)
class Retry:
    """Asks the driver to go through the grids again, with an equation that tries harder."""

    equation: Equation[Any, Any, Any]
