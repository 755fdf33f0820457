"""Refining the grid until the estimated error is below a tolerance."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.estimate import MARGIN, assess
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._results.report import Refinement
from dolfinx_symts._tensor.grids.grid import Grid
from dolfinx_symts._tensor.grids.ladder import doubled

_MOST_UNRESOLVED = 3  # doublings of a coarse grid that is too coarse to be combined at all
_NEAR_ROUND_OFF = 100  # errors within this factor of round-off do not fall any further


class Refined(NamedTuple):
    """The finest combination that was computed, and the steps that led to it."""

    grid: Grid
    combined: Any
    history: Sequence[Refinement] = ()
    shortfall: str | None = None
    """Why the tolerance is out of reach, if it is."""


def refine(driver: Driver, tol: float, max_nodes: int) -> Refined:
    """Double whichever count limits the accuracy, until the tolerance is met. Collective.

    An estimate solves with each count doubled, so it has already done the next step's solves.
    """
    grid, combined = _first_resolved(driver, driver.settings.grid, max_nodes=math.inf)
    history: list[Refinement] = []
    expected: list[Refinement] = []  # the estimate for a grid that has had none of its own
    while True:
        assessment, shortfall = assess(driver, grid, combined, max_nodes), None
        if obstacles := [each.obstacle for each in assessment.shares.values() if each.obstacle]:
            shortfall = obstacles[0]
            break
        error, name = float(np.max(assessment.total(assessment.error))), assessment.limited_by
        history.append(Refinement(grid.coarse, grid.fine, error, name))
        share, expected = assessment.shares[name], []
        if share.finer is not None:
            (grid, combined), left = (
                share.finer,
                float(np.max(assessment.total(assessment.error - share.gain))),
            )
            expected = [Refinement(grid.coarse, grid.fine, left, name)]
        if not assessment.concerns and MARGIN * error <= tol:
            break
        floor = assessment.floor
        if MARGIN * np.max(assessment.total(floor)) > tol and np.all(
            assessment.error < _NEAR_ROUND_OFF * floor
        ):
            shortfall = "That is below what the solvers can deliver in double precision."
            break
        if share.finer is None:
            try:
                grid, combined = _first_resolved(driver, doubled(grid, name), max_nodes)
            except (MemoryError, UnresolvedError) as failure:
                shortfall = str(failure)
                break
    driver.symmetry.require_as_promised()
    return Refined(grid, combined, history + expected, shortfall)


def _first_resolved(driver: Driver, grid: Grid, max_nodes: float) -> tuple[Grid, Any]:
    """Combine on this grid, or on the first with more coarse cells on which that is possible."""
    for remaining in reversed(range(1 + _MOST_UNRESOLVED)):
        driver.require_room(scheme := driver.settings.scheme(grid), max_nodes)
        try:
            combined = driver.combine(scheme)
            break
        except UnresolvedError:
            if not remaining:
                raise
            grid = doubled(grid, "coarse")
    return grid, combined
