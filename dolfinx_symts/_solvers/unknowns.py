"""PETSc's view of a system: vectors and matrices of the nodes without a Dirichlet condition."""

from collections.abc import Callable
from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import Assembly, Operator
from dolfinx_symts._tensor.arrays import Array

_ROUND_OFF = 1e-13  # a mass matrix is so well conditioned that this comes cheaply


class Unknowns:
    """The nodes that are not ``fixed``. Solvers see these alone. Creating it is collective."""

    def __init__(self, slab: Slab, fixed: Array) -> None:
        self.slab, self.free = slab, ~fixed
        counts = slab.comm.allgather(int(np.count_nonzero(self.free)))
        self.count, self._first = sum(counts), sum(counts[: slab.comm.rank])
        self._sizes = (counts[slab.comm.rank], self.count)
        self._is_all_free = self._sizes[0] == fixed.size

    def of(self, owned: Array) -> Array:
        """Return the unknowns among values on this rank's nodes."""
        return owned.ravel() if self._is_all_free else np.asarray(owned[self.free])

    def vector(self, owned: Array | None = None) -> PETSc.Vec:
        """Return a new vector of the unknowns, filled from values on this rank's nodes."""
        vector = PETSc.Vec().create(self.slab.comm)
        vector.setSizes(self._sizes)
        vector.setUp()
        vector.array[:] = 0 if owned is None else self.of(owned)
        return vector

    def expand(self, vector: PETSc.Vec, boundary_values: Array | None = None) -> Array:
        """Return values on all of this rank's nodes; by default zero on the fixed ones."""
        if self._is_all_free:
            return np.array(vector.array_r).reshape(self.free.shape)
        if boundary_values is None:
            owned = np.zeros(self.free.shape, PETSc.ScalarType)
        else:
            owned = boundary_values.astype(PETSc.ScalarType)
        owned[self.free] = vector.array_r
        return owned

    def shell(self, operator: Operator, apply: Callable[[Array], Array] | None = None) -> PETSc.Mat:
        """Return a new matrix that applies an operator, or a variant of it, and has no entries."""
        shell = _Shell(self, operator, apply or operator.apply)
        matrix = PETSc.Mat().createPython((self._sizes, self._sizes), shell, comm=self.slab.comm)
        matrix.setUp()
        return matrix

    def matrix(self, operator: Operator, assembled: bool) -> PETSc.Mat:
        """Return a new sparse matrix: ``assembled`` by DOLFINx alone, or with the kernels' help."""
        with Scope() as scope:
            if assembled and operator.whole is not None:
                parts = [self._restricted(operator.whole)]
            else:
                parts = [self._restricted(each) for each in operator.rest]
                parts += [self._from_kernel(operator)] if operator.has_kernel else []
            for part in parts[1:]:
                parts[0].axpy(1.0, scope.own(part), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            return parts[0]

    def _restricted(self, assembly: Assembly) -> PETSc.Mat:
        comm, prolongation = self.slab.comm, assembly.prolongation
        with Scope() as scope:
            start, stop = prolongation.getOwnershipRange()
            rows = scope.own(PETSc.IS().createStride(stop - start, start, 1, comm=comm))
            free = prolongation.getOwnershipRangeColumn()[0] + np.flatnonzero(self.free)
            columns = scope.own(PETSc.IS().createGeneral(free.astype(PETSc.IntType), comm=comm))
            product = scope.own(
                assembly.matrix().ptap(scope.own(prolongation.createSubMatrix(rows, columns)))
            )
            # The product itself lives on the mesh's communicator, and holds on to its factors.
            offsets, indices, values = product.getValuesCSR()
            return PETSc.Mat().createAIJ(
                (self._sizes, self._sizes), csr=(offsets, indices, values), comm=comm
            )

    def _from_kernel(self, operator: Operator) -> PETSc.Mat:
        numbers = np.full(self.free.shape, -1, PETSc.IntType)  # PETSc skips negative indices
        numbers[self.free] = self._first + np.arange(self._sizes[0])
        rows, columns, values = operator.kernel_entries(self.slab.spread(numbers))
        matrix = PETSc.Mat().create(self.slab.comm)
        matrix.setSizes((self._sizes, self._sizes))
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
        offsets, indices = (
            each.astype(PETSc.IntType) for each in (entries.indptr, entries.indices)
        )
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
    operator: Operator
    apply: Callable[[Array], Array]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.unknowns.of(self.apply(self.unknowns.expand(x)))

    def getDiagonal(self, matrix: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array[:] = self.operator.diagonal[self.unknowns.free]


def solve_with_mass(mass: Operator, unknowns: Unknowns, moments: Array) -> Array:
    """Return the function with these products in a mass form; zero on fixed nodes. Collective."""
    with Scope() as scope:
        ksp = scope.own(PETSc.KSP().create(unknowns.slab.comm))
        ksp.setOperators(scope.own(unknowns.shell(mass)))
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=_ROUND_OFF, atol=0.0)
        ksp.setErrorIfNotConverged(True)
        ksp.solve(scope.own(unknowns.vector(moments)), x := scope.own(unknowns.vector()))
        return unknowns.expand(x)
