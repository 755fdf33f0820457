"""What solvers need to know of an operator beside its action."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
import numpy.typing as npt

from dolfinx_symts._tensor.arrays import Array, along_axis
from dolfinx_symts._tensor.band import Band
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.kernels.kernel import Kernel, pairs_of, squares_of, tests_of
from dolfinx_symts._tensor.kernels.quadrature import Line
from dolfinx_symts._tensor.kernels.terms import Term


@dataclass(frozen=True, eq=False)
class Summary:
    """Arrays that are linear in the operator. Each has a row for every component."""

    diagonal: Array
    row_sums: Array
    along: list[Array]
    """For each axis, the diagonals of the operator on functions of that coordinate alone."""
    totals: Array
    """The operator on constants."""


def weighted_sum(parts: Sequence[tuple[complex, Summary]]) -> Summary:
    """Return the summary of a weighted sum of operators."""
    weights = [weight for weight, _ in parts]
    arrays = [
        (summary.diagonal, summary.row_sums, summary.totals, *summary.along) for _, summary in parts
    ]
    diagonal, row_sums, totals, *along = (
        reduce(np.add, map(np.multiply, weights, same)) for same in zip(*arrays, strict=True)
    )
    return Summary(diagonal, row_sums, along, totals)


def summarise(
    kernel: Kernel | None, shape: Sequence[int], degree: int, dtype: npt.DTypeLike
) -> Summary:
    """Integrate a kernel's coefficients once for all parts of its summary."""
    components, *sizes = shape
    diagonal = np.zeros(shape, dtype)
    row_sums = np.zeros(shape, dtype)
    along = [np.zeros((components, size, 2 * degree + 1), dtype) for size in sizes]
    totals = np.zeros(components, dtype)

    # Each of these returns the array that a term adds to, or None if the term has no share in it.
    def to_diagonal(term: Term) -> Array | None:
        assert term.trial is not None
        if term.test.component != term.trial.component:
            return None
        return diagonal[term.test.component]

    def to_row_sums(term: Term) -> Array | None:
        assert term.trial is not None
        return row_sums[term.test.component] if term.trial.derivative is None else None

    def to_axis(k: int, term: Term) -> Array | None:
        assert term.trial is not None
        derivatives = {term.test.derivative, term.trial.derivative}
        if to_diagonal(term) is None or not derivatives <= {None, k}:
            return None
        return along_axis(along[k][term.test.component], k, len(sizes))

    def to_totals(term: Term) -> Array | None:
        is_plain = term.test == term.trial and term.test.derivative is None
        return totals[term.test.component, ...].reshape([1] * len(sizes)) if is_plain else None

    def tables_of_axis(k: int, term: Term, j: int, line: Line) -> Band:
        return pairs_of(term, j, line) if j == k else line.total

    per_axis = [(partial(to_axis, k), partial(tables_of_axis, k)) for k in range(len(sizes))]
    if kernel is not None:
        totals_request = to_totals, partial(tables_of_axis, -1)
        kernel.integrals(
            [(to_diagonal, squares_of), (to_row_sums, tests_of), *per_axis, totals_request]
        )
    return Summary(diagonal, row_sums, along, totals)


def matrix_entries(
    kernel: Kernel, axes: Sequence[Axis], numbers: Array, dtype: npt.DTypeLike
) -> tuple[Array, Array, Array]:
    """Return rows, columns and values of the matrix, for nodes that have these ``numbers``."""
    sizes = kernel.shape[1:]
    degree = axes[0].degree
    width = 2 * degree + 1
    couplings: dict[tuple[int, int], Array] = defaultdict(
        lambda: np.zeros([size * width for size in sizes], dtype)
    )

    def to_coupling(term: Term) -> Array:
        assert term.trial is not None
        return couplings[term.test.component, term.trial.component]

    kernel.integrals([(to_coupling, pairs_of)])

    # Only two nodes of one cell are coupled.
    tests = []
    trials = []
    places = []
    for size, axis in zip(sizes, axes, strict=True):
        test, offset = np.indices((size, width)).reshape(2, -1)
        trial = test + offset - degree
        low = np.minimum(test, trial)
        high = np.maximum(test, trial)
        end_of_cell = degree * ((low + axis.trim[0]) // degree + 1) + 1 - axis.trim[0]
        coupled = (low >= 0) & (high < size) & (high < end_of_cell)
        tests.append(test[coupled])
        trials.append(trial[coupled])
        places.append(np.flatnonzero(coupled))

    # The entries of the matrix are the tensor product of those pairs.
    parts = [
        (numbers[i][np.ix_(*tests)], numbers[j][np.ix_(*trials)], values[np.ix_(*places)])
        for (i, j), values in couplings.items()
    ]
    rows, columns, values = (
        np.concatenate(arrays, axis=None) for arrays in zip(*parts, strict=True)
    )
    return rows, columns, values
