"""Fast diagonalisation as a PETSc preconditioner, fitted to the operator."""

import math
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_symts._parallel.collective import anywhere, shares
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.band import Band
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.kernels.fast_diagonalisation import FastDiagonalisation
from dolfinx_symts._tensor.kernels.quadrature import gauss_line
from dolfinx_symts._tensor.kernels.summary import Summary

NAME = "fast diagonalisation"
_UNIFORM = 1e-8  # a density that varies less has no effect on the iterations
_ROW_NOISE = 1e-12  # the round-off of a row sum, relative to the diagonal
_NEARLY_SINGULAR = 1e-3  # in spacings; a fit whose lowest eigenvalue is less gets a shift


class SeparableFit:
    """The separable part of an operator, for one component. Its methods are collective.

    Restricting the operator to functions of one coordinate gives a banded matrix for each axis.
    Their Kronecker sum is the operator itself where that is separable, with its coefficients
    and Robin terms, and otherwise an average of it. A face that is Dirichlet throughout is left
    out; any other is treated as natural.

    The transforms work on slabs across the longest axis and the banded solves on lines along
    it, so each application redistributes the vector there and back.
    """

    def __init__(self, slab: Slab, free: Array, component: int) -> None:
        self._slab, self._component, self._comm = slab, component, slab.comm
        self._order = (slab.long, *(k for k in range(len(slab.shape)) if k != slab.long))
        self._kept = [self._between_dirichlet_faces(free, k) for k in range(len(slab.shape))]
        kept = self._kept[slab.long]
        self._rows = np.clip(slab.plane_bounds, kept.start, kept.stop) - kept.start
        self._own_rows = slice(*self._rows[self._comm.rank : self._comm.rank + 2])
        self._window = tuple(
            slice(max(each.start - owned.start, 0), max(each.stop - owned.start, 0))
            for each, owned in zip(self._kept, slab.owned, strict=True)
        )
        line_count = math.prod(self._kept[k].stop - self._kept[k].start for k in self._order[1:])
        self._lines = shares(line_count, self._comm.size)

    def fit(self, summary: Summary) -> None:
        """Fit to the summary of an operator. Call `factor` next."""
        stiffness: list[scipy.sparse.csr_array] = []
        mass = []
        for k in self._order:
            axis = self._slab.axes[k]
            diagonals = summary.along[k][self._component].real * (
                np.ptp(axis.vertices) / self._slab.volume
            )
            gram = _gram(axis)
            if stiffness:  # every axis sees the mean of the potential; count it once
                diagonals = (
                    diagonals - summary.totals[self._component].real / self._slab.volume * gram
                )
            band = self._matrix(diagonals, k)
            stiffness.append((band + band.T) / 2)
            mass.append(self._matrix(gram, k))
        self.inverse = FastDiagonalisation(stiffness, mass)

    def uniform_density(self, mass: Summary) -> float | None:
        """Return the positive factor by which an operator differs from the L2 product, if any."""
        slab, total = self._slab, float(mass.totals[0].real)
        is_uniform = total > 0 and all(
            np.allclose(along * np.ptp(axis.vertices), total * _gram(axis), _UNIFORM, 0)
            for along, axis in zip(mass.along, slab.axes, strict=True)
        )
        return total / slab.volume if is_uniform else None

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times the mass matrix."""
        self.inverse.factor(shift, slice(*self._lines[self._comm.rank : self._comm.rank + 2]))

    def solve_in_place(self, owned: Array) -> None:
        """Replace a right-hand side by the solution."""
        view = owned[self._component][self._window].transpose(self._order)
        modes = self.inverse.to_modes(view)
        slabs = np.ascontiguousarray(modes.reshape(len(modes), self._lines[-1]).T)
        slabs = self._solve_lines(slabs) if self._comm.size > 1 else self.inverse.solve_lines(slabs)
        view[...] = self.inverse.from_modes(np.ascontiguousarray(slabs.T).reshape(view.shape))

    def mode(self, factors: Sequence[Array]) -> Array:
        """Return one of the `FastDiagonalisation.lowest_modes` on the owned nodes."""
        owned = np.zeros(self._slab.owned_shape, PETSc.ScalarType)
        view = owned[self._component][self._window].transpose(self._order)
        view[...] = outer([factors[0][self._own_rows], *factors[1:]])
        return owned

    def _matrix(self, diagonals: Array, k: int) -> scipy.sparse.csr_array:
        if k not in self._slab.kind.periodic:
            return Band.square(diagonals[self._kept[k]]).sparse()
        size, (rows, offsets) = self._slab.shape[k], np.indices(diagonals.shape).reshape(2, -1)
        columns = rows + offsets - diagonals.shape[1] // 2
        return scipy.sparse.csr_array(
            (diagonals.ravel(), (rows % size, columns % size)), shape=(size, size)
        )

    def _solve_lines(self, slabs: Array) -> Array:
        """Solve for ``slabs[line, own row]``, by way of ``lines[own line, row]``."""
        comm, rows, lines = self._comm, np.diff(self._rows), np.diff(self._lines)
        sent, received = lines * rows[comm.rank], rows * lines[comm.rank]
        flat = np.empty(received.sum(), slabs.dtype)
        comm.Alltoallv([slabs, sent], [flat, received])
        pieces = np.split(flat, np.cumsum(received)[:-1])
        blocks = [
            each.reshape(lines[comm.rank], count) for each, count in zip(pieces, rows, strict=True)
        ]
        solved = self.inverse.solve_lines(np.hstack(blocks))
        for block, values in zip(blocks, np.hsplit(solved, self._rows[1:-1]), strict=True):
            block[...] = values
        comm.Alltoallv([flat, received], [slabs, sent])
        return slabs

    def _between_dirichlet_faces(self, free: Array, k: int) -> slice:
        size = self._slab.shape[k]
        if k in self._slab.kind.periodic:
            return slice(0, size)
        nodes = np.arange(size)[self._slab.owned[k]]
        planes = np.moveaxis(free[self._component], k, 0)
        low, high = (anywhere(self._comm, planes[nodes == end].any()) for end in (0, size - 1))
        return slice(0 if low else 1, size if high else size - 1)


def _gram(axis: Axis) -> Array:
    """Return the diagonals of an axis's mass matrix."""
    pairs = gauss_line(axis, 2 * axis.degree + 1).pairs(False, False)
    return pairs.combine_rows(np.ones(1)).reshape(axis.size, -1)


