"""What building and solving the problem on one grid has shown about the problem itself."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True)
class Findings:
    """The same on every rank. Warnings and error estimates are made from these."""

    marked: Mapping[str, bool] = field(default_factory=dict)
    """For each marker and each Dirichlet condition, whether it applies anywhere on the grid."""
    has_jumps: bool = False
    """Whether the data may be discontinuous."""
    concerns: tuple[str, ...] = ()
    """What is likely to be wrong with the forms."""
    concerns_if_stretched: tuple[str, ...] = ()
    """The same, for a scheme whose cells are far longer along some axes than along others."""
    has_no_data: bool = False
    """Whether the load and the boundary values all vanish."""
    unbalanced: float = 0.0
    """The part of the load that lay in the null space."""
    negligible: Any = 0.0
    """For each component of the solution, the size below which it may be the others' error."""
    may_alias: bool = True
    """Whether the data may have a ripple that nested grids all miss."""
    cell_means: Mapping[Hashable, Array] = field(default_factory=dict)
    """Those of each Function and each tag in the forms."""
    reactions: Array | None = None
    """What `reactions_of` gives for the solution of a stationary source problem."""
