"""Finding where a condition in one variable switches, by interval arithmetic.

Samples can miss a short pulse. Bounds cannot: an interval is dropped only if the condition is
known to be the same throughout. A truth value is bounded by 0 and 1 like any other number.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.special

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.kernels.expression import Expression, Node, Program, ordered_nodes

_Bounds: TypeAlias = tuple[Any, Any]
_PARTS = 16
_MOST_INTERVALS = 2**20  # bounds that exclude nothing leave this many plain samples
COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal)
_RISING = {
    *(np.exp, np.log, np.sqrt, np.tanh, np.sinh, np.arctan, np.arcsin, scipy.special.erf),
    *(np.add, np.maximum, np.minimum, np.logical_and, np.logical_or, np.real, np.conj),
    *(np.emath.sqrt, np.emath.log),
}


def values_at(expression: Expression, points: Array) -> Array:
    """Return the real values of an expression whose symbols all stand for one variable."""
    values = np.real(Program([expression])(lambda _: points)[0])
    return np.broadcast_to(values, points.shape).astype(float)


def switches(
    condition: Node, end: float, least_width: float, start: float = 0.0
) -> list[tuple[float, float]]:
    """Return the pairs of neighbouring numbers in an interval between which a condition changes."""
    low = np.array([start])
    high = np.array([end])
    is_sampled = False
    while np.any(high - low > np.maximum(np.abs(np.spacing(low)), least_width)):
        is_sampled |= _PARTS * len(low) > _MOST_INTERVALS
        if is_sampled:
            low, high = _changing(condition, low, high)
        edges = np.linspace(low, high, _PARTS + 1, axis=1)
        low = edges[:, :-1].ravel()
        high = edges[:, 1:].ravel()
        least, most = _bounds(condition, low, high)
        # Bounds are rounded too, so the values at the ends have a say.
        is_open = (least != most) | (values_at(condition, low) != values_at(condition, high))
        low, high = low[is_open & (low < high)], high[is_open & (low < high)]
    return list(zip(*(each.tolist() for each in _changing(condition, low, high)), strict=True))


def _changing(condition: Node, low: Array, high: Array) -> tuple[Array, Array]:
    differs = values_at(condition, low) != values_at(condition, high)
    return low[differs], high[differs]


@np.errstate(all="ignore")
def _bounds(expression: Node, low: Array, high: Array) -> _Bounds:
    known: dict[Expression, _Bounds] = {}
    for node in ordered_nodes([expression]):
        operands = [known.get(operand, (operand, operand)) for operand in node.operands]
        least, most = _applied(node, *operands) if operands else (low, high)
        least, most = (np.real(each) * 1.0 for each in (least, most))
        known[node] = (
            np.where(np.isnan(least), -np.inf, least),
            np.where(np.isnan(most), np.inf, most),
        )
    return known[expression]


def _applied(node: Node, a: _Bounds, *others: _Bounds) -> _Bounds:
    function: Any = node.operation
    b = others[0] if others else a
    if function in _RISING:
        least, most = (function(*ends) for ends in zip(a, *others, strict=True))
        return least, most
    if function is np.abs or (function is np.multiply and len(set(node.operands)) == 1):
        power = 1 if function is np.abs else 2
        return np.maximum(np.maximum(a[0], -a[1]), 0) ** power, np.maximum(-a[0], a[1]) ** power
    if function in (np.multiply, np.divide, np.power, np.emath.power):
        corners = np.real(np.broadcast_arrays(*(function(x, y) for x in a for y in b)))
        has_pole = (b[0] <= 0) & (b[1] >= 0) if function is np.divide else False
        is_wild = has_pole | (a[0] < 0 if function in (np.power, np.emath.power) else False)
        return np.where(is_wild, -np.inf, corners.min(axis=0)), np.where(
            is_wild, np.inf, corners.max(axis=0)
        )
    if function in (np.sin, np.cos):
        turns = [each / (2 * np.pi) - (0.25 if function is np.sin else 0) for each in a]
        has_top, has_bottom = (np.floor(turns[1] + s) >= np.ceil(turns[0] + s) for s in (0, 0.5))
        ends = function(a[0]), function(a[1])
        return np.where(has_bottom, -1, np.minimum(*ends)), np.where(has_top, 1, np.maximum(*ends))
    if function in (np.greater, np.greater_equal):
        return function(a[0], b[1]), function(a[1], b[0])
    if function in (np.less, np.less_equal):
        return function(a[1], b[0]), function(a[0], b[1])
    if function is np.logical_not:
        return 1 - a[1], 1 - a[0]
    if function is np.where:
        either = np.minimum(b[0], others[1][0]), np.maximum(b[1], others[1][1])
        sides = zip(b, others[1], either, strict=True)
        least, most = (np.where(a[0] > 0, yes, np.where(a[1] > 0, e, no)) for yes, no, e in sides)
        return least, most
    return -np.inf, np.inf