class SeparablePreconditioner:
    """A Python context for PETSc's PC that inverts a `SeparableFit` for each component."""

    def __init__(self, unknowns: Unknowns) -> None:
        self._unknowns, slab = unknowns, unknowns.slab
        self._stepped: tuple[Summary, Summary] | None = None
        solved = [c for c in range(slab.components) if anywhere(slab.comm, unknowns.free[c].any())]
        self._fits = [SeparableFit(slab, unknowns.free, c) for c in solved]

    def fit(self, summary: Summary) -> None:
        """Fit an operator. Call `factor` next."""
        for each in self._fits:
            each.fit(summary)

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times the mass matrix."""
        for each in self._fits:
            each.factor(shift)

    def prepare_for_linear_solve(self, summary: Summary) -> None:
        """Fit and factor, keeping the fit definite if the operator is so itself."""
        self.fit(summary)
        free, comm = self._unknowns.free, self._unknowns.slab.comm
        potential = summary.row_sums.real + _ROW_NOISE * np.abs(summary.diagonal)
        is_definite = not anywhere(comm, np.any(potential[free] < 0))
        for each in self._fits:
            inverse = each.inverse
            is_doubtful = is_definite and not inverse.is_clearly_definite
            needs_shift = is_doubtful and inverse.lowest < _NEARLY_SINGULAR * inverse.spacing
            each.factor(inverse.spacing - inverse.lowest if needs_shift else 0.0)

    def prepare_for_step(self, stiffness: Summary, mass: Summary, shift: float) -> None:
        """Do the same for stiffness plus ``shift`` times mass.

        With a uniform density the fits of all shifts share their modes, which are computed once.
        """
        if self._stepped != (stiffness, mass):
            self._stepped, self._density = (stiffness, mass), self._fits[0].uniform_density(mass)
            if self._density:
                self.fit(stiffness)
        if self._density:
            self.factor(shift * self._density)
        else:
            self.prepare_for_linear_solve(stiffness.plus(shift, mass))

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue of the fit."""
        return min(each.inverse.lowest for each in self._fits)

    @property
    def spacing(self) -> float:
        """The order of the distance between its lowest eigenvalues."""
        return min(each.inverse.spacing for each in self._fits)

    def lowest_modes(self, count: int) -> list[Array]:
        """Return its lowest eigenvectors, on the owned nodes."""
        found = [
            (value, fit, factors)
            for fit in self._fits
            for value, factors in fit.inverse.lowest_modes(count)
        ]
        return [
            fit.mode(factors) for _, fit, factors in sorted(found, key=lambda each: each[0])[:count]
        ]

    def solve(self, owned: Array) -> Array:
        """Return the approximate solution, in place of a right-hand side on the owned nodes."""
        for each in self._fits:
            each.solve_in_place(owned)
        return owned

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Do the same for PETSc."""
        y.array[:] = self._unknowns.of(self.solve(self._unknowns.expand(x)))
