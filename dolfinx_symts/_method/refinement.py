"""Refining the grid until the estimated error is below a tolerance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_symts._method.driver import solve_and_combine
from dolfinx_symts._method.estimate import Assessment, assess
from dolfinx_symts._method.run import Run
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._results.report import Refinement
from dolfinx_symts._tensor.grids.grid import Grid
from dolfinx_symts._tensor.grids.ladder import doubled

_MARGIN = 2.0
"""The true error may be this many times a reliable estimate."""
_MOST_UNRESOLVED = 3
"""How often in a row the coarse count is doubled because nothing could be combined."""


@dataclass(frozen=True)
class Shortfall:
    """Why a tolerance is out of reach."""

    reason: str


def refine(run: Run, tol: float, max_nodes: int) -> tuple[Any, Shortfall | None]:
    """Return the finest combination that was computed, and move the run to its grid. Collective.

    The count that limits the accuracy is doubled, so each estimate has done the next solve.
    """
    combined, expected = _first_resolved(run, run.grid, max_nodes=math.inf), None
    while True:
        grid, assessment = run.grid, assess(run, combined, max_nodes)
        if obstacles := [each.obstacle for each in assessment.shares.values() if each.obstacle]:
            shortfall: Shortfall | None = Shortfall(str(obstacles[0]))
            break
        error, name = float(np.max(assessment.error)), assessment.limited_by
        run.history.append(Refinement(grid.coarse, grid.fine, error, name))
        share, expected = assessment.shares[name], None
        if share.finer is not None:
            run.grid, combined = share.finer
            expected = Refinement(
                run.grid.coarse, run.grid.fine, float(np.max(assessment.error - share.gain)), name
            )
        if not assessment.concerns and _MARGIN * error <= tol:
            shortfall = None
            break
        if _is_hopeless(assessment, tol):
            shortfall = Shortfall("That is below what the solvers can deliver in double precision.")
            break
        if share.finer is None:
            try:
                combined = _first_resolved(run, doubled(grid, name), max_nodes)
            except (MemoryError, UnresolvedError) as failure:
                run.grid, shortfall = grid, Shortfall(str(failure))
                break
    run.classes(is_helper=False)
    run.history += filter(None, [expected])
    return combined, shortfall


def _is_hopeless(assessment: Assessment, tol: float) -> bool:
    floor = assessment.floor
    return bool(np.max(floor) * _MARGIN > tol and np.all(assessment.error < 100 * floor))


def _first_resolved(run: Run, grid: Grid, max_nodes: float) -> Any:
    """Combine on this grid, or on the first with more coarse cells where the components fit."""
    for remaining in reversed(range(1 + _MOST_UNRESOLVED)):
        run.grid, scheme = grid, run.settings.scheme(grid)
        run.require_room(scheme, max_nodes)
        try:
            return solve_and_combine(run, scheme)
        except UnresolvedError:
            if not remaining:
                raise
            grid = doubled(grid, "coarse")
