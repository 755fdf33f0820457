"""Sums of Kronecker products, applied so that the products share their work."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from dolfinx_symts._tensor.arrays import Array, apply_along, short_runs
from dolfinx_symts._tensor.band import Band

_Tail: TypeAlias = frozenset[tuple[tuple[int, ...], complex]]


class KroneckerTerm(NamedTuple):
    """``scale`` times a matrix for each axis, from one component of a function to another."""

    scale: complex
    trial: int
    test: int
    matrices: tuple[Band, ...]


class KroneckerSum:
    """Goes through the axes once, and keeps one array for each distinct remainder of the sum.

    A Laplacian so takes 3d - 2 products with a banded matrix in place of d², and a coupling of
    all pairs of axes about 5d in place of d³/2.
    """

    def __init__(self, terms: Sequence[KroneckerTerm], components: int) -> None:
        # Multiply out the matrices of short neighbouring axes.
        runs = short_runs([matrix.shape[0] for matrix in terms[0].matrices] if terms else [])
        joined = cache(_joined)
        terms = [
            term._replace(matrices=tuple(joined(term.matrices[run]) for run in runs))
            for term in terms
        ]
        self._shape = [matrix.shape[0] for matrix in terms[0].matrices] if terms else [-1]
        matrices = list(dict.fromkeys(matrix for term in terms for matrix in term.matrices))
        number = {matrix: index for index, matrix in enumerate(matrices)}

        # A tail says what is still to be done to an array: matrices, then the component to add to.
        tails: list[dict[tuple[int, ...], complex]] = [
            defaultdict(float) for _ in range(components)
        ]
        for term in terms:
            tails[term.trial][(*map(number.__getitem__, term.matrices), term.test)] += term.scale

        # A stage applies the next matrix of each tail. Arrays with equal remaining tails are added.
        self._stages: list[dict[tuple[int, int], Band]] = []
        for _ in terms[0].matrices if terms else ():
            following: dict[_Tail, int] = {}
            stage: dict[tuple[int, int], Band] = {}
            for source, tail in enumerate(tails):
                for head, scale, rest in _branches(tail):
                    edge = (source, following.setdefault(rest, len(following)))
                    matrix = matrices[head]
                    entries = scale * matrix.entries
                    if edge in stage:
                        entries = entries + stage[edge].entries
                    stage[edge] = Band(matrix.first, entries, matrix.shape[1])
            self._stages.append(stage)
            tails = [dict(rest) for rest in following]
        self._ends = tails
        self.passes = sum(map(len, self._stages))
        """The number of products with a banded matrix."""

    def add_to(self, out: Array, nodal: Array) -> None:
        """Add the product with ``nodal``. Both have a row for each component."""
        arrays = dict(enumerate(nodal.reshape(len(nodal), *self._shape)))
        for k, stage in enumerate(self._stages):
            following: dict[int, Array] = {}
            for (source, target), matrix in stage.items():
                product = apply_along(matrix, arrays[source], k)
                if target in following:
                    following[target] += product
                else:
                    following[target] = product
            arrays = following
        for source, end in enumerate(self._ends):
            for (component,), scale in end.items():
                product = arrays[source].reshape(out.shape[1:])
                out[component] += product if scale == 1 else scale * product


def _joined(matrices: tuple[Band, ...]) -> Band:
    if len(matrices) == 1:
        return matrices[0]
    dense = reduce(np.kron, (matrix.pieces[0][2] for matrix in matrices))
    return Band(np.zeros(len(dense), int), dense.T, len(dense))


def _branches(tail: Mapping[tuple[int, ...], complex]) -> Iterator[tuple[int, complex, _Tail]]:
    """Split by the next matrix. Each rest is scaled, so that proportional ones are equal."""
    paths = sorted(path for path, scale in tail.items() if scale != 0)
    for head, group in itertools.groupby(paths, key=lambda path: path[0]):
        members = list(group)
        scale = tail[members[0]]
        yield head, scale, frozenset((path[1:], tail[path] / scale) for path in members)
