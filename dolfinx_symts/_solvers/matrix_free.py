"""A discretisation without a mesh, for any dimension: PETSc operators on slabs of the grid."""

import math
from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, own_share, shared_errors
from dolfinx_symts._parallel.layout import Layout, slab_order
from dolfinx_symts._solvers.demand import Demand, node_count
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.singularities import checked_entries
from dolfinx_symts._solvers.system import Boundary, GridSystem
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.operator import TensorOperator, Term
from dolfinx_symts._tensor.ordering import inverse, permuted


class MatrixFreeDiscretisation:
    """Terms of an operator, with zero boundary values and a source or else a mass matrix."""

    def __init__(self, terms: Sequence[Term], source: Term | None, quadrature_degree: int) -> None:
        self._terms, self._source = terms, source
        self._quadrature_degree = quadrature_degree

    def system(self, job: Job) -> GridSystem:
        axes, scope = job.axes, job.scope
        with job.effort.phase("assemble"):
            slab = _Slab(job.comm, axes, self._quadrature_degree, scope)
            fixed = slab.layout.on_boundary()
            boundary = Boundary(fixed, np.zeros(len(fixed), PETSc.ScalarType))
            system = GridSystem(axes, slab.layout, boundary)
            system.operator = _Shell(slab, self._terms).matrix(scope)
            if self._source is None:
                system.mass = _Shell(slab, [Term("the mass", 1.0)]).matrix(scope)
            else:
                system.load = slab.assemble([self._source], as_load=True)
        return system

    def demand(self, cells: Sequence[int], degree: int) -> Demand:
        nodes = node_count(cells, degree)
        return Demand(nodes, nodes * (50 + 8 * len(cells))).with_vectors(10, 0)


class _Slab:
    """This rank's cells. It owns their nodes except for the last plane, which the next rank has."""

    def __init__(
        self, comm: MPI.Comm, axes: tuple[Axis, ...], quadrature_degree: int, scope: Scope
    ) -> None:
        shape = tuple(axis.size for axis in axes)
        self._order = slab_order(shape)
        long = axes[self._order[0]]
        cells = own_share(comm, long.cells)
        self._is_empty = cells.stop == cells.start
        part = Axis(long.vertices[cells.start : cells.stop + 1], long.degree)
        self._axes = tuple(part if k == self._order[0] else a for k, a in enumerate(axes))
        self._grid_axes, self._quadrature_degree = axes, quadrature_degree

        across = permuted(shape, self._order)[1:]
        planes = 0 if self._is_empty else part.size
        owned_planes = planes if self._is_empty or cells.stop == long.cells else planes - 1
        first, plane_size = long.degree * cells.start, math.prod(across)
        self._shape = (planes, *across)
        positions = np.indices((owned_planes, *across), dtype=np.int32).reshape(len(axes), -1)
        positions[0] += first
        self.layout = Layout(comm, shape, positions[list(inverse(self._order))])

        self._whole = scope.own(PETSc.Vec().createMPI((positions.shape[1], None), comm=comm))
        self._local = scope.own(PETSc.Vec().createSeq(planes * plane_size, comm=MPI.COMM_SELF))
        nodes = PETSc.IS().createStride(planes * plane_size, first * plane_size, 1, MPI.COMM_SELF)
        self._scatter = scope.own(
            PETSc.Scatter().create(self._whole, scope.own(nodes), self._local, None)
        )

    def operator(self, terms: Sequence[Term]) -> TensorOperator | None:
        """Return the part of an operator that this rank's cells contribute."""
        return (
            None if self._is_empty else TensorOperator(self._axes, terms, self._quadrature_degree)
        )

    def assemble(self, terms: Sequence[Term], as_load: bool) -> Array:
        """Return this rank's part of the terms' load vector or diagonal. Collective.

        This evaluates every coefficient, so a faulty one fails here and not inside PETSc.
        """

        def entries(terms: Sequence[Term]) -> Array:
            with shared_errors(self.layout.comm):
                operator, own = self.operator(terms), None
                if operator is not None:
                    own = (operator.load if as_load else operator.diagonal)(PETSc.ScalarType)
            self.add_up(own, self._whole)
            return np.array(self._whole.array_r)

        def shifted(shift: Array) -> Array:
            return entries([term.shifted(shift) for term in terms])

        name = " or ".join(dict.fromkeys(term.name for term in terms))
        return checked_entries(self.layout.comm, entries(terms), self._grid_axes, shifted, name)

    def fetch(self, x: PETSc.Vec) -> Array:
        """Return the values of ``x`` on all nodes of this rank's cells. Collective."""
        self._scatter.scatter(x, self._local)
        return np.array(
            self._local.array_r.reshape(self._shape).transpose(inverse(self._order)), order="C"
        )

    def add_up(self, contribution: Array | None, out: PETSc.Vec) -> None:
        """Set ``out`` to the sum of the ranks' contributions. Collective."""
        if contribution is not None:
            self._local.array[:] = contribution.transpose(self._order).ravel()
        out.zeroEntries()
        self._scatter.scatter(self._local, out, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


class _Shell:
    """The Python context of a PETSc matrix."""

    def __init__(self, slab: _Slab, terms: Sequence[Term]) -> None:
        self._slab, self._operator = slab, slab.operator(terms)
        self._diagonal = slab.assemble(terms, as_load=False)

    def matrix(self, scope: Scope) -> PETSc.Mat:
        sizes = (len(self._diagonal), None)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=self._slab.layout.comm)
        matrix.setUp()
        return scope.own(matrix)

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        nodal = self._slab.fetch(x)
        self._slab.add_up(None if self._operator is None else self._operator.apply(nodal), y)

    def getDiagonal(self, matrix: PETSc.Mat, out: PETSc.Vec) -> None:
        out.array[:] = self._diagonal
