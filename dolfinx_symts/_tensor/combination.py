"""A weighted sum of components, evaluated without the fine grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_symts._tensor.arrays import Array, apply_kronecker, blocks, pick
from dolfinx_symts._tensor.axis import Basis
from dolfinx_symts._tensor.component import Component

_POINTS_AT_ONCE = 2**13
"""Few enough for the temporaries to stay in cache."""


@dataclass(frozen=True, eq=False)
class Combination:
    """The function ``sum(weight * component for weight, component in terms)``."""

    terms: tuple[tuple[float, Component], ...]

    @classmethod
    def of(cls, weights: Iterable[float], components: Iterable[Component]) -> "Combination":
        """Pair weights with components."""
        return cls(tuple(zip(weights, components, strict=True)))

    def __add__(self, other: "Combination") -> "Combination":
        return Combination(self.terms + other.terms)

    def __sub__(self, other: "Combination") -> "Combination":
        return self + other.scaled(-1)

    def scaled(self, factor: float) -> "Combination":
        """Return this function times ``factor``."""
        return Combination(tuple((factor * weight, each) for weight, each in self.terms))

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.terms[0][1].axes)

    @property
    def degree(self) -> int:
        """The polynomial degree along each axis."""
        return self.terms[0][1].axes[0].degree

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""
        return np.result_type(float, *(each.values for _, each in self.terms))

    def bases(self, k: int) -> list[Basis]:
        """Return the distinct bases that the components have along axis ``k``."""
        return list(dict.fromkeys(each.axes[k] for _, each in self.terms))

    def sample(self, points: Sequence[Array], derivative: int | None = None) -> Array:
        """Evaluate on the tensor grid of ``points``, or differentiate along one axis there."""
        result = np.zeros([len(each) for each in points], self.dtype)
        for block in blocks(result.shape):
            for weight, each in self.terms:
                result[block] += weight * each.sample(pick(points, block), derivative)
        return result

    def evaluate(self, x: Array, derivative: int | None = None) -> Array:
        """Evaluate at the columns of ``x``, or differentiate along one axis there."""
        result = np.zeros(x.shape[1], self.dtype)
        for (part,) in blocks(result.shape, _POINTS_AT_ONCE):
            tables = [
                {basis: basis.tabulate(x[k, part], k == derivative) for basis in self.bases(k)}
                for k in range(self.dim)
            ]
            for weight, each in self.terms:
                own = [tables[k][basis] for k, basis in enumerate(each.axes)]
                result[part] += weight * _at_points(each.values, own)
        return result

    def integral(self) -> complex:
        """Integrate over the box."""
        return sum(
            weight * apply_kronecker([axis.integrals[None] for axis in c.axes], c.values).item()
            for weight, c in self.terms
        )


def _at_points(values: Array, tables: Sequence[tuple[Array, Array]]) -> Array:
    """Contract the coefficients around each point with the basis tables, axis by axis."""
    # A mirrored component is a transposed view: walk its memory, so that it is not copied.
    order = np.argsort(values.strides, kind="stable")[::-1]
    stored = np.ascontiguousarray(values.transpose(order))
    flat = stored.ravel()
    steps = [stride // stored.itemsize for stride in stored.strides]
    corner = sum(step * tables[k][0] for step, k in zip(steps, order, strict=True))

    def contract(depth: int, offset: int) -> Array:
        if depth == values.ndim:
            return flat[offset:].take(corner)
        table = tables[order[depth]][1]
        total = table[0] * contract(depth + 1, offset)
        for j in range(1, len(table)):
            total += table[j] * contract(depth + 1, offset + j * steps[depth])
        return total

    return contract(0, 0)
