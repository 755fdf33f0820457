"""Inner products, norms and errors of combinations, in bounded memory."""

import itertools
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from dolfinx_symts._tensor.arrays import Array, apply_kronecker, blocks, outer, pick, products
from dolfinx_symts._tensor.functions.combination import Combination
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.functions.multilevel import multilevel_gram
from dolfinx_symts._tensor.grids.axis import Basis, common_rule, gram_matrix

_FEW_GRIDS = 12


def gram_of(
    functions: Sequence[Combination], derivative: int | None = None, digits: int = 9
) -> Array:
    """Return the L2 products of functions, or of derivatives, to about this many digits."""
    if functions[0].shape:
        by_component = zip(*(u.scalars for u in functions), strict=True)
        return reduce(np.add, (gram_of(each, derivative, digits) for each in by_component))
    functions = [u.merged() for u in functions]
    grids = dict.fromkeys(each.axes for u in functions for _, each in u.terms)
    if len(grids) > _FEW_GRIDS and (gram := multilevel_gram(functions, derivative)) is not None:
        return gram
    parts = [GridFunction(axes, np.array([_on_grid(u, axes) for u in functions])) for axes in grids]
    pairs = inner_products(parts, derivative)
    gram = pairs.sum(axis=(0, 1))
    if np.all(
        gram.diagonal().real >= 10.0 ** (digits - 15) * np.abs(pairs).sum(axis=(0, 1)).diagonal()
    ):
        return np.asarray(gram)
    closer = multilevel_gram(functions, derivative)
    return np.asarray(gram if closer is None else closer)


def _on_grid(u: Combination, axes: tuple[Basis, ...]) -> Array:
    own = (weight * each.values for weight, each in u.terms if each.axes == axes)
    return sum(own, start=np.zeros([axis.size for axis in axes], u.dtype))


def inner_products(parts: Sequence[GridFunction], derivative: int | None = None) -> Array:
    """Return ``G[i, j, a, b]``: the L2 product of function a of part i with b of part j."""
    count, dtype = len(parts[0].values), np.result_type(*(each.values for each in parts))
    found = np.zeros((len(parts), len(parts), count, count), dtype)
    for (i, test), (j, trial) in itertools.combinations_with_replacement(enumerate(parts), 2):
        matrices = [
            gram_matrix(*pair, k == derivative)
            for k, pair in enumerate(zip(test.axes, trial.axes, strict=True))
        ]
        found[i, j] = products(test.values, apply_kronecker(matrices, trial.values))
        found[j, i] = found[i, j].conj().T
    return found


def squared_norm(u: Combination, derivative: int | None = None, digits: int = 9) -> float:
    """Integrate ``|u|**2``, or the same for the derivative along one axis."""
    return max(float(gram_of([u], derivative, digits).real.item()), 0.0)


def squared_error(
    u: Combination, exact: Callable[[Array], Sequence[Array]], derivatives: Sequence[int | None]
) -> float:
    """Integrate ``|exact - u|**2`` block by block, summed over ``derivatives`` of ``u``.

    ``exact`` maps points of shape ``(d, m)`` to one row for each of the ``derivatives``.
    """
    rules = [common_rule(u.bases(k), extra_points=1) for k in range(u.dim)]
    points, weights = zip(*rules, strict=True)
    total = 0.0
    for block in blocks([len(each) for each in points]):
        here, root = pick(points, block), outer([np.sqrt(w) for w in pick(weights, block)]).ravel()
        x = np.stack(np.broadcast_arrays(*np.ix_(*here))).reshape(u.dim, -1)
        for row, derivative in zip(exact(x), derivatives, strict=True):
            total += _sum_of_squares(
                root * (row - u.sample(here, derivative).reshape(*u.shape, -1))
            )
    return total


def _sum_of_squares(values: Array | int) -> float:
    return float(np.vdot(values, values).real)
