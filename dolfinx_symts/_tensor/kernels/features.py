"""Finding the jumps and the narrow peaks of coefficients, from their formulas."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.kernels.expression import (
    Expression,
    Node,
    Program,
    Symbol,
    add,
    call,
    multiply,
    ordered_nodes,
    with_zeros,
)
from dolfinx_symts._tensor.kernels.intervals import COMPARISONS, switches

_MOST_ROOTS = 12
"""All combinations of the roots on each axis are tried as the centre of a peak, so they are few."""

_MOST_LINES = 16
"""A curved interface is looked for along this many lines, each of which costs a search."""

_DISTANCES = 0.5 ** np.arange(3, 30)
"""A peak is probed at these distances from its centre, as parts of the side."""

_NARROW = 1 / 64
"""The nodes of any first grid notice a peak that is wider than this part of the side."""

_NOTICEABLE = 0.1
"""A peak changes a function by at least this part of its largest value."""


class Features(NamedTuple):
    """What one axis needs vertices for."""

    jumps: list[float]
    peaks: list[tuple[float, float]]
    """The centre and the half width of each."""
    has_curved_jumps: bool = False


def features_of(formulas: Iterable[Expression], box: Sequence[Sequence[float]]) -> list[Features]:
    """Return the features along each axis. Those that move are taken where they start."""
    given = [formula for formula in formulas if isinstance(formula, Node)]
    everything = ordered_nodes([*given, *(with_zeros(formula, formula.data) for formula in given)])
    nodes = [node for node in everything if not node.data]

    # A peak may lie at any combination of the roots and the ends of the axes.
    sides = list(zip(*box, strict=True))
    roots = [_roots(nodes, k, *side) for k, side in enumerate(sides)]
    inner = [root or [sum(side) / 2] for root, side in zip(roots, sides, strict=True)]
    centres = np.array(
        list(
            itertools.product(
                *([*own_roots, *side] for own_roots, side in zip(inner, sides, strict=True))
            )
        )
    )

    # Jumps lie where a condition switches, on lines through those points.
    conditions = list(dict.fromkeys(_conditions(nodes)))
    features = []
    for k, (low, high) in enumerate(sides):
        own = [condition for condition in conditions if k in condition.axes]
        lines = itertools.islice(itertools.product(*inner[:k], [low], *inner[k + 1 :]), _MOST_LINES)
        along = dict.fromkeys(_on_line(condition, k, point) for point in lines for condition in own)
        jumps = sorted({x for condition in along for x in _switches(condition, low, high)})
        is_curved = any(len(condition.axes) > 1 for condition in own)
        features.append(Features(jumps, _peaks(nodes, centres, k, low, high), is_curved))
    return features


def _conditions(nodes: Iterable[Node]) -> Iterator[Node]:
    """Yield the comparisons, also those that make the kinks of abs, min and max."""
    for node in nodes:
        found: Expression = 0.0
        if node.operation in COMPARISONS:
            found = node
        elif node.operation in (np.abs, np.maximum, np.minimum) and len(node.axes) == 1:
            found = _exceeds(*node.operands)
        if isinstance(found, Node):
            yield found


def _exceeds(a: Expression, b: Expression = 0.0) -> Expression:
    return call(np.greater, call(np.real, add(a, multiply(-1.0, b))), 0.0)


def _switches(condition: Expression, low: float, high: float) -> list[float]:
    if not isinstance(condition, Node):
        return []
    found = switches(condition, high, np.finfo(float).eps * (high - low) / 16, low)
    # Of two neighbouring numbers, the one that the user typed is the shorter.
    return [min(pair, key=lambda x: len(repr(x))) for pair in found]


def _roots(nodes: Iterable[Node], k: int, low: float, high: float) -> list[float]:
    """Return each c of a term like ``x[k] - c``, since peaks are written with those."""
    single = [node for node in nodes if node.axes == {k}]
    x = np.array([low, (low + high) / 2, high])
    roots = set()
    for values in Program(single)(lambda _: x):
        first, middle, last = np.real(values) * 1.0
        if first * last < 0 and np.isclose(middle - first, last - middle, rtol=1e-9, atol=0):
            roots.add(float(f"{first / (first - last):.14g}"))
    return [low + (high - low) * root for root in sorted(roots)[:_MOST_ROOTS]]


def _on_line(node: Node, k: int, point: Sequence[float]) -> Expression:
    """Fix all coordinates but the k-th."""
    known: dict[Expression, Expression] = {}
    for step in ordered_nodes([node]):
        if isinstance(step.operation, Symbol):
            known[step] = step if k in step.axes else point[step.operation.component]
        else:
            known[step] = call(
                step.operation, *(known.get(operand, operand) for operand in step.operands)
            )
    return known[node]


@np.errstate(all="ignore")
def _peaks(
    nodes: Iterable[Node], centres: Array, k: int, low: float, high: float
) -> list[tuple[float, float]]:
    """Walk away from each centre, and see how soon a function has made half of its change."""
    own = [node for node in nodes if k in node.axes]
    offsets = (high - low) * np.outer([-1, 1], [*_DISTANCES, 0])
    x = [column[:, None, None] for column in centres.T]
    x[k] = np.clip(x[k] + offsets, low, high)
    widths = np.full(len(centres), np.inf)
    for values in Program(own)(lambda symbol: x[symbol.component]):
        values = values * 1.0
        change = np.abs(values[..., :-1] - values[..., -1:]).max(axis=1)
        is_past = change >= change.max(axis=1, keepdims=True) / 2
        count = is_past.sum(axis=1)
        is_peak = np.all(is_past[:, :-1] >= is_past[:, 1:], axis=1)  # A ripple comes back.
        is_peak &= (count > 0) & (count < len(_DISTANCES))  # A jump is past at once.
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        is_peak &= change.max(axis=1) > _NOTICEABLE * size
        widths = np.where(is_peak, np.minimum(widths, _DISTANCES[count - 1]), widths)
    narrow = widths <= _NARROW
    found = zip(centres[narrow, k].tolist(), ((high - low) * widths[narrow]).tolist(), strict=True)
    return sorted(set(found))
