"""The algebraic problem on one grid, whichever way it was discretised."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.layout import Layout
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import Axis


@dataclass(frozen=True, eq=False)
class Boundary:
    """The Dirichlet conditions on this rank's nodes."""

    fixed: Array
    values: Array
    scale: float = 0.0
    """The size of the data that ``values`` came from, against which their round-off counts."""


@dataclass(eq=False)
class GridSystem:
    """Operators and data on all nodes of a grid, before any Dirichlet condition is applied."""

    axes: tuple[Axis, ...]
    layout: Layout
    boundary: Boundary
    operator: PETSc.Mat = None
    mass: PETSc.Mat = None
    load: Any = None

    @property
    def volume(self) -> float:
        """The volume of the box."""
        return float(np.prod([np.ptp(axis.vertices) for axis in self.axes]))


class Unknowns:
    """The nodes without a Dirichlet condition. Solvers see these alone."""

    def __init__(self, system: GridSystem, scope: Scope) -> None:
        comm = system.layout.comm
        self.free = np.flatnonzero(~system.boundary.fixed)
        self.count = int(comm.allreduce(len(self.free)))
        first_row = system.operator.getOwnershipRange()[0]
        rows = (first_row + self.free).astype(PETSc.IntType)
        self._rows = scope.own(PETSc.IS().createGeneral(rows, comm=comm))
        self._comm = comm

    def restrict(self, matrix: PETSc.Mat, out: PETSc.Mat = None) -> PETSc.Mat:
        """Return the rows and columns of the unknowns, in ``out`` if it is given."""
        return matrix.createSubMatrix(self._rows, self._rows, submat=out)

    def view(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return the same without a copy. It can be multiplied by, but has no entries."""
        return PETSc.Mat().createSubMatrixVirtual(matrix, self._rows, self._rows)

    def vector(self, local: Array | None = None) -> PETSc.Vec:
        """Return a new vector of the unknowns, filled from values on this rank's nodes."""
        vector = PETSc.Vec().create(self._comm)
        vector.setSizes((len(self.free), self.count))
        vector.setUp()
        vector.array[:] = 0 if local is None else local[self.free]
        return vector

    def expand(self, vector: PETSc.Vec, boundary_values: Array) -> Array:
        """Return values on all of this rank's nodes."""
        local = boundary_values.astype(PETSc.ScalarType)
        local[self.free] = vector.array_r
        return local


def multiply(matrix: PETSc.Mat, local: Array | float) -> Array:
    """Return this rank's part of a matrix-vector product. Collective."""
    with Scope() as scope:
        x, y = map(scope.own, matrix.createVecs())
        x.array[:] = local
        matrix.mult(x, y)
        return np.array(y.array_r)


def diagonal(matrix: PETSc.Mat) -> Array:
    """Return this rank's part of the diagonal. Collective."""
    with Scope() as scope:
        return np.array(scope.own(matrix.getDiagonal()).array_r)
