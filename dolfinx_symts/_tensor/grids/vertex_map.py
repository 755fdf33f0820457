"""The grading that has given vertices."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True)
class VertexMap:
    """The grading that has these coarse vertices, and cuts each cell into equal parts."""

    vertices: tuple[float, ...]

    def __call__(self, t: Array) -> Array:
        cells = len(self.vertices) - 1
        return np.asarray(np.interp(t, np.arange(cells + 1) / cells, self.vertices))


def checked_vertices(given: npt.ArrayLike) -> Array:
    """Return the vertices of one axis, unless they divide no interval."""
    vertices = np.asarray(given, float)
    is_list = vertices.ndim == 1 and len(vertices) > 1 and np.isfinite(vertices).all()
    if not (is_list and np.all(np.diff(vertices) > 0)):
        raise ValueError(f"Each axis needs two or more finite, increasing vertices, not {given!r}.")
    return vertices


def map_through(vertices: Array) -> VertexMap:
    """Return the grading that gives these vertices back, to the last digit if any grading can.

    A user's ``x <= 0.3`` needs its vertex exactly.
    """
    low = vertices[0]
    side = vertices[-1] - low
    fractions = (vertices - low) / side
    for direction in 0, 1:
        nudged = np.nextafter(fractions, direction)
        is_better = (low + side * nudged == vertices) & (low + side * fractions != vertices)
        fractions = np.where(is_better, nudged, fractions)
    fractions[[0, -1]] = 0, 1
    return VertexMap(tuple(fractions.tolist()))
