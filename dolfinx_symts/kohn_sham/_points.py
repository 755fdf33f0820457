"""The Gauss points at which density and potential live."""

from collections.abc import Iterable

import numpy as np

from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.operator import Integrals, Operator
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.kernels.expression import Symbol, symbol
from dolfinx_symts._tensor.kernels.quadrature import Block, Data, point_blocks
from dolfinx_symts._tensor.kernels.terms import Slot, Term


class Points:
    """The points in this rank's cells, of which there may be none. Methods are collective."""

    def __init__(self, slab: Slab, per_cell: int) -> None:
        self.slab = slab
        self._degree = 2 * per_cell - 1
        self.lines = [] if slab.is_empty else slab.quadrature().lines(self._degree)
        self._blocks = point_blocks(self.lines, range(3)) if self.lines else []
        rules = [(line.points, line.weights) for line in self.lines] or [(np.empty(0),) * 2] * 3
        self.x = np.ix_(*(points for points, _ in rules))
        self.weights = outer([weights for _, weights in rules])
        self.shape = self.weights.shape

    def interpolated(self, owned: Array) -> Array:
        """Return a finite element function at the points."""
        closed = self.slab.spread(owned)[0]
        values = np.empty(self.shape, owned.dtype)
        for block in self._blocks:
            values[_window(block)] = block.interpolate(self.slab.local_axes, closed)
        return values

    def density(self, orbitals: Iterable[Array]) -> Array:
        """Return the density of doubly occupied orbitals, given on the owned nodes."""
        return np.asarray(2 * sum(np.abs(self.interpolated(orbital)) ** 2 for orbital in orbitals))

    def tested(self, values: Array) -> Array:
        """Return the integrals against the basis functions of the owned nodes."""
        closed = np.zeros(self.slab.closed_shape)
        for block in self._blocks:
            block.test(values[_window(block)], closed[0])
        return self.slab.add_up(closed)

    def integral(self, values: Array) -> float:
        """Return the integral over the box."""
        return float(self.slab.comm.allreduce(np.vdot(self.weights, values)))

    def operator(self, others: Iterable[Term], potential: Array) -> Operator:
        """Return these terms plus a potential, which may change before an `Operator.refresh`."""
        term = Term(symbol(Symbol("potential"), range(3)), self._degree, Slot(), Slot())
        data: Data = {"potential": lambda block, which: potential[_window(block)]}
        return Operator(Integrals("the Hamiltonian", self.slab, [*others, term], data))


def _window(block: Block) -> tuple[slice, ...]:
    return tuple(block.parts[k] for k in range(3))
