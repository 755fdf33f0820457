"""Fast diagonalisation as a PETSc preconditioner, fitted to the assembled operator."""

import math

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_symts._parallel.collective import Scope, anywhere, own_share, summed
from dolfinx_symts._parallel.layout import slab_order
from dolfinx_symts._solvers.system import GridSystem, Unknowns, diagonal, multiply
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.axis import gram_matrix
from dolfinx_symts._tensor.fast_diagonalisation import FastDiagonalisation

NAME = "fast diagonalisation"


class SeparablePreconditioner:
    """A Python context for PETSc's PC that inverts the separable part of ``system.operator``.

    Restricting the operator to functions of one coordinate gives a banded matrix for each axis.
    Their Kronecker sum is the operator itself where that is separable, with its coefficients
    and Robin terms, and otherwise an average of it. A face that is Dirichlet throughout is left
    out; any other is treated as natural.

    The transforms work on slabs across the longest axis and the banded solves on lines along
    it, so each application redistributes the vector there and back.
    """

    def __init__(self, system: GridSystem, unknowns: Unknowns, scope: Scope) -> None:
        self._system, self._unknowns, self._comm = system, unknowns, system.layout.comm
        self._order = slab_order(system.layout.shape)
        self._kept = [self._between_dirichlet_faces(k) for k in self._order]
        self._shape = [kept.stop - kept.start for kept in self._kept]
        self._create_scatters(scope)

    def install(self, pc: PETSc.PC) -> None:
        """Make ``pc`` use this preconditioner."""
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)

    def fit(self) -> FastDiagonalisation:
        """Fit the separable part of the operator as it is now. Call `factor` next."""
        system = self._system
        stiffness: list[scipy.sparse.csr_array] = []
        mass = []
        for k, kept in zip(self._order, self._kept, strict=True):
            axis = system.axes[k]
            band = self._restricted_to(k) * (np.ptp(axis.vertices) / system.volume)
            gram = gram_matrix(axis, axis)
            if stiffness:  # every axis sees the mean of the potential; count it once
                band = band - band.sum() / gram.sum() * gram
            stiffness.append(band[kept, kept])
            mass.append(gram[kept, kept])
        self._inverse = FastDiagonalisation(stiffness, mass, system.axes[0].degree)
        return self._inverse

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times the mass matrix."""
        self._inverse.factor(shift, self._own_lines)

    def prepare_for_linear_solve(self) -> None:
        """Fit and factor, keeping the fit definite if the operator is so itself."""
        inverse, operator = self.fit(), self._system.operator
        shift = 0.0
        if inverse.lowest < 1e-3 * inverse.spacing:
            potential = multiply(operator, 1.0).real + 1e-12 * np.abs(diagonal(operator))
            if not anywhere(self._comm, np.any(potential[self._unknowns.free] < 0)):
                shift = inverse.spacing - inverse.lowest
        self.factor(shift)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the approximate solution for the right-hand side ``x``."""
        slabs, lines, inverse = self._slabs, self._lines, self._inverse
        shape = (-1, *self._shape[1:])
        slabs.zeroEntries()
        self._to_slabs.scatter(x, slabs)
        slabs.array[:] = inverse.to_modes(slabs.array.reshape(shape)).ravel()
        self._to_lines.scatter(slabs, lines)
        lines.array[:] = inverse.solve_lines(lines.array)
        self._to_lines.scatter(lines, slabs, mode=PETSc.ScatterMode.REVERSE)
        slabs.array[:] = inverse.from_modes(slabs.array.reshape(shape)).ravel()
        self._to_slabs.scatter(slabs, y, mode=PETSc.ScatterMode.REVERSE)

    def _between_dirichlet_faces(self, k: int) -> slice:
        free, size = (
            self._system.layout.positions[k, self._unknowns.free],
            self._system.axes[k].size,
        )
        low, high = (anywhere(self._comm, np.any(free == end)) for end in (0, size - 1))
        return slice(0 if low else 1, size if high else size - 1)

    def _restricted_to(self, k: int) -> scipy.sparse.csr_array:
        """Return the real symmetric part of the operator on functions of ``x[k]`` alone.

        Columns that are further apart than the band do not meet, so 2p + 1 products find all.
        """
        axis, position = self._system.axes[k], self._system.layout.positions[k]
        period, rows = 2 * axis.degree + 1, np.arange(axis.size)
        colour_of = position % period
        sums = np.zeros((period, axis.size))
        for colour in range(period):
            product = multiply(self._system.operator, colour_of == colour)
            sums[colour] = np.bincount(position, product.real, axis.size)
        summed(self._comm, sums)
        columns = rows + np.arange(-axis.degree, axis.degree + 1)[:, None]
        rows, inside = np.broadcast_to(rows, columns.shape), (columns >= 0) & (columns < axis.size)
        rows, columns = rows[inside], columns[inside]
        band = scipy.sparse.csr_array((sums[columns % period, rows], (rows, columns)))
        return scipy.sparse.csr_array((band + band.T) / 2)

    def _create_scatters(self, scope: Scope) -> None:
        length, line_count = self._shape[0], math.prod(self._shape[1:])
        rows, lines = own_share(self._comm, length), own_share(self._comm, line_count)
        self._own_lines = lines

        def vector(local_size: int) -> PETSc.Vec:
            return scope.own(PETSc.Vec().createMPI((local_size, None), comm=self._comm))

        def index_set(indices: Array) -> PETSc.IS:
            return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=self._comm)

        self._slabs = vector((rows.stop - rows.start) * line_count)
        self._lines = vector((lines.stop - lines.start) * length)
        positions = self._system.layout.positions[:, self._unknowns.free]
        in_box = [
            positions[k] - kept.start for k, kept in zip(self._order, self._kept, strict=True)
        ]
        along_lines = np.arange(lines.start, lines.stop)[:, None] + line_count * np.arange(length)
        with Scope() as brief:
            source = brief.own(self._unknowns.vector())
            targets = brief.own(index_set(np.ravel_multi_index(in_box, self._shape)))
            self._to_slabs = scope.own(PETSc.Scatter().create(source, None, self._slabs, targets))
            sources = brief.own(index_set(along_lines.ravel()))
            self._to_lines = scope.own(
                PETSc.Scatter().create(self._slabs, sources, self._lines, None)
            )
