"""Fast diagonalisation as a preconditioner, fitted to the operator."""

import itertools
import math
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import scipy.sparse

from dolfinx_symts._parallel.collective import anywhere, shares, summed
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.hermitian import ROW_NOISE
from dolfinx_symts._solvers.operator import AnyOperator, Integrals, Operator, plain_mass
from dolfinx_symts._solvers.scaling import TINY, component_sizes
from dolfinx_symts._solvers.unknowns import Solve, Unknowns
from dolfinx_symts._tensor.arrays import Array, outer, pick
from dolfinx_symts._tensor.band import Band
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.kernels.fast_diagonalisation import FastDiagonalisation
from dolfinx_symts._tensor.kernels.quadrature import gauss_line
from dolfinx_symts._tensor.kernels.summary import Summary
from dolfinx_symts._tensor.kernels.terms import Slot, Term

NAME = "fast diagonalisation"
_UNIFORM = 1e-8  # a density that varies less has no effect on the iterations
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
        self._slab, self.component, self._comm = slab, component, slab.comm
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
            diagonals = summary.along[k][self.component].real * (axis.length / self._slab.volume)
            gram = _gram(axis)
            if stiffness:  # every axis sees the mean of the potential; count it once
                diagonals = (
                    diagonals - summary.totals[self.component].real / self._slab.volume * gram
                )
            band = self._matrix(diagonals, k)
            stiffness.append((band + band.T) / 2)
            mass.append(self._matrix(gram, k))
        self.inverse = FastDiagonalisation(stiffness, mass)

    def uniform_density(self, mass: Summary) -> complex | None:
        """Return the factor by which an operator differs from the L2 product, if there is one."""
        slab, total = self._slab, mass.totals[self.component]
        is_uniform = all(
            np.allclose(along[self.component] * axis.length, total * _gram(axis), _UNIFORM, 0)
            for along, axis in zip(mass.along, slab.axes, strict=True)
        )
        return total / slab.volume if is_uniform else None

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times the mass matrix."""
        self.inverse.factor(shift, slice(*self._lines[self._comm.rank : self._comm.rank + 2]))

    @np.errstate(all="ignore")  # a singular fit is for the solver to find
    def solve_in_place(self, owned: Array) -> None:
        """Replace a right-hand side by the solution."""
        view = owned[self.component][self._window].transpose(self._order)
        modes = self.inverse.to_modes(view)
        slabs = np.ascontiguousarray(modes.reshape(len(modes), self._lines[-1]).T)
        slabs = self._solve_lines(slabs) if self._comm.size > 1 else self.inverse.solve_lines(slabs)
        view[...] = self.inverse.from_modes(np.ascontiguousarray(slabs.T).reshape(view.shape))

    def mode(self, factors: Sequence[Array]) -> Array:
        """Return one of the `FastDiagonalisation.lowest_modes` on the owned nodes."""
        owned = np.zeros(self._slab.owned_shape, PETSc.ScalarType)
        view = owned[self.component][self._window].transpose(self._order)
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
        planes = np.moveaxis(free[self.component], k, 0)
        low, high = (anywhere(self._comm, planes[nodes == end].any()) for end in (0, size - 1))
        return slice(0 if low else 1, size if high else size - 1)


def _gram(axis: Axis, of_slopes: bool = False) -> Array:
    """Return the diagonals of an axis's mass matrix, or of its stiffness matrix."""
    pairs = gauss_line(axis, 2 * axis.degree + 1).pairs(of_slopes, of_slopes)
    return pairs.combine_rows(np.ones(1)).reshape(axis.size, -1)


def laplacian_ratios(slab: Slab) -> Array:
    """Return the diagonal of the Laplacian over that of the mass matrix, on the owned nodes."""
    ratios = [_gram(axis, True)[:, axis.degree] / _gram(axis)[:, axis.degree] for axis in slab.axes]
    return np.asarray(sum(np.ix_(*pick(ratios, slab.owned))))[None]


