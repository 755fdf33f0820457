"""Inner products, norms and errors of combinations, in bounded memory."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from dolfinx_symts._tensor.arrays import Array, apply_along, apply_kronecker, blocks, outer, pick
from dolfinx_symts._tensor.axis import common_rule, gram_matrix
from dolfinx_symts._tensor.combination import Combination
from dolfinx_symts._tensor.component import Component


def inner_products(
    weights: Sequence[float], components: Sequence[Component], derivative: int | None = None
) -> Array:
    """Return ``G[a, b]``, the L2 products of function a of one term with function b of another.

    The result has shape ``(terms, terms, functions, functions)`` and includes the weights.
    """
    dim = len(components[0].axes)
    count = math.prod(components[0].values.shape[:-dim])
    dtype = np.result_type(float, *(each.values for each in components))
    products = np.zeros((len(components), len(components), count, count), dtype)
    for (i, test), (j, trial) in itertools.combinations_with_replacement(enumerate(components), 2):
        matrices = [gram_matrix(test.axes[k], trial.axes[k], k == derivative) for k in range(dim)]
        tested = apply_kronecker(matrices, trial.values).reshape(count, -1)
        products[i, j] = weights[i] * weights[j] * test.values.reshape(count, -1).conj() @ tested.T
        products[j, i] = products[i, j].conj().T
    return products


def squared_norm(u: Combination, derivative: int | None = None, digits: int = 9) -> float:
    """Integrate ``|u|**2``, or the same for a derivative, to at least this many digits."""
    weights, components = zip(*u.terms, strict=True)
    products = inner_products(weights, components, derivative).real
    if products.sum() >= 10.0 ** (digits - 15) * np.abs(products).sum():
        return float(products.sum())
    return _squared_norm_of_small_sum(u, derivative)


def _squared_norm_of_small_sum(u: Combination, derivative: int | None) -> float:
    """Add the terms before squaring, so that a difference of close functions keeps its digits.

    Each term is fine along at most one axis. With an orthonormal basis for what is coarse on
    each axis, u splits into a coarse core and one remainder per axis, all mutually orthogonal.
    """
    longest = [int(np.argmax(each.values.shape)) for _, each in u.terms]
    samples, frames = [], []
    for k in range(u.dim):
        points, weights = common_rule(u.bases(k))
        root = np.sqrt(weights)[:, None]
        sampled = {
            basis: scipy.sparse.csr_array(basis.matrix(points, k == derivative).multiply(root))
            for basis in u.bases(k)
        }
        coarse = dict.fromkeys(
            each.axes[k] for (_, each), axis in zip(u.terms, longest, strict=True) if axis != k
        )
        columns = [sampled[basis].toarray() for basis in coarse] or [root]
        samples.append(sampled)
        frames.append(scipy.linalg.orth(np.hstack(columns)))

    def in_frames(component: Component, skip: int | None = None) -> Array:
        values = component.values
        for k, basis in enumerate(component.axes):
            if k != skip:
                values = apply_along(frames[k].T @ samples[k][basis], values, k)
        return values

    cores = [weight * in_frames(each) for weight, each in u.terms]
    total = _sum_of_squares(sum(cores))
    for k in sorted(set(longest)):
        own = [t for t, axis in enumerate(longest) if axis == k]
        pieces = [(frames[k], -np.sum([cores[t] for t in own], axis=0))]
        for weight, each in (u.terms[t] for t in own):
            pieces.append((samples[k][each.axes[k]], weight * in_frames(each, skip=k)))
        lines = [np.moveaxis(values, k, 0).reshape(values.shape[k], -1) for _, values in pieces]
        for columns_part, rows in blocks((lines[0].shape[1], len(frames[k]))):
            total += _sum_of_squares(
                sum(
                    matrix[rows] @ values[:, columns_part]
                    for (matrix, _), values in zip(pieces, lines, strict=True)
                )
            )
    return total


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
            total += _sum_of_squares(root * (row - u.sample(here, derivative).ravel()))
    return total


def _sum_of_squares(values: Array | int) -> float:
    return float(np.vdot(values, values).real)
