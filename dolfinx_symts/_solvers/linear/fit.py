"""The separable part of an operator, and its inverse on a grid that is cut among the ranks."""

import math
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_symts._parallel.collective import anywhere, recut, shares
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.linear.layers import Layers
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.band import Band
from dolfinx_symts._tensor.kernels.axis_modes import AxisPencil
from dolfinx_symts._tensor.kernels.fast_diagonalisation import FastDiagonalisation
from dolfinx_symts._tensor.kernels.quadrature import gram_diagonals
from dolfinx_symts._tensor.kernels.summary import Summary

_PROPORTIONAL = 1e-8
"""Two matrices whose ratio varies by less than this part are multiples of each other."""

_LONGEST_DENSE = 5000
"""The dense eigenvectors of an axis with more nodes than this take minutes to find."""


class SeparableFit:
    """The separable part of an operator, for one component. Its methods are collective.

    Restricting the operator to functions of one coordinate gives a banded matrix for each axis.
    Their Kronecker sum is the operator itself where that is separable, with its coefficients
    and Robin terms, and otherwise an average of it. A face that is Dirichlet throughout is left
    out; any other is treated as natural. Plane layers only change the mass matrix across them.

    Attributes:
        has_all_conditions: Whether all fixed nodes lie on the faces that are left out.
    """

    def __init__(self, slab: Slab, free: Array, component: int) -> None:
        self._slab = slab
        self.component = component
        self._kept = [self._between_dirichlet_faces(free, k) for k in range(len(slab.shape))]
        self._sizes = [kept.stop - kept.start for kept in self._kept]
        kept = self._kept[slab.long]
        self._rows = np.clip(slab.plane_bounds, kept.start, kept.stop) - kept.start
        self._window = tuple(
            slice(max(kept.start - owned.start, 0), max(kept.stop - owned.start, 0))
            for kept, owned in zip(self._kept, slab.owned, strict=True)
        )
        self._room: Array = np.empty(0)
        self.has_all_conditions = not anywhere(slab.comm, not free[component][self._window].all())

    def fit(self, summary: Summary, layers: Layers | None = None) -> None:
        """Fit to the summary of an operator. Call `factor` next."""
        slab = self._slab
        axes = range(len(slab.axes))
        masses = [gram_diagonals(axis) for axis in slab.axes]

        # Every axis sees the mean of the potential, which must count once. It goes to the axis
        # across the layers, since they would weigh it on any other.
        holder = slab.long if layers is None else layers.axis
        mean = summary.totals[self.component].real / slab.volume
        kept = np.zeros(len(axes))
        if layers is not None:
            kept = layers.sides[:, self.component] / slab.volume
        kept[holder] = mean - kept.sum()
        stiffnesses = [
            summary.along[k][self.component].real * (slab.axes[k].length / slab.volume)
            - (mean - kept[k]) * masses[k]
            for k in axes
        ]

        # If the layers weigh the other axes differently, the banded solves must run across them.
        weights = [] if layers is None else self._layer_weights(layers, masses[holder])
        if weights:
            masses[holder] = np.mean(weights, axis=0)
        is_alike = all(np.allclose(weight, masses[holder], _PROPORTIONAL, 0) for weight in weights)
        if is_alike or (holder != slab.long and self._sizes[slab.long] > _LONGEST_DENSE):
            weights = []
        banded = holder if weights else slab.long

        self._order = (banded, *(k for k in axes if k != banded))
        self._lines = shares(math.prod(self._sizes) // self._sizes[banded], slab.comm.size)
        self.inverse = FastDiagonalisation(
            [self._pencil(stiffnesses[k], masses[k], k) for k in self._order],
            [self._matrix(weight, banded) for weight in weights],
        )

    def _layer_weights(self, layers: Layers, mass: Array) -> list[Array]:
        """Return the other axes' weights, scaled like the mass; none unless all are definite."""
        weights = np.delete(layers.weights[:, self.component], layers.axis, axis=0)
        if not np.all(weights[:, :, mass.shape[1] // 2] > 0):
            return []
        return [weight * (mass.sum() / weight.sum()) for weight in weights]

    def uniform_density(self, mass: Summary) -> complex | None:
        """Return the factor by which an operator differs from the L2 product, if there is one."""
        total = mass.totals[self.component]
        for along, axis in zip(mass.along, self._slab.axes, strict=True):
            uniform = total * gram_diagonals(axis)
            if not np.allclose(along[self.component] * axis.length, uniform, _PROPORTIONAL, 0):
                return None
        return complex(total / self._slab.volume)

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times its mass matrix."""
        rank = self._slab.comm.rank
        self.inverse.factor(shift, slice(*self._lines[rank : rank + 2]))

    @np.errstate(all="ignore")  # A singular fit is for the solver to find.
    def solve_in_place(self, owned: Array) -> None:
        """Replace a right-hand side by the solution."""
        comm = self._slab.comm
        view = owned[self.component][self._window].transpose(self._order)

        # The transforms need slabs across the banded axis, and the banded solves whole lines.
        as_owned = self._order.index(self._slab.long), self._rows
        as_slabs = as_owned
        if self._order[0] != self._slab.long:
            as_slabs = 0, shares(self._sizes[self._order[0]], comm.size)
        as_lines = 1, self._lines

        slabs = recut(comm, view, as_owned, as_slabs)
        if (self._room.shape, self._room.dtype) != (slabs.shape, slabs.dtype):
            self._room = np.empty(slabs.shape, slabs.dtype)
        self._room[...] = slabs
        values = self.inverse.to_modes(self._room)
        shape = values.shape
        values = recut(comm, values.reshape(shape[0], self._lines[-1]), as_slabs, as_lines)
        values = self.inverse.solve_lines(values)
        values = recut(comm, values, as_lines, as_slabs).reshape(shape)
        view[...] = recut(comm, self.inverse.from_modes(values), as_slabs, as_owned)

    def mode(self, factors: Sequence[Array]) -> Array:
        """Return one of the `FastDiagonalisation.lowest_modes` on the owned nodes."""
        rank = self._slab.comm.rank
        owned = np.zeros(self._slab.owned_shape, PETSc.ScalarType)
        view = owned[self.component][self._window].transpose(self._order)
        view[...] = outer([factors[0][slice(*self._rows[rank : rank + 2])], *factors[1:]])
        return owned

    def _pencil(self, stiffness: Array, mass: Array, k: int) -> AxisPencil:
        matrix = self._matrix(stiffness, k)
        return AxisPencil((matrix + matrix.T) / 2, self._matrix(mass, k))

    def _matrix(self, diagonals: Array, k: int) -> scipy.sparse.csr_array:
        if k not in self._slab.kind.periodic:
            return Band.square(diagonals[self._kept[k]]).sparse()
        size = self._slab.shape[k]
        rows, offsets = np.indices(diagonals.shape).reshape(2, -1)
        columns = rows + offsets - diagonals.shape[1] // 2
        return scipy.sparse.csr_array(
            (diagonals.ravel(), (rows % size, columns % size)), shape=(size, size)
        )

    def _between_dirichlet_faces(self, free: Array, k: int) -> slice:
        slab = self._slab
        size = slab.shape[k]
        if k in slab.kind.periodic:
            return slice(0, size)
        nodes = np.arange(size)[slab.owned[k]]
        planes = np.moveaxis(free[self.component], k, 0)
        low, high = (anywhere(slab.comm, planes[nodes == end].any()) for end in (0, size - 1))
        return slice(0 if low else 1, size if high else size - 1)
