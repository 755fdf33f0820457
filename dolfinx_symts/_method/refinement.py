"""Refining the grid until the estimated error is below a tolerance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.estimate import ROUND_OFF, Assessment, OtherShares, assess
from dolfinx_symts._method.first_grid import first_settings
from dolfinx_symts._method.goal import Goal, size_of
from dolfinx_symts._method.placement import halved_where_needed, indicators
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._results.report import Refinement
from dolfinx_symts._tensor.grids.adaptive import coarse_fractions, with_vertices
from dolfinx_symts._tensor.grids.grid import Grid
from dolfinx_symts._tensor.grids.ladder import doubled
from dolfinx_symts._tensor.grids.scheme import full_scheme

_MOST_UNRESOLVED = 3  # doublings of a coarse grid that is too coarse to be combined at all
_NEAR_ROUND_OFF = 100  # errors within this factor of round-off do not fall any further
_FIRST_RATIO = 0.05  # of a combination's error to its distance from the coarse solution, if smooth
_UNEXPLAINED = 10  # a larger ratio means that the combination has missed something altogether
_LIMITS = (MemoryError, UnresolvedError, ArithmeticError)  # which keep a grid from being refined


@dataclass(frozen=True)
class Solved:
    """A combination, its grid, and the driver that holds its parts."""

    driver: Driver
    grid: Grid
    combined: Any

    @cached_property
    def size(self) -> Any:
        """The `size_of` the combination. Collective."""
        return size_of(self.driver, self.combined)

    @cached_property
    def change(self) -> Any:
        """Its distance from the coarse solution. Collective."""
        driver = self.driver
        coarse = driver.combine(full_scheme(self.grid.coarse), is_helper=True)
        distance = driver.equation.norm.distance(self.combined, coarse, False)
        return driver.settings.comm.bcast(distance)

    @property
    def has_failed(self) -> bool:
        """Whether it is incomplete, so that refining it makes no sense."""
        return not self.driver.equation.norm.is_defined(self.combined)

    def assessed(self, goal: Goal | None, other_shares: OtherShares | None) -> Assessment:
        """Estimate its error. Collective."""
        return assess(self.driver, self.grid, self.combined, goal, other_shares)

    def excess(self, goal: Goal, error: Any) -> float:
        """Return how many times an error of this combination is too large."""
        return goal.excess(error, self.driver, self.combined, self.size)

    def step(self, error: Any, limited_by: str) -> Refinement:
        """Describe this combination for the report."""
        total = float(np.max(self.driver.equation.norm.total(error)))
        return Refinement(self.grid.coarse, self.grid.fine, total, limited_by)


class Refined(NamedTuple):
    """The finest combination that was computed, and the steps that led to it."""

    best: Solved
    history: Sequence[Refinement] = ()
    shortfall: str | None = None
    """Why the tolerance is out of reach, if it is."""


def refine(driver: Driver, goal: Goal, other_shares: OtherShares | None = None) -> Refined:
    """Refine whatever limits the accuracy, until the goal is met. Collective.

    An estimate solves with each count doubled, so it has already done the solves of a step that
    doubles. On an `AdaptiveGrid` most steps halve some cells only, and need no estimate.
    """
    if is_adaptive := driver.settings.is_adaptive:
        driver = driver.with_changes(first_settings(driver, goal))
    now, ratio = _first_resolved(driver, driver.settings.grid, math.inf), _FIRST_RATIO
    history: list[Refinement] = []
    best, expected, had_concerns = now, list[Refinement](), False
    while not now.has_failed:
        if is_adaptive:
            now = _adapted(now, goal, ratio, history)
            if now.has_failed:
                break
        assessment = now.assessed(goal, other_shares)
        if obstacles := [each.obstacle for each in assessment.shares.values() if each.obstacle]:
            return Refined(now, history + (expected if now is best else []), obstacles[0])
        name = _limited_by(now, assessment, goal)
        history.append(now.step(assessment.error, name))
        share, best, expected = assessment.shares[name], now, []
        if share.finer is not None:
            best = Solved(now.driver, *share.finer)
            expected = [best.step(assessment.error - share.gain, name)]
        if not assessment.concerns and now.excess(goal, assessment.error) <= 1:
            best.driver.symmetry.require_as_promised()
            return Refined(best, history + expected)
        is_noise = np.all(assessment.error < _NEAR_ROUND_OFF * assessment.floor)
        if is_noise and now.excess(goal, assessment.floor) > 1:
            shortfall = "That is below what the solvers can deliver in double precision."
            return Refined(best, history + expected, shortfall)
        has_concerns = bool(assessment.concerns)
        is_lost, had_concerns = had_concerns and has_concerns, has_concerns
        if is_adaptive and name != "time":
            seen = now.excess(goal, assessment.error) / (now.excess(goal, now.change) or 1.0)
            is_lost = is_lost or (had_concerns and seen > _UNEXPLAINED)
            ratio = ratio if is_lost else seen
        try:
            now = _following(now, best, assessment, name, goal, is_lost)
        except _LIMITS as failure:
            return Refined(best, history + expected, str(failure))
    return Refined(now, history)


def _limited_by(now: Solved, assessment: Assessment, goal: Goal) -> str:
    if assessment.concerns:
        return assessment.limited_by
    return max(assessment.shares, key=lambda name: now.excess(goal, assessment.shares[name].error))


def _following(
    now: Solved, best: Solved, assessment: Assessment, name: str, goal: Goal, is_lost: bool
) -> Solved:
    """Return the combination to try next. ``best`` has the count of that name doubled, if known.

    ``is_lost`` tells that the solutions do not show where the error comes from.
    """
    driver, share = now.driver, assessment.shares[name]
    if name == "time":
        if share.finer_equation is None:
            raise ArithmeticError(share.concern or "The time steps are fixed, and too long for it.")
        driver = driver.with_changes(equation=share.finer_equation)
        return _first_resolved(driver, now.grid, goal.max_nodes)
    if driver.settings.is_adaptive:
        if is_lost:
            return _moved(now, _all_halved(now.grid), goal)
        is_close = now.excess(goal, assessment.error - share.gain) <= 1
        if name == "coarse" or assessment.concerns or not is_close:
            return _moved(now, _some_halved(now), goal)
    if best is now:
        return _first_resolved(driver, doubled(now.grid, name), goal.max_nodes)
    return best


def _adapted(now: Solved, goal: Goal, ratio: float, history: list[Refinement]) -> Solved:
    """Halve cells until an estimate is worth its cost, which is that of several such steps.

    The error is taken to be ``ratio`` times the distance from the coarse solution.
    """
    while not now.has_failed:
        change, noise = now.change, _NEAR_ROUND_OFF * ROUND_OFF * now.size
        if now.excess(goal, ratio * change) <= 1 or np.all(change <= noise):
            break
        try:
            finer = _moved(now, _some_halved(now), goal)
        except _LIMITS:
            break
        history.append(now.step(ratio * change, "coarse"))
        now = finer
    return now


def _some_halved(now: Solved) -> Grid:
    driver, grid = now.driver, now.grid
    functions = driver.equation.norm.functions(now.combined)
    found = driver.settings.comm.bcast(indicators(grid, functions, driver.floor))
    return halved_where_needed(grid, found, driver.symmetry.classes)


def _all_halved(grid: Grid) -> Grid:
    return with_vertices(grid, coarse_fractions(doubled(grid, "coarse")))


def _moved(now: Solved, grid: Grid, goal: Goal) -> Solved:
    """Combine on a grid with other vertices, if its estimate will have room too."""
    driver = now.driver.with_changes(replace(now.driver.settings, grid=grid))
    for ladder in driver.settings.ladders(grid).values():
        driver.require_room(ladder.finer, goal.max_nodes)
    return _first_resolved(driver, grid, goal.max_nodes)


def _first_resolved(driver: Driver, grid: Grid, max_nodes: float) -> Solved:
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
            grid = doubled(grid, "fine") if driver.settings.is_adaptive else grid
    return Solved(driver, grid, combined)
