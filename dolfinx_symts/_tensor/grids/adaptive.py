"""Grids whose vertices the solver places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import Grid, TwoScaleGrid


@dataclass(frozen=True, init=False)
class AdaptiveGrid:
    """A box on which ``solve(rtol=...)`` chooses the vertices, the cell counts and the degree.

    The result's ``grid`` and ``degree`` tell what it chose, and can be given to another problem.

    Args:
        dim: Dimension of the box; by default that of its corners, or else 3.
        box: ``(low, high)``, as two numbers or as two corner points.

    Raises:
        ValueError: The box is empty or not finite.

    Example:
        >>> u = symts.LinearProblem(poisson, symts.AdaptiveGrid(dim=2)).solve(rtol=1e-5)
        >>> print(f"{u.integral().real:.6f}, at degree {u.degree}")
        0.035144, at degree 6
    """

    dim: int
    box: tuple[tuple[float, ...], tuple[float, ...]]

    def __init__(
        self, *, dim: int | None = None, box: Sequence[npt.ArrayLike] = (0.0, 1.0)
    ) -> None:
        checked = TwoScaleGrid(1, 1, dim=dim, box=box)
        object.__setattr__(self, "dim", checked.dim)
        object.__setattr__(self, "box", checked.box)


@dataclass(frozen=True)
class VertexMap:
    """The grading that has these coarse vertices, and cuts each cell into equal parts."""

    vertices: tuple[float, ...]

    def __call__(self, t: Array) -> Array:
        cells = len(self.vertices) - 1
        return np.asarray(np.interp(t, np.arange(cells + 1) / cells, self.vertices))


def with_vertices(grid: Grid, fractions: Sequence[Array]) -> TwoScaleGrid:
    """Return the grid with these coarse vertices, as parts of each side, and halved fine cells."""
    coarse = [len(fraction) - 1 for fraction in fractions]
    grading = [VertexMap(tuple(fraction.tolist())) for fraction in fractions]
    return TwoScaleGrid(coarse, [2 * count for count in coarse], box=grid.box, grading=grading)


def coarse_fractions(grid: Grid) -> list[Array]:
    """Return the coarse vertices of each axis, as parts of its side."""
    fractions = []
    for count, grading in zip(grid.coarse, grid.grading, strict=True):
        equal = np.arange(count + 1) / count
        fractions.append(equal if grading is None else grading(equal))
    return fractions
