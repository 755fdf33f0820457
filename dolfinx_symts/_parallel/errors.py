"""The package's own exceptions."""

from typing import Any


class SymmetryError(ValueError):
    """``method="symmetrized"`` was given a problem that is not symmetric. Raised on every rank."""


class UnresolvedError(ValueError):
    """A grid is too coarse for the eigenpairs that were asked for."""


class SingularDataError(ValueError):
    """Assembly met a value that is not finite, or a quadrature point on a singularity."""


class ConvergenceError(RuntimeError):
    """An iteration did not converge. Raised on every rank.

    Attributes:
        result: The best result so far if ``solve(tol=...)`` gave up, and otherwise ``None``.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