class SeparablePreconditioner:
    """Inverts a `SeparableFit` for each component. Its methods are collective.

    Shifts and eigenvalues refer to the L2 product, times one of the ``densities`` for each.
    """

    def __init__(self, unknowns: Unknowns, densities: Array | None = None) -> None:
        self._unknowns, slab = unknowns, unknowns.slab
        self._densities = np.ones(slab.components) if densities is None else densities.ravel()
        self._fitted: Summary | None = None
        solved = [c for c in range(slab.components) if anywhere(slab.comm, unknowns.free[c].any())]
        self._fits = [SeparableFit(slab, unknowns.free, c) for c in solved]

    def fit(self, summary: Summary) -> None:
        """Fit an operator. Call `factor` next."""
        for each in self._fits if summary is not self._fitted else ():
            each.fit(summary)
        self._fitted = summary

    def factor(self, shift: float) -> None:
        """Get ready to invert the fit plus ``shift`` times the mass matrix."""
        for each in self._fits:
            each.factor(shift * self._densities[each.component])

    def prepare(self, operator: AnyOperator) -> None:
        """Fit and factor, keeping the fit definite if the operator is so itself.

        Parts that are multiples of the L2 product leave the modes of the fit as they are, so
        those are computed once for all sizes of a time step.
        """
        (weight, first), *others = operator.parts
        shifts = np.zeros(len(self._densities))
        for (factor, part), each in itertools.product(others, self._fits):
            density = each.uniform_density(part.summary)
            shifts[each.component] += np.nan if density is None else (factor * density).real
        is_shifted = weight == 1 and not np.isnan(shifts).any()
        self.fit(first.summary if is_shifted else operator.summary)
        free, summary = self._unknowns.free, operator.summary
        potential = summary.row_sums.real + ROW_NOISE * np.abs(summary.diagonal)
        for each in self._fits:
            c, inverse, comm = each.component, each.inverse, self._unknowns.slab.comm
            shift = shifts[c] if is_shifted else 0.0
            is_definite = not anywhere(comm, np.any(potential[c][free[c]] < 0))
            is_doubtful = is_definite and not inverse.is_clearly_definite
            if is_doubtful and inverse.lowest + shift < _NEARLY_SINGULAR * inverse.spacing:
                shift = inverse.spacing - inverse.lowest
            each.factor(shift)

    @property
    def lowest(self) -> float:
        """The lowest eigenvalue of the fit."""
        return min(each.inverse.lowest / self._densities[each.component] for each in self._fits)

    @property
    def spacing(self) -> float:
        """The order of the distance between its lowest eigenvalues."""
        return min(each.inverse.spacing / self._densities[each.component] for each in self._fits)

    def lowest_modes(self, count: int) -> list[Array]:
        """Return its lowest eigenvectors, on the owned nodes."""
        found = [
            (value / self._densities[fit.component], fit, factors)
            for fit in self._fits
            for value, factors in fit.inverse.lowest_modes(count)
        ]
        lowest = sorted(found, key=lambda each: each[0])[:count]
        return [fit.mode(f) / math.sqrt(self._densities[fit.component]) for _, fit, f in lowest]

    def solve(self, load: Array) -> Array:
        """Return the approximate solution on the owned nodes, with zeros on the fixed ones."""
        owned = load * self._unknowns.free
        for each in self._fits:
            each.solve_in_place(owned)
        owned *= self._unknowns.free
        return np.asarray(owned)


def scaled_inverse(
    separable: SeparablePreconditioner, operator: AnyOperator, free: Array, by_node: bool
) -> Solve:
    """Invert a constant operator, between scalings that give it this one's diagonal. Collective.

    That suits smooth coefficients of any contrast. Without ``by_node`` it is scaled to the softest
    material as a whole, which leaves a few clusters of eigenvalues if there are few materials.
    """
    slab, stencil, degree = operator.slab, operator.stencil, 2 * operator.slab.axes[0].degree + 1
    diagonal, terms = np.abs(operator.diagonal), []
    weights = plain_mass(slab).diagonal.real * laplacian_ratios(slab) / (diagonal + TINY)
    for c in range(slab.components):
        edges = np.ix_(*pick([np.diff(a.nodes, append=a.nodes[-1]) for a in slab.axes], slab.owned))
        parts = [
            np.abs(each[c]) * h**2 for each, h in zip(stencil.conductances, edges, strict=True)
        ]
        sums = [
            np.vdot(weights[c], each) for each in (*parts, np.abs(stencil.potential[c]) * free[c])
        ]
        means = summed(slab.comm, np.array(sums)) / slab.volume
        slots = [Slot(c, k) for k in (*range(len(parts)), None)]
        terms += [Term(float(a), degree, slot, slot) for a, slot in zip(means, slots, strict=True)]
    model = Operator(Integrals("the model", slab, terms))
    separable.prepare(model)
    ratios = model.diagonal.real / (diagonal + TINY) * free
    factors = np.sqrt(ratios if by_node else component_sizes(slab.comm, ratios))
    return lambda load: factors * separable.solve(factors * load)
