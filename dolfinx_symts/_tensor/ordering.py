"""The lexicographic order, and the operator T_σ that permutes the axes.

Inside the package nodal values are arrays ``U[i_1, ..., i_d]``. The paper's flat vector, with
x_1 fastest, is such an array in Fortran order.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt

from dolfinx_symts._tensor.arrays import Array

Permutation: TypeAlias = tuple[int, ...]
T = TypeVar("T")


def as_permutation(sigma: Sequence[int], dim: int) -> Permutation:
    """Return ``sigma`` as a tuple, refusing all but a permutation of ``range(dim)``."""
    if sorted(sigma) != list(range(dim)):
        raise ValueError(
            f"sigma must list each of the axes 0 to {dim - 1} once, not {tuple(sigma)}."
        )
    return tuple(int(k) for k in sigma)


def swap(i: int, j: int, dim: int) -> Permutation:
    """Return the transposition of axes ``i`` and ``j``."""
    sigma = list(range(dim))
    sigma[i] = j
    sigma[j] = i
    return tuple(sigma)


def permuted(items: Sequence[T], sigma: Permutation) -> tuple[T, ...]:
    """Reorder something that has one entry for each axis, as T_σ reorders the axes."""
    return tuple(items[k] for k in sigma)


def inverse(sigma: Permutation) -> Permutation:
    """Return the permutation that undoes ``sigma``."""
    return tuple(sigma.index(k) for k in range(len(sigma)))


def unflatten(values: npt.ArrayLike, shape: Sequence[int]) -> Array:
    """View a lexicographic vector as an array, indexed by any component and then by axis."""
    vector = np.asarray(values)
    if vector.shape[:1] != (math.prod(shape),) or vector.ndim > 2:
        raise ValueError(
            f"A grid of {tuple(shape)} nodes needs a flat vector of {math.prod(shape)} values, "
            f"not one of shape {vector.shape}. Count nodes, not cells."
        )
    nodal = vector.reshape((*shape, *vector.shape[1:]), order="F")
    return np.moveaxis(nodal, -1, 0) if vector.ndim == 2 else nodal


def permute_vector(
    values: npt.ArrayLike,
    shape: Sequence[int],
    sigma: Sequence[int],
    *,
    move_components: bool = False,
) -> Array:
    """Apply the paper's T_σ to a flat vector, in any dimension.

    Args:
        values: Real or complex nodal values in lexicographic order, first axis fastest. A vector
            function has a column for each component.
        shape: Number of nodes along each axis.
        sigma: A permutation of ``range(d)``. Axis ``k`` of the result is axis ``sigma[k]``
            of the input.
        move_components: Permute the components like the axes, as suits a displacement.

    Returns:
        A new lexicographic vector, on the grid with ``shape[sigma[k]]`` nodes along axis ``k``.

    Raises:
        ValueError: ``sigma`` is no permutation, or ``values`` does not fit the shape.
    """
    axes = as_permutation(sigma, len(shape))
    nodal = unflatten(values, shape)
    if nodal.ndim == len(axes) and not move_components:
        return nodal.transpose(axes).flatten(order="F")
    if move_components and nodal.shape[: -len(axes)] != (len(axes),):
        raise ValueError(f"Only {len(axes)} components can move with {len(axes)} axes.")
    order = axes if move_components else range(len(nodal))
    return np.stack([nodal[c].transpose(axes).ravel(order="F") for c in order], axis=1)
