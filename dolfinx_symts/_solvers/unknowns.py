"""PETSc's view of a system: vectors and matrices of the nodes without a Dirichlet condition."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from petsc4py import PETSc

import numpy as np
import scipy.ndimage
import scipy.sparse

from dolfinx_symts._parallel.collective import Scope, largest
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import Assembly, Operator
from dolfinx_symts._solvers.scaling import Scaling
from dolfinx_symts._tensor.arrays import Array

Solve: TypeAlias = Callable[[Array], Array]
"""A linear map of values on the owned nodes. Collective."""

_ROUND_OFF = 1e-13
"""A mass matrix is so well conditioned that solving down to this tolerance comes cheaply."""


class Unknowns:
    """The nodes that are not ``fixed``. Solvers see these alone. Creating it is collective.

    Attributes:
        scaling: What lies between the user's units and PETSc's vectors and matrices.
    """

    def __init__(self, slab: Slab, fixed: Array) -> None:
        self.slab = slab
        self.free = ~fixed
        self.scaling = Scaling()
        counts = slab.comm.allgather(int(np.count_nonzero(self.free)))
        self.count = sum(counts)
        self._first = sum(counts[: slab.comm.rank])
        self.sizes = (counts[slab.comm.rank], self.count)

        # Slices are several times quicker than a mask, so use them if the unknowns fill a box.
        self._where: tuple[slice, ...] | Array = self.free
        if self.sizes[0]:
            (box,) = scipy.ndimage.find_objects(self.free.view(np.int8))
            if self.free[box].all():
                self._where = box

    def scaled(self, rows: Array | float = 1.0, columns: Array | float = 1.0) -> "Unknowns":
        """Return the same unknowns with another `Scaling`."""
        other = copy.copy(self)
        other.scaling = Scaling(rows, columns)
        return other

    def of(self, owned: Array) -> Array:
        """Return the unknowns among values on this rank's nodes, as they are."""
        return np.ravel(owned[self._where])

    def numbers(self) -> Array:
        """Return the index of each owned node among all ranks' unknowns, or -1 if it is fixed."""
        numbers = np.full(self.free.shape, -1, PETSc.IntType)
        numbers[self.free] = self._first + np.arange(self.sizes[0])
        return numbers

    def vector(self, owned: Array | None = None) -> PETSc.Vec:
        """Return a new vector of the unknowns, filled from a function on this rank's nodes."""
        vector = PETSc.Vec().create(self.slab.comm)
        vector.setSizes(self.sizes)
        vector.setUp()
        vector.array[:] = 0 if owned is None else self.of(owned / self.scaling.columns)
        return vector

    def store_load(self, load: Array, vector: PETSc.Vec) -> PETSc.Vec:
        """Fill a vector from a load or a residual, and return it."""
        vector.array[:] = self.of(load * self.scaling.rows)
        return vector

    def expand(self, vector: PETSc.Vec) -> Array:
        """Return the function that a vector stands for, with zeros on the fixed nodes."""
        owned = self._on_nodes(vector)
        return np.multiply(owned, self.scaling.columns, out=owned)

    def expand_load(self, vector: PETSc.Vec) -> Array:
        """Do the same for a load or a residual."""
        owned = self._on_nodes(vector)
        return np.divide(owned, self.scaling.rows, out=owned)

    def _on_nodes(self, vector: PETSc.Vec) -> Array:
        owned = np.zeros(self.free.shape, PETSc.ScalarType)
        shape = owned[self._where].shape if isinstance(self._where, tuple) else -1
        owned[self._where] = vector.array_r.reshape(shape)
        return owned

    def shell(self, apply: Solve, diagonal: Callable[[], Array] | None = None) -> PETSc.Mat:
        """Return a new matrix that applies a function of nodal values, and has no entries."""
        shell = _Shell(self, apply, diagonal)
        matrix = PETSc.Mat().createPython((self.sizes, self.sizes), shell, comm=self.slab.comm)
        matrix.setUp()
        return matrix

    def use_as_preconditioner(self, solve: Solve, pc: PETSc.PC) -> None:
        """Have ``pc`` apply a function that takes a load to nodal values."""
        pc.setType("python")
        pc.setPythonContext(_Preconditioner(self, solve))

    def matrix(self, operator: Operator, assembled: bool) -> PETSc.Mat:
        """Return a new sparse matrix: ``assembled`` by DOLFINx alone, or with the kernels' help."""
        with Scope() as scope:
            if assembled and operator.whole is not None:
                parts = [self._restricted(operator.whole)]
            else:
                parts = [self._restricted(assembly) for assembly in operator.rest]
                if operator.has_kernel or not parts:
                    parts.append(self._from_kernel(operator))
            for part in parts[1:]:
                parts[0].axpy(1.0, scope.own(part), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            return self.rescale(parts[0])

    def rescale(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Apply the scaling to a matrix in the user's units, in place."""
        with Scope() as scope:
            vectors = [scope.own(self.vector()) for _ in self.scaling]
            for vector, factors in zip(vectors, self.scaling, strict=True):
                vector.array[:] = self.of(np.broadcast_to(factors, self.free.shape))
            matrix.diagonalScale(*vectors)
        return matrix

    def _restricted(self, assembly: Assembly) -> PETSc.Mat:
        """Return Pᵀ A P, where P takes the unknowns to DOLFINx's DOFs."""
        comm = self.slab.comm
        prolongation = assembly.prolongation
        with Scope() as scope:
            start, stop = prolongation.getOwnershipRange()
            rows = scope.own(PETSc.IS().createStride(stop - start, start, 1, comm=comm))
            free = prolongation.getOwnershipRangeColumn()[0] + np.flatnonzero(self.free)
            columns = scope.own(PETSc.IS().createGeneral(free.astype(PETSc.IntType), comm=comm))
            prolongation = scope.own(prolongation.createSubMatrix(rows, columns))
            product = scope.own(assembly.matrix().ptap(prolongation))

            # The product itself lives on the mesh's communicator, and holds on to its factors.
            offsets, indices, values = product.getValuesCSR()
            return PETSc.Mat().createAIJ(
                (self.sizes, self.sizes), csr=(offsets, indices, values), comm=comm
            )

    def _from_kernel(self, operator: Operator) -> PETSc.Mat:
        # PETSc skips the negative indices of the fixed nodes.
        rows, columns, values = operator.kernel_entries(self.slab.spread(self.numbers()))
        matrix = PETSc.Mat().create(self.slab.comm)
        matrix.setSizes((self.sizes, self.sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        if hasattr(matrix, "setValuesCOO"):
            matrix.setPreallocationCOO(rows, columns)
            matrix.setValuesCOO(values)
            return matrix

        # The petsc4py of DOLFINx 0.9 has no such methods.
        kept = (rows >= 0) & (columns >= 0)
        entries = scipy.sparse.csr_array(
            (values[kept], (rows[kept], columns[kept])), shape=(self.count, self.count)
        )
        offsets = entries.indptr.astype(PETSc.IntType)
        indices = entries.indices.astype(PETSc.IntType)
        matrix.setUp()
        matrix.setValuesIJV(
            offsets, indices, entries.data, True, np.arange(self.count, dtype=PETSc.IntType)
        )
        matrix.assemble()
        return matrix


@dataclass(frozen=True)
class _Shell:
    """The Python context of a PETSc matrix."""

    unknowns: Unknowns
    apply: Solve
    diagonal: Callable[[], Array] | None

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.unknowns.store_load(self.apply(self.unknowns.expand(x)), y)

    def getDiagonal(self, matrix: PETSc.Mat, out: PETSc.Vec) -> None:
        assert self.diagonal is not None
        self.unknowns.store_load(self.diagonal() * self.unknowns.scaling.columns, out)


@dataclass(frozen=True)
class _Preconditioner:
    """The Python context of a PETSc preconditioner."""

    unknowns: Unknowns
    solve: Solve

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        unknowns = self.unknowns
        y.array[:] = unknowns.of(self.solve(unknowns.expand_load(x)) / unknowns.scaling.columns)


def equilibrated(unknowns: Unknowns, diagonal: Array) -> Unknowns:
    """Return the symmetric scaling that turns a positive diagonal into ones."""
    factors = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return unknowns.scaled(factors, factors)


def solve_with_mass(mass: Operator, unknowns: Unknowns, moments: Array) -> Array:
    """Return the function with these products in a mass form; zero on fixed nodes. Collective."""
    comm = unknowns.slab.comm
    unknowns = equilibrated(unknowns, mass.diagonal.real)
    size = largest(comm, unknowns.of(moments * unknowns.scaling.rows)) or 1.0
    with Scope() as scope:
        ksp = scope.own(PETSc.KSP().create(comm))
        ksp.setOperators(scope.own(unknowns.shell(mass.apply)))
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=_ROUND_OFF, atol=0.0)
        ksp.setErrorIfNotConverged(True)
        b = scope.own(unknowns.vector())
        x = scope.own(unknowns.vector())
        ksp.solve(unknowns.store_load(moments / size, b), x)
        return size * unknowns.expand(x)
