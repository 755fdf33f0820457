"""Writing a coefficient as a sum of products of factors that vary along few axes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, TypeAlias

import numpy as np

from dolfinx_symts._tensor.kernels.expression import (
    COORDINATE,
    Expression,
    Node,
    Program,
    add,
    call,
    divide,
    multiply,
    ordered_nodes,
)

_MOST_MONOMIALS = 256
"""Multiplying out can grow exponentially, so a node with more monomials than this stays whole."""

_CANCELLATION = 1e3
"""Terms that are this much larger than their sum would cost it too many digits."""

_Monomial: TypeAlias = tuple[Node, ...]
_Polynomial: TypeAlias = dict[_Monomial, complex]
Box: TypeAlias = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Product:
    """A number, times a factor for each axis, times a core that couples the remaining axes."""

    scale: complex
    factors: Mapping[int, Expression]
    core: Node | None = None


def unseparated(coefficient: Node, dim: int) -> Product:
    """Return the product that has all of a coefficient in its core."""
    return Product(1.0, {k: 1.0 for k in range(dim) if k not in coefficient.axes}, coefficient)


@lru_cache(maxsize=256)
def separated(coefficient: Expression, box: Box) -> tuple[Product, ...]:
    """Return products that add up to the coefficient on a box, without loss of accuracy."""
    dim = len(box)
    if not isinstance(coefficient, Node):
        return (Product(coefficient, dict.fromkeys(range(dim), 1.0)),)
    polynomial = _expanded(coefficient)
    if len(coefficient.axes) > 1 and not _is_accurate(polynomial, coefficient, box):
        return (unseparated(coefficient, dim),)

    # Monomials that differ only on one group of axes are a single product.
    couplings = dict.fromkeys(_coupled_axes(monomial) for monomial in polynomial)
    for axes in [*(frozenset([k]) for k in range(dim)), *filter(None, couplings)]:
        polynomial = _merged(polynomial, axes)
    products = tuple(_product(scale, monomial, dim) for monomial, scale in polynomial.items())

    def widest_operations(expressions: Iterable[Expression]) -> int:
        return sum(node.axes == coefficient.axes for node in ordered_nodes(expressions))

    # Separating must not add work at the points of the whole grid.
    cores = [product.core or 1.0 for product in products]
    if widest_operations(cores) > widest_operations([coefficient]):
        return (unseparated(coefficient, dim),)
    return products


def _expanded(coefficient: Node) -> _Polynomial:
    """Multiply out sums and products. What varies along one axis only stays as it is."""
    known: dict[Expression, _Polynomial] = {}
    for node in ordered_nodes([coefficient], through=(np.multiply, np.add, np.divide, np.exp)):
        parts: list[_Polynomial] = [
            known.get(operand, {}) if isinstance(operand, Node) else {(): operand}
            for operand in node.operands
        ]
        result = _expand(node, parts)
        known[node] = result if result and len(result) <= _MOST_MONOMIALS else {(node,): 1.0}
    return known[coefficient]


def _expand(node: Node, parts: Sequence[_Polynomial]) -> _Polynomial | None:
    """Multiply out one operation, or return ``None`` if it has to stay as it is."""
    operation: Any = node.operation
    if operation is np.multiply:
        fits = len(parts[0]) * len(parts[1]) <= 4 * _MOST_MONOMIALS
        return _times(*parts) if fits else None
    if len(node.axes) <= 1:
        return None
    if operation is np.add:
        return _sum([*parts[0].items(), *parts[1].items()])
    if operation is np.divide:
        return _quotient(parts[0], parts[1], node.operands[1])
    if operation is np.exp and all(len(_axes(monomial)) <= 1 for monomial in parts[0]):
        return _exponential(parts[0])
    return None


def _quotient(top: _Polynomial, bottom: _Polynomial, whole_bottom: Expression) -> _Polynomial:
    if len(bottom) > 1:
        return _times(top, _single([divide(1.0, whole_bottom)]))
    ((atoms, scale),) = bottom.items()
    factors: list[Expression] = [scale, *atoms]
    return _times(top, _single([divide(1.0, factor) for factor in factors]))


def _exponential(exponent: _Polynomial) -> _Polynomial:
    """Turn the exponential of a sum into a product with one factor for each axis."""
    by_axis: dict[frozenset[int], Expression] = defaultdict(float)
    for atoms, scale in exponent.items():
        axes = _axes(atoms)
        by_axis[axes] = add(by_axis[axes], _expression(scale, atoms))
    return _single([call(np.exp, summand) for summand in by_axis.values()])


def _expression(scale: Expression, atoms: _Monomial) -> Expression:
    return reduce(multiply, atoms, scale)


def _single(factors: Sequence[Expression]) -> _Polynomial:
    atoms = _sorted(factor for factor in factors if isinstance(factor, Node))
    numbers = (factor for factor in factors if not isinstance(factor, Node))
    return {atoms: math.prod(numbers, start=1.0)}


def _sorted(atoms: Iterable[Node]) -> _Monomial:
    return tuple(sorted(atoms, key=lambda atom: atom.serial))


def _sum(terms: Iterable[tuple[_Monomial, complex]]) -> _Polynomial:
    total: _Polynomial = {}
    for monomial, scale in terms:
        total[monomial] = total.get(monomial, 0.0) + scale
    return total


def _times(left: _Polynomial, right: _Polynomial) -> _Polynomial:
    return _sum((_sorted(a + b), s * t) for a, s in left.items() for b, t in right.items())


def _axes(atoms: Iterable[Node]) -> frozenset[int]:
    return frozenset().union(*(atom.axes for atom in atoms))


def _coupled_axes(monomial: _Monomial) -> frozenset[int]:
    return _axes(atom for atom in monomial if len(atom.axes) > 1)


def _merged(polynomial: _Polynomial, axes: frozenset[int]) -> _Polynomial:
    """Add up the monomials that are the same outside these axes."""
    groups: dict[_Monomial, list[tuple[_Monomial, complex]]] = defaultdict(list)
    for monomial, scale in polynomial.items():
        # A monomial that is less coupled would lose its structure in the group.
        may_join = len(axes) == 1 or _coupled_axes(monomial) == axes
        inside = tuple(atom for atom in monomial if may_join and atom.axes <= axes)
        groups[tuple(atom for atom in monomial if atom not in inside)].append((inside, scale))
    terms: list[tuple[_Monomial, complex]] = []
    for outside, members in groups.items():
        factors: list[Expression] = [members[0][1], *members[0][0]]
        if len(members) > 1:
            factors = [reduce(add, (_expression(scale, atoms) for atoms, scale in members))]
        terms += _single([*outside, *factors]).items()
    return _sum(terms)


def _product(scale: complex, monomial: _Monomial, dim: int) -> Product:
    coupled = _coupled_axes(monomial)
    factors: dict[int, Expression] = {k: 1.0 for k in range(dim) if k not in coupled}
    core: Any = 1.0
    # Small arrays are multiplied before large ones.
    for atom in sorted(monomial, key=lambda atom: (len(atom.axes), min(atom.axes, default=0))):
        if (k := min(atom.axes, default=0)) in coupled:
            core = multiply(core, atom)
        else:
            factors[k] = multiply(factors[k], atom)
    return Product(scale, factors, core if coupled else None)


def _is_accurate(polynomial: _Polynomial, coefficient: Node, box: Box) -> bool:
    """Look for overflow and cancellation at scattered points, two corners among them."""
    if list(polynomial) == [(coefficient,)]:
        return True
    fractions = np.random.default_rng(0).random((len(box), 64))
    fractions[:, :2] = 1e-9, 1 - 1e-9
    x = [
        low + (high - low) * fraction for (low, high), fraction in zip(box, fractions, strict=True)
    ]
    atoms = list({atom for monomial in polynomial for atom in monomial})
    whole, *values = Program([coefficient, *atoms])(
        lambda which: x[which.component] if which.name == COORDINATE else np.float64(0.5)
    )
    value_of = dict(zip(atoms, values, strict=True))
    with np.errstate(all="ignore"):
        terms = [
            math.prod((value_of[a] for a in monomial), start=s)
            for monomial, s in polynomial.items()
        ]
        size = np.max(sum(map(np.abs, terms)))
        error = np.max(np.abs(sum(terms) - whole))
    return bool(size <= _CANCELLATION * np.max(np.abs(whole)) and error <= 1e-12 * size)
