"""The error of a combination, from how it changes when a cell count is halved and doubled.

With d₀ the distance to the halved and d₁ that to the doubled result, ρ = d₁/d₀ is the measured
rate, and d₁/(1 - ρ) the sum of all changes that are still to come. Assumed rates would be far off
as soon as a corner matters.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dolfinx_symts._method.driver import solve_and_combine
from dolfinx_symts._method.run import Run
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate, ErrorEstimate
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.alignment import Spectrum
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.norms import squared_norm
from dolfinx_symts._tensor.grids.grid import Grid
from dolfinx_symts._tensor.grids.ladder import Ladder
from dolfinx_symts._tensor.grids.scheme import Scheme

_SLOWEST = 0.75
"""The largest ρ that is used. At up to `_STAGNANT` the sum is at most twice as large."""
_STAGNANT = 0.875
_RESOLVED = 0.25
"""A share of the error that is more than this part of the solution is not asymptotic."""
_NEGLIGIBLE = 0.05
"""The rate of a share that is less than this part of the estimate does not matter."""
_MOST_FURTHER_NODES = 4_000_000
ROUND_OFF = 1e-11
"""What the solvers leave, relative to the solution."""


@dataclass(frozen=True)
class Share:
    """The part of the error that one cell count causes."""

    error: Any
    rate: Any = 0.0
    concern: str | None = None
    """Why it cannot be trusted."""
    finer: tuple[Grid, Any] | None = None
    """The grid with the count doubled, and the combination on it."""
    obstacle: MemoryError | None = None

    @property
    def gain(self) -> Any:
        """How much less the error of `finer` is expected to be."""
        return self.error * (1 - np.minimum(self.rate, _SLOWEST))


@dataclass(frozen=True)
class Assessment:
    """An estimate with all that went into it, the same on every rank."""

    shares: Mapping[str, Share]
    floor: Any

    @property
    def error(self) -> Any:
        """The estimated error."""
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
        return max(self.shares, key=lambda name: np.max(self.shares[name].error))

    def estimate(self) -> ErrorEstimate | EigenvalueErrorEstimate:
        """Wrap it for the user."""
        error = self.error
        estimate = (
            np.array(error).view(EigenvalueErrorEstimate)
            if np.ndim(error)
            else ErrorEstimate(error)
        )
        estimate.fine, estimate.coarse = (
            self.shares[name].error if name in self.shares else 0 * self.floor
            for name in ("fine", "coarse")
        )
        if "time" in self.shares:
            estimate.time = self.shares["time"].error
        estimate.reliable, estimate.limited_by = not self.concerns, self.limited_by
        return estimate


def assess(
    run: Run, combined: Any, max_nodes: float = math.inf, others: Mapping[str, Share] = {}
) -> Assessment:
    """Estimate the error of the combination on the run's grid. Collective.

    ``others`` are shares that no cell count causes. Their noise hides the rate of smaller ones.
    """
    size = run.settings.comm.bcast(run.equation.size(combined))
    ladders = run.settings.ladders(run.grid)
    shares = {
        name: _share(run, combined, name, each, size, max_nodes) for name, each in ladders.items()
    }
    if (concern := run.concern(combined)) is not None and concern.is_grave:
        name = next(reversed(shares))
        shares[name] = replace(shares[name], concern=concern.cause)
    total, noise = (
        Assessment({**shares, **others}, ROUND_OFF * size).error,
        sum(each.error for each in others.values()),
    )
    for name, share in shares.items():
        matters = share.error > np.maximum(_NEGLIGIBLE * total, 10 * (ROUND_OFF * size + noise))
        if share.concern is None and np.any(matters & (share.rate > _STAGNANT)):
            shares[name] = replace(
                share, concern=f"the result does not settle as the {name} count grows"
            )
    return Assessment({**shares, **others}, ROUND_OFF * size)


def _share(
    run: Run, combined: Any, name: str, ladder: Ladder, size: Any, max_nodes: float
) -> Share:
    def rung(scheme: Scheme, most: float = math.inf) -> tuple[Any, Any]:
        run.require_room(scheme, min(most, max_nodes))
        other = solve_and_combine(run, scheme, is_helper=True)
        # Every rank has to take the same decisions from this, whatever its round-off.
        return other, run.settings.comm.bcast(run.equation.distance(combined, other))

    # A helper grid is not the user's choice, so whatever goes wrong on it is a concern.
    try:
        finer, ahead = rung(ladder.finer)
    except Exception as error:
        obstacle = error if isinstance(error, MemoryError) else None
        return Share(
            size + math.inf, concern=_failure(f"the {name} count doubled", error), obstacle=obstacle
        )
    share = Share(ahead, finer=(ladder.finer_grid, finer) if ladder.finer_grid else None)
    behind = 0.0
    if not ladder.is_last:
        share = replace(
            share, error=ahead / (1 - _SLOWEST), concern=f"the {name} count cannot be halved"
        )
        for scheme, ratio in ladder.coarser:
            try:
                behind = rung(scheme)[1]
            except Exception as error:
                share = replace(share, concern=_failure(f"the {name} count halved", error))
            else:
                rate = _rate(behind, ahead, ratio)
                share = replace(
                    share, error=ahead / (1 - np.minimum(rate, _SLOWEST)), rate=rate, concern=None
                )
                break
    if share.concern is None and run.has_jumps:
        share = _allowing_for_jumps(share, ahead, ladder, rung)
    if share.concern is None and (
        ladder.is_tiny or np.any(np.maximum(ahead, behind / 3) > _RESOLVED * size)
    ):
        return replace(share, concern=f"the {name} grid does not resolve the solution")
    return share


def _allowing_for_jumps(
    share: Share, ahead: Any, ladder: Ladder, rung: Callable[..., tuple[Any, Any]]
) -> Share:
    """A jump inside cells converges erratically, and may snap to one place on all three grids.

    So look much further where that is cheap, and elsewhere expect first order at best.
    """
    for scheme, ratio in ladder.further:
        with contextlib.suppress(Exception):
            return replace(
                share,
                error=np.maximum(
                    share.error, rung(scheme, _MOST_FURTHER_NODES)[1] / (1 - 2 / ratio)
                ),
            )
    if ladder.is_last:
        return share
    return replace(
        share, error=np.maximum(share.error, 2 * ahead * (share.rate > 2 * ladder.smooth_rate))
    )


def _rate(behind: Any, ahead: Any, ratio: float) -> Any:
    """Return ρ, for a halving that divided the count by ``ratio`` and perhaps not by 2."""
    with np.errstate(all="ignore"):
        quotient = np.nan_to_num(np.divide(ahead, behind), nan=0.0)
    rates = np.geomspace(1e-9, 4, 4000)
    return np.interp(quotient, (1 - rates) / (rates ** -math.log2(ratio) - 1), rates)


def _failure(grid: str, error: Exception) -> str:
    return f"the solve with {grid} failed ({type(error).__name__}: {error})"


def function_distance(one: Combination, other: Combination) -> float:
    """Return the L2 distance."""
    return function_size(one - other)


def function_size(u: Combination) -> float:
    """Return the L2 norm."""
    return math.sqrt(squared_norm(u, digits=4))


def eigenvalue_distance(one: Spectrum, other: Spectrum) -> Array:
    """Return the distance between each two eigenvalues."""
    return np.asarray(np.abs(one.eigenvalues - other.eigenvalues))


def eigenvalue_size(spectrum: Spectrum) -> Array:
    """Return the scale of each eigenvalue, which may itself be zero."""
    return np.asarray(np.abs(spectrum.eigenvalues) + spectrum.spacing)
