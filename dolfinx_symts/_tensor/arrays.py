"""Operations on d-dimensional arrays, one axis at a time."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import scipy.sparse

from dolfinx_symts._tensor.band import Band

Array: TypeAlias = npt.NDArray[Any]
Matrix: TypeAlias = Array | scipy.sparse.csr_array | Band

BLOCK_SIZE = 2**18
"""Number of entries that a piece of a large tensor grid may have."""

_DENSE_SIZE = 64
"""Up to this size a dense product beats a sparse one, which has to copy its operand."""

_MERGED_SIZE = 50
_SHORT_RUN = 48
"""Lines that interleave within this many entries are too many tiny products for BLAS."""


def apply_along(matrix: Matrix, values: Array, axis: int) -> Array:
    """Multiply every line of ``values`` along ``axis`` by ``matrix``."""
    before = values.shape[:axis]
    size = values.shape[axis]
    after = values.shape[axis + 1 :]
    count = math.prod(before)
    rows = matrix.shape[0]
    stride = math.prod(after)
    lines = values.reshape(count, size, stride)
    if isinstance(matrix, Band):
        if len(matrix.pieces) > 1:
            result = np.empty((count, rows, stride), np.result_type(matrix.entries, values))
            for part, window, dense in matrix.pieces:
                if stride == 1:
                    np.matmul(lines[:, window, 0], dense.T, out=result[:, part, 0])
                else:
                    np.matmul(dense, lines[:, window], out=result[:, part])
            return result.reshape(*before, rows, *after)
        _, window, matrix = matrix.pieces[0]
        lines = lines[:, window]
        size = window.stop - window.start
    elif not isinstance(matrix, np.ndarray) and min(matrix.shape) <= _DENSE_SIZE:
        matrix = matrix.toarray()

    if not isinstance(matrix, np.ndarray):
        product = matrix @ lines.transpose(1, 0, 2).reshape(size, -1)
        result = product.reshape(rows, count, stride).transpose(1, 0, 2)
    elif stride == 1:
        result = lines[:, :, 0] @ matrix.T
    elif max(size, rows) * stride <= _SHORT_RUN and count > 100:
        result = lines.reshape(count, -1) @ np.kron(matrix.T, np.eye(stride))
    else:
        result = matrix @ lines
    return result.reshape(*before, rows, *after)


def apply_kronecker(matrices: Sequence[Matrix | None], values: Array) -> Array:
    """Apply one matrix to each of the last axes of ``values``; ``None`` leaves an axis alone.

    The order is the one with the fewest operations. Matrices that shrink the array go first,
    so no intermediate is larger than both the input and the output.
    """
    offset = values.ndim - len(matrices)
    order = [
        (1 / max(matrix.shape[1], 1) - 1 / max(matrix.shape[0], 1), -k, matrix)
        for k, matrix in enumerate(matrices)
        if matrix is not None
    ]
    for _, minus_k, matrix in sorted(order):
        values = apply_along(matrix, values, offset - minus_k)
    return values


def short_runs(sizes: Sequence[int]) -> list[slice]:
    """Group neighbouring axes that are so short that they are quicker to multiply as one."""
    runs: list[slice] = []
    for k in reversed(range(len(sizes))):
        if runs and math.prod(sizes[k : runs[0].stop]) <= _MERGED_SIZE:
            runs[0] = slice(k, runs[0].stop)
        else:
            runs.insert(0, slice(k, k + 1))
    return runs


def outer(factors: Sequence[Array]) -> Array:
    """Return the tensor product of vectors."""
    return np.asarray(math.prod(np.ix_(*factors)))


def blocks(shape: Sequence[int], size: int = BLOCK_SIZE) -> Iterator[tuple[slice, ...]]:
    """Cut an index box into blocks of at most ``size`` entries, long in the last axes."""
    steps: list[int] = []
    for length in reversed(shape):
        steps.insert(0, max(1, min(length, size // math.prod(steps))))
    sides = zip(shape, steps, strict=True)
    cuts = ([slice(i, min(i + step, end)) for i in range(0, end, step)] for end, step in sides)
    return itertools.product(*cuts)


def pick(vectors: Sequence[Array], block: Sequence[slice]) -> list[Array]:
    """Cut each vector to its side of a block."""
    return [vector[part] for vector, part in zip(vectors, block, strict=True)]


def products(left: Array, right: Array) -> Array:
    """Return the dot products of two stacks of arrays, the left one conjugated."""
    return np.asarray(left.reshape(len(left), -1).conj() @ right.reshape(len(right), -1).T)


def folded(values: Array, axes: Iterable[int]) -> Array:
    """Return a copy in which both end planes along these axes hold their sum."""
    values = values.copy()
    for k in axes:
        planes = np.moveaxis(values, k, 0)
        planes[[0, -1]] = planes[0] + planes[-1]
    return values
