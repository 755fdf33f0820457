"""The options that all problems share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mpi4py import MPI

from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._tensor.checks import element_degree, one_of, positive_number
from dolfinx_symts._tensor.grids.adaptive import AdaptiveGrid
from dolfinx_symts._tensor.grids.grid import Grid, SparseGrid, TwoScaleGrid
from dolfinx_symts._tensor.grids.ladder import (
    Ladder,
    full_ladders,
    sparse_ladders,
    two_scale_ladders,
)
from dolfinx_symts._tensor.grids.scheme import Scheme, full_scheme, sparse_scheme, two_scale_scheme
from dolfinx_symts._tensor.grids.space import SpaceKind, checked_kind

METHODS = ("auto", "symmetrized", "two-scale", "standard")
PREFIX = "symts_"
MAX_NODES = 8_000_000  # a solve of this size takes about a minute and a few gigabytes


@dataclass(frozen=True)
class Settings:
    """The user's choices, checked. `LinearProblem` describes them."""

    grid: Grid
    degree: int
    method: str
    comm: MPI.Comm
    options: SolverOptions
    memory_limit: float | None
    check_symmetry: bool
    progress: bool | None
    shape: Any = ()
    periodic: Any = False
    is_adaptive: bool = False
    """Whether the user gave an `AdaptiveGrid`, so that refining may replace the grid."""
    has_degree: bool = True
    """Whether the user chose the degree."""
    needs_all_ranks: bool = False
    """Whether the callbacks are known to be collective, so that no grids can go side by side."""
    kind: SpaceKind = field(init=False)

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise TypeError(
                "grid must be a TwoScaleGrid or a SparseGrid, or else an AdaptiveGrid, "
                f"not {type(self.grid).__name__}."
            )
        if not isinstance(self.comm, MPI.Comm):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(self.comm).__name__}.")
        one_of(self.method, METHODS, "method")
        if not self.check_symmetry and self.method != "symmetrized":
            raise ValueError(
                'check_symmetry=False vouches for a symmetry, so it needs method="symmetrized".'
            )
        if self.memory_limit is not None:
            positive_number(self.memory_limit, "memory_limit")
        object.__setattr__(self, "kind", checked_kind(self.grid.dim, self.shape, self.periodic))
        object.__setattr__(self, "degree", element_degree(self.degree))

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Settings":
        """Pick the settings from the ``locals()`` of a problem's constructor."""
        options = SolverOptions(arguments["petsc_options"], arguments["petsc_options_prefix"])
        names = {each.name for each in fields(cls)} & arguments.keys()
        given = {name: arguments[name] for name in names}
        if isinstance(grid := given["grid"], AdaptiveGrid):
            given |= {"grid": TwoScaleGrid(2, 4, box=grid.box), "is_adaptive": True}
        if given["degree"] is None:
            given |= {"degree": 1, "has_degree": False}
        return cls(options=options, **given)

    def refuse_adaptive(self, user: str, cure: str) -> None:
        """Raise a ``ValueError`` if the grid is an `AdaptiveGrid`."""
        if self.is_adaptive:
            raise ValueError(f"{user} does not take an AdaptiveGrid. {cure}")

    def scheme(self, grid: Grid) -> Scheme:
        """Return the grids that the method combines."""
        if self.method == "standard":
            return full_scheme(grid.fine)
        if isinstance(grid, SparseGrid):
            return sparse_scheme(grid)
        return two_scale_scheme(grid.coarse, grid.fine)

    def ladders(self, grid: Grid) -> dict[str, Ladder]:
        """Return the neighbours of that scheme, for each cell count that causes an error."""
        if self.method == "standard":
            return full_ladders(grid, self.degree)
        if isinstance(grid, SparseGrid):
            return sparse_ladders(grid, self.degree)
        return two_scale_ladders(grid, self.degree)
