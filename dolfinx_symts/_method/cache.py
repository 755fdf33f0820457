"""The solutions on single grids, kept for error estimates and for refinement."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Generic

from dolfinx_symts._method.equation import Solution
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._tensor.grids.grid import Cells


@dataclass
class SolutionCache(Generic[Solution]):
    """The solution and the findings of each grid that has been solved."""

    solutions: dict[Cells, Solution] = field(default_factory=dict)
    findings: dict[Cells, Findings] = field(default_factory=dict)
    latest_coarse: Solution | None = None

    def missing(self, grids: Iterable[Cells], suffices: Callable[[Solution], bool]) -> list[Cells]:
        """Return those of the grids that have no solution which suffices, each once."""
        known = self.solutions
        return [
            fromkey
            for fromkey in dict.fromkeys(grids)
            if not (fromkey in known and suffices(known[fromkey]))
        ]

    def start_for(self, cells: Cells, coarse: Solution | None) -> Solution | None:
        """Return the closest solution from which an iteration on a grid can start."""
        return self.solutions.get(cells, self.latest_coarse if coarse is None else coarse)
