"""The error of a combination, from how it changes when a cell count is halved and doubled.

With d₀ the distance to the halved and d₁ that to the doubled result, ρ = d₁/d₀ is the measured
rate, and d₁/(1 - ρ) the sum of all changes that are still to come. Assumed rates would be far off
as soon as a corner matters.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.equation import Combined, Equation
from dolfinx_symts._method.goal import MARGIN, Goal, size_of
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._parallel.errors import ConvergenceError, is_from_callback
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate, ErrorEstimate
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import Grid
from dolfinx_symts._tensor.grids.ladder import MOST_AXES_AT_ONCE, Ladder, tripled, with_one_more
from dolfinx_symts._tensor.grids.scheme import Scheme

_SLOWEST = 0.75  # the largest ρ that is used
_STAGNANT = 0.875  # up to this ρ, the true sum is at most twice the one for `_SLOWEST`
_RESOLVED = 0.25  # a change by more than this part of the solution is not asymptotic
_HALVING_FACTOR = 3  # at second order, halving changes a result this many times its error
_NEGLIGIBLE = 0.05  # the rate of a share that is less than this part of the error does not matter
_ABOVE_NOISE = 10  # a share has to be this many times the noise for its rate to mean anything
_MOST_ROUNDING = 1e-6  # so a share above 1e-5 of the result has to settle, however thin the box
_MOST_FURTHER_NODES = 4_000_000  # the far finer grid beside a jump should take seconds only
_RATES = np.geomspace(1e-9, 4, 4000)  # the table in which ρ is looked up
_SUSPICIOUS = 3  # two results whose errors are each 1.5 times the estimate differ by no more
_CHEAP_NODES = 300_000  # data with jumps always need the tripled grid, so it has to be cheap
ROUND_OFF = 1e-11  # what the solvers leave, relative to the solution
_REFUSALS = (ConvergenceError, MemoryError, ValueError)  # of a grid that cannot be solved


@dataclass(frozen=True)
class Share:
    """The part of the error that one cell count causes."""

    error: Any
    rate: Any = 0.0
    concern: str | None = None
    """Why it cannot be trusted."""
    finer: tuple[Grid, Any] | None = None
    """The grid with the count doubled, and the combination on it."""
    obstacle: str | None = None
    """Why that grid is too large, if it is."""
    finer_equation: Equation | None = None
    """What has less of this error, if no cell count causes it."""

    @property
    def gain(self) -> Any:
        """How much less the error of `finer` is expected to be."""
        return self.error * (1 - np.minimum(self.rate, _SLOWEST))


OtherShares: TypeAlias = Callable[[Driver, Grid, Any], Mapping[str, Share]]
"""Measures the shares that no cell count causes. Their noise hides the rate of smaller ones."""


@dataclass(frozen=True)
class Assessment:
    """An estimate with all that went into it, the same on every rank."""

    shares: Mapping[str, Share]
    floor: Any
    total: Callable[[Array], Any]
    """The `Norm.total`."""

    @property
    def error(self) -> Any:
        """The estimated error of each component or eigenvalue."""
        return sum((each.error for each in self.shares.values()), start=self.floor)

    @property
    def concerns(self) -> dict[str, str]:
        """For each count whose share cannot be trusted, the reason."""
        return {name: each.concern for name, each in self.shares.items() if each.concern}

    @property
    def limited_by(self) -> str:
        """The count to double first."""
        if self.concerns:
            return "coarse" if "coarse" in self.concerns else next(iter(self.concerns))
        return max(self.shares, key=lambda name: np.max(self.total(self.shares[name].error)))

    def estimate(self) -> ErrorEstimate | EigenvalueErrorEstimate:
        """Wrap it for the user."""
        error = self.total(self.error)
        estimate: Any = np.array(error).view(EigenvalueErrorEstimate)
        estimate = estimate if np.ndim(error) else ErrorEstimate(error)
        estimate.fine = estimate.coarse = self.total(0 * self.floor)
        for name, share in self.shares.items():
            setattr(estimate, name, self.total(share.error))
        estimate.reliable, estimate.limited_by = not self.concerns, self.limited_by
        return estimate


def assess(
    driver: Driver[Any, Any, Combined],
    grid: Grid,
    combined: Combined,
    goal: Goal | None = None,
    other_shares: OtherShares | None = None,
) -> Assessment:
    """Estimate the error of the combination on a grid. Collective."""
    settings, norm, size = driver.settings, driver.equation.norm, size_of(driver, combined)
    others = dict(other_shares(driver, grid, combined)) if other_shares else {}
    max_nodes = goal.max_nodes if goal else math.inf

    def meets_goal(error: Any) -> bool:
        return goal is not None and goal.excess(error, driver, combined, size) <= 1

    def compare(scheme: Scheme, most_nodes: float = math.inf, is_rough: bool = False) -> _Helper:
        try:
            driver.require_room(scheme, min(most_nodes, max_nodes))
            other = driver.combine(scheme, is_helper=True)
            # Every rank has to take the same decisions from this, whatever its round-off.
            return _Helper(other, settings.comm.bcast(norm.distance(combined, other, is_rough)))
        except Exception as error:
            # The user has not chosen this grid, and a callback may have no data for it.
            if isinstance(error, _REFUSALS) or is_from_callback(error):
                return _Helper(failure=error)
            raise

    ladders, findings = settings.ladders(grid), driver.cache.findings.values()
    shares = {name: _share(name, ladder, size, compare) for name, ladder in ladders.items()}

    def is_promising() -> bool:
        """The further checks cost solves, and cannot make a refinement needless."""
        return goal is None or meets_goal(Assessment(shares | others, floor, norm.total).error)

    floor, has_jumps = ROUND_OFF * size, any(each.has_jumps for each in findings)
    for name, share in shares.items():
        if has_jumps and share.concern is None and is_promising():
            beside_jumps = _error_beside_jumps(share, ladders[name], compare)
            shares[name] = replace(share, error=np.maximum(share.error, beside_jumps))
    if (concern := driver.concern(settings.scheme(grid), combined)) and concern.is_grave:
        shares[name] = replace(shares[name], concern=concern.cause)
    total = Assessment(shares | others, floor, norm.total).error
    noise = floor + _rounding(grid, settings.degree) * size
    noise = noise + sum(each.error for each in others.values())
    for name, share in shares.items():
        matters = share.error > np.maximum(_NEGLIGIBLE * total, _ABOVE_NOISE * noise)
        if share.concern is None and np.any(matters & (share.rate > _STAGNANT)):
            cause = f"the result does not settle as the {name} count grows"
            shares[name] = replace(share, concern=cause)
    is_trusted = not any(each.concern for each in shares.values())
    may_alias = is_trusted and is_promising() and all(each.may_alias for each in findings)
    if may_alias and (found := _aliased(settings, grid, total, compare, has_jumps, meets_goal)):
        shares[name] = replace(shares[name], error=found.error, concern=found.concern)
    return Assessment(shares | others, floor, norm.total)


class _Helper(NamedTuple):
    """The combination on a helper scheme and its distance from the result, or why there is none."""

    combined: Any = None
    distance: Any = 0.0
    failure: Exception | None = None

    def excuse(self, grid: str) -> str:
        return f"the solve with {grid} failed ({type(self.failure).__name__}: {self.failure})"


def _share(name: str, ladder: Ladder, size: Any, compare: Callable[..., _Helper]) -> Share:
    finer, coarser = compare(ladder.finer), _Helper()
    if finer.failure:
        obstacle = str(finer.failure) if isinstance(finer.failure, MemoryError) else None
        cause = finer.excuse(f"the {name} count doubled")
        return Share(size + math.inf, concern=cause, obstacle=obstacle)
    ahead, rate, concern = finer.distance, 0.0, None
    if not ladder.is_last:
        rate, concern = _SLOWEST, f"the {name} count cannot be halved"
        for scheme, ratio in ladder.coarser:
            if not (coarser := compare(scheme)).failure:
                rate, concern = _rate(coarser.distance, ahead, ratio), None
                break
            concern = coarser.excuse(f"the {name} count halved")
    error = ahead / (1 - np.minimum(rate, _SLOWEST))
    change = np.maximum(ahead, coarser.distance / _HALVING_FACTOR)
    if concern is None and (ladder.is_tiny or np.any(change > _RESOLVED * size)):
        concern = f"the {name} grid does not resolve the solution"
    following = (ladder.finer_grid, finer.combined) if ladder.finer_grid else None
    return Share(error, rate, concern, following)


def _rounding(grid: Grid, degree: int) -> float:
    """Return how far round-off may move the result with twice the fine cells, relative to it.

    That is the condition number of a Laplacian times the precision. It matters on thin boxes.
    """
    sides = np.subtract(grid.box[1], grid.box[0])
    spacings = sides / (2 * degree * np.array(grid.fine))
    return min(float(np.finfo(float).eps * (sides.max() / spacings.min()) ** 2), _MOST_ROUNDING)


def _aliased(
    settings: Settings,
    grid: Grid,
    error: Any,
    compare: Callable[..., _Helper],
    has_jumps: bool,
    is_harmless: Callable[[Any], bool],
) -> Share | None:
    """Look for a ripple whose period divides the cells of all nested grids, which so miss it.

    A grid with one cell more along each axis sees it. But that may also lose a vertex which the
    data need, so the verdict comes from a grid with each cell cut in three.
    """
    if grid.dim > MOST_AXES_AT_ONCE:
        return None
    if not has_jumps:
        shifted = compare(settings.scheme(with_one_more(grid)), is_rough=True)
        is_near = np.all(shifted.distance <= _SUSPICIOUS * error) or is_harmless(shifted.distance)
        if is_near and not shifted.failure:
            return None
    thirds = settings.scheme(tripled(grid))
    found = compare(thirds, _CHEAP_NODES if has_jumps else _MOST_FURTHER_NODES)
    if found.failure or np.all(found.distance <= MARGIN * error) or is_harmless(found.distance):
        return None
    cause = "the data have a ripple or a feature that halving and doubling the cells both miss"
    return Share(np.maximum(error, found.distance), concern=cause)


def _error_beside_jumps(share: Share, ladder: Ladder, compare: Callable[..., _Helper]) -> Any:
    """A jump inside cells converges erratically, and may snap to one place on all three grids.

    So look at a far finer grid where that is cheap, and elsewhere expect first order at best.
    """
    for scheme, ratio in ladder.further:
        if not (further := compare(scheme, _MOST_FURTHER_NODES)).failure:
            return further.distance / (1 - 2 / ratio)
    return np.where(share.rate > 2 * ladder.smooth_rate, 2 * share.gain, 0.0)


def _rate(behind: Any, ahead: Any, ratio: float) -> Any:
    """Return ρ, for a halving that divided the count by ``ratio`` and perhaps not by 2."""
    with np.errstate(all="ignore"):
        quotient = np.nan_to_num(np.divide(ahead, behind), nan=0.0)
    return np.interp(quotient, (1 - _RATES) / (_RATES ** -math.log2(ratio) - 1), _RATES)
