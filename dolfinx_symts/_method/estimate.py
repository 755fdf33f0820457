"""Richardson's rule for the error of a combination."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_symts._results.estimate import EigenvalueErrorEstimate, ErrorEstimate
from dolfinx_symts._tensor.alignment import Spectrum
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.norms import squared_norm

_RESOLVED = 0.25
"""If halving a cell count changes the solution by more than this part, it is not asymptotic."""


@dataclass(frozen=True)
class Halved:
    """The combination with ``ratio`` times fewer cells on one scale, if it could be had."""

    combined: Any
    ratio: float
    has_enough_cells: bool


def function_error(combined: Combination, halves: Sequence[Halved], degree: int) -> ErrorEstimate:
    """The error behaves like h^(p+1) + H^(2p+2); Richardson's rule gives each part."""

    def norm(u: Combination) -> float:
        return math.sqrt(squared_norm(u))

    parts, sizes, reliable = [], [0.0, 0.0], True
    largest_change = _RESOLVED * norm(combined)
    for k, half in enumerate(halves):
        if half.combined is None:
            sizes[k], reliable = math.inf, False
            continue
        change, order = combined - half.combined, (k + 1) * (degree + 1)
        factor, size = 1 / (half.ratio**order - 1), norm(change)
        parts.append(change.scaled(factor))
        sizes[k] = factor * size
        reliable &= half.has_enough_cells and size <= largest_change
    estimate = ErrorEstimate(
        math.inf if math.inf in sizes else norm(sum(parts[1:], start=parts[0]))
    )
    (estimate.fine, estimate.coarse), estimate.reliable = sizes, reliable
    return estimate


def eigenvalue_error(
    combined: Spectrum, halves: Sequence[Halved], degree: int
) -> EigenvalueErrorEstimate:
    """The error behaves like h^(2p) + H^(4p); Richardson's rule gives each part."""
    parts, reliable = np.zeros((2, len(combined.eigenvalues))), True
    for k, half in enumerate(halves):
        reliable &= half.has_enough_cells
        if half.combined is None:
            parts[k] = math.inf
        else:
            change = np.abs(combined.eigenvalues - half.combined.eigenvalues)
            parts[k] = change / (half.ratio ** (2 * (k + 1) * degree) - 1)
    estimate = parts.sum(axis=0).view(EigenvalueErrorEstimate)
    (estimate.fine, estimate.coarse), estimate.reliable = parts, reliable
    return estimate
