"""Where each axis needs more vertices, by what its fine cells add to a combination."""

from collections.abc import Sequence

import numpy as np

from dolfinx_symts._solvers.scaling import TINY, SizeFloor
from dolfinx_symts._tensor.arrays import Array, apply_along, apply_kronecker
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.grids.adaptive import coarse_fractions, with_vertices
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.grid import Grid, axes_of
from dolfinx_symts._tensor.grids.orbits import AxisClasses

_MARKED = 0.03  # a cell is halved if its indicator is above this part of the largest
_SMALLEST = 1e-10  # of the largest coordinate, so that an estimate can still cut the cell


def indicators(grid: Grid, functions: Sequence[Combination], floor: SizeFloor) -> list[Array]:
    """Return a number for each coarse cell of each axis.

    It is the square of what the coarse nodes of that axis cannot interpolate, integrated over the
    cell's slab and divided by its width. Without that division a singularity would get too few
    cells, since its error spreads over the whole box.
    """
    coarse = axes_of(grid, grid.coarse, functions[0].degree)
    nodes = [axis.nodes for axis in coarse]
    sizes = np.max([[np.abs(c.sample(nodes)).max() for c in u.scalars] for u in functions], axis=0)
    scaled = [
        each.scaled(1 / (size + TINY))
        for u in functions
        for each, size in zip(u.scalars, floor.raised(sizes), strict=True)
    ]
    return [np.max([_detail(u, axis, k) for u in scaled], axis=0) for k, axis in enumerate(coarse)]


def _detail(u: Combination, coarse: Axis, k: int) -> Array:
    terms = tuple(term for term in u.terms if term[1].axes[k].size > coarse.size)
    if not terms:
        return np.zeros(coarse.cells)
    axes = [Axis(each.vertices, each.degree) for each in terms[0][1].axes]
    values, fine = Combination(terms).sample([each.nodes for each in axes]), axes[k]
    values -= apply_along(coarse.matrix(fine.nodes) @ fine.matrix(coarse.nodes), values, k)
    sums = [None if j == k else each.integrals[None] for j, each in enumerate(axes)]
    squares = apply_kronecker(sums, np.abs(values) ** 2).ravel() * fine.integrals
    by_cell = np.bincount(coarse.locate(fine.nodes), squares, coarse.cells)
    return np.asarray(by_cell * np.ptp(coarse.vertices) / np.diff(coarse.vertices))


def halved_where_needed(grid: Grid, indicators: Sequence[Array], classes: AxisClasses) -> Grid:
    """Halve the cells with large indicators, alike on interchangeable axes.

    Raises:
        ArithmeticError: Those cells are as small as they can be.
    """
    least, fractions = _MARKED * max(map(np.max, indicators)), coarse_fractions(grid)
    for axes in classes:
        old, low, high = fractions[axes[0]], grid.box[0][axes[0]], grid.box[1][axes[0]]
        is_marked = np.max([indicators[k] for k in axes], axis=0) >= least
        is_marked &= np.diff(old) * (high - low) > _SMALLEST * max(abs(low), abs(high))
        for k in axes:
            fractions[k] = np.union1d(old, (old[1:] + old[:-1])[is_marked] / 2)
    finer = with_vertices(grid, fractions)
    if finer.coarse == grid.coarse:
        raise ArithmeticError("It would take cells that are too small for double precision.")
    return finer
