"""The integrals that the tensor kernels know."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.faces import Face
from dolfinx_symts._tensor.kernels.expression import Expression
from dolfinx_symts._tensor.kernels.quadrature import Line, end_line, gauss_line
from dolfinx_symts._tensor.kernels.separation import Box


class Slot(NamedTuple):
    """One component of the test or the trial function, or its derivative along an axis."""

    component: int = 0
    derivative: int | None = None


@dataclass(frozen=True)
class Term:
    """The integral of a coefficient times a test function, and in an operator a trial function."""

    coefficient: Expression
    quadrature_degree: int
    test: Slot
    trial: Slot | None = None
    face: Face | None = None
    """What it is integrated over, if not the cells."""


class Quadrature:
    """The rules on a tensor grid, made as they are asked for."""

    def __init__(
        self, axes: Sequence[Axis], box: Box, facets: Callable[[Face, Array], Array] | None = None
    ) -> None:
        """``box`` holds the ends of each axis, of which ``axes`` may be a part.

        On a body, ``facets(face, vertices)`` returns the cells of an axis that end at its surface.
        """
        self.axes = tuple(axes)
        self.box = box
        self._facets = facets
        self._lines: dict[Hashable, list[Line]] = {}
        self._unmoved = self.axes

    def lines(self, degree: int, face: Face | None = None) -> list[Line]:
        """Return the rule of a degree along each axis, for the cells or for a face."""
        if (degree, face) not in self._lines:
            lines = [gauss_line(axis, degree | 1) for axis in self.axes]
            if face:
                lines[face.axis] = end_line(self.axes[face.axis], face.side, self._ends(face))
            self._lines[degree, face] = lines
        return self._lines[degree, face]

    def _ends(self, face: Face) -> tuple[int, ...]:
        axis = self._unmoved[face.axis]
        if self._facets is not None:
            return tuple(self._facets(face, axis.vertices).tolist())
        has_end = axis.vertices[-face.side] == self.box[face.axis][face.side]
        return (face.side * (axis.cells - 1),) if has_end else ()

    def lines_of(self, term: Term) -> list[Line]:
        """Return the rules of a term."""
        return self.lines(term.quadrature_degree, term.face)

    def points(self, degree: int, axes: Iterable[int]) -> int:
        """Return the number of points of a rule along some of the axes."""
        return math.prod(len(self.lines(degree)[k].points) for k in axes)

    def shifted(self, shift: Array) -> "Quadrature":
        """Return the same rules on a grid that is moved."""
        moved = [axis.moved(distance) for axis, distance in zip(self.axes, shift, strict=True)]
        other = Quadrature(moved, self.box, self._facets)
        other._unmoved = self._unmoved
        return other
