"""The accuracy that a user has asked for."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_symts._method.driver import Driver
from dolfinx_symts._solvers.scaling import TINY
from dolfinx_symts._tensor.checks import positive_number

MARGIN = 2  # the true error may be this many times a reliable estimate
_DISTINCT = 10  # a value within this many errors of zero may be zero, and has no relative error


@dataclass(frozen=True)
class Goal:
    """An absolute tolerance, a relative one or both, and the most nodes that they may cost."""

    tol: float | None
    rtol: float | None
    max_nodes: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                positive_number(value, name)

    def __str__(self) -> str:
        named = {"tol": self.tol, "rtol": self.rtol}
        return " with ".join(f"{name}={value:g}" for name, value in named.items() if value)

    def excess(self, error: Any, driver: Driver, combined: Any, size: Any) -> float:
        """Return how many times an estimate is too large. ``size`` is the `size_of` the result."""
        norm, ratios = driver.equation.norm, [0.0]
        if self.tol:
            ratios.append(np.max(norm.total(error)) / self.tol)
        if self.rtol:
            own = norm.reference(combined, size)
            reference = np.where(own > _DISTINCT * error, own, size)
            with np.errstate(over="ignore"):
                ratios.append(np.max(error / (self.rtol * reference + TINY)))
        return float(driver.settings.comm.bcast(MARGIN * max(ratios)))


def size_of(driver: Driver, combined: Any) -> Any:
    """Return what the error of each component or eigenvalue is large or small against."""
    volume = np.prod(np.diff(driver.settings.grid.box, axis=0))
    size = driver.floor.raised(driver.equation.norm.size(combined), math.sqrt(volume))
    return driver.settings.comm.bcast(size)
