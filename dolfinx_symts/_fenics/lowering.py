"""From a UFL integrand to the terms of the tensor kernels."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.special
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.check_arities import check_integrand_arity

from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._tensor.grids.faces import Face
from dolfinx_symts._tensor.kernels.expression import (
    Expression,
    Symbol,
    add,
    call,
    coordinate,
    divide,
    multiply,
    number,
    power,
    symbol,
)
from dolfinx_symts._tensor.kernels.terms import Slot, Term

_Slots: TypeAlias = tuple[Slot | None, Slot | None]
_Linear: TypeAlias = dict[_Slots, Expression]
"""The coefficient of each pair of test and trial value or derivative."""
_SCALAR: _Slots = (None, None)

_maths: Any = np.emath if IS_COMPLEX else np  # the root of a negative number may be wanted
_AS_IN_NUMPY = "Abs", "Cos", "Cosh", "Exp", "Imag", "Real", "Sin", "Sinh", "Tan", "Tanh"
_FUNCTIONS: dict[type, Callable[..., Any]] = {
    **{getattr(classes, name): getattr(np, name.lower()) for name in _AS_IN_NUMPY},
    classes.Acos: _maths.arccos,
    classes.Asin: _maths.arcsin,
    classes.Atan: np.arctan,
    classes.BesselI: scipy.special.iv,
    classes.BesselJ: scipy.special.jv,
    classes.BesselK: scipy.special.kv,
    classes.BesselY: scipy.special.yv,
    classes.Erf: scipy.special.erf,
    classes.Ln: _maths.log,
    classes.Sqrt: _maths.sqrt,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
}
_REAL_FUNCTIONS: dict[type, Callable[..., Any]] = {
    classes.Atan2: np.arctan2,
    classes.GE: np.greater_equal,
    classes.GT: np.greater,
    classes.LE: np.less_equal,
    classes.LT: np.less,
    classes.MaxValue: np.maximum,
    classes.MinValue: np.minimum,
}


class UnknownToKernelsError(Exception):
    """DOLFINx has to assemble this integrand, or to say what is wrong with it."""


def lowered_terms(
    integrand: Any,
    arguments: Sequence[Any],
    names: Mapping[Any, Hashable],
    dim: int,
    quadrature_degree: int,
    face: Face | None = None,
) -> list[Term]:
    """Return the terms of an integrand over the cells, or over a face.

    ``names`` has the Functions that the kernels can evaluate, and the Constants that are to stay
    symbols. The others are read now.
    """
    expression = apply_derivatives(apply_algebra_lowering(integrand))
    if isinstance(expression, classes.Zero):
        return []
    if IS_COMPLEX:  # a missing conjugate would otherwise go unnoticed
        check_integrand_arity(expression, arguments, True)
    terms = []
    for (test, trial), coefficient in _Walk(names, dim, face)(expression, (), {}).items():
        if test is None or (trial is None) != (len(arguments) == 1):
            raise UnknownToKernelsError
        terms.append(Term(coefficient, quadrature_degree, test, trial, face))
    return terms


def lowered_scalar(
    expression: Any,
    names: Mapping[Any, Hashable],
    dim: int,
    component: tuple[int, ...] = (),
    face: Face | None = None,
) -> Expression:
    """Return one component of an expression that has no test or trial function."""
    lowered = apply_derivatives(apply_algebra_lowering(expression))
    return _coefficient(_Walk(names, dim, face)(lowered, component, {}))


class _Walk:
    """Evaluates one component of an expression, for given values of its free indices."""

    def __init__(self, names: Mapping[Any, Hashable], dim: int, face: Face | None) -> None:
        self._names = names
        self._dim = dim
        self._face = face
        self._known: dict[Hashable, _Linear] = {}

    def __call__(self, e: Any, component: tuple[int, ...], indices: Mapping[int, int]) -> _Linear:
        free = () if isinstance(e, classes.Condition) else e.ufl_free_indices
        key = id(e), component, *(indices[i] for i in free)
        if key not in self._known:
            self._known[key] = self._evaluate(e, component, indices)
        return self._known[key]

    def _evaluate(self, e: Any, component: tuple[int, ...], indices: Mapping[int, int]) -> _Linear:
        if e._ufl_is_terminal_:
            return self._terminal(e, component, None)
        first, *others = e.ufl_operands

        def scalar(operand: Any) -> Expression:
            return _coefficient(self(operand, component, indices))

        match e:
            case classes.Product():
                return _product(self(first, (), indices), self(others[0], (), indices))
            case classes.Sum():
                return _sum([self(first, component, indices), self(others[0], component, indices)])
            case classes.Indexed():
                own = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                    for i in others[0]
                )
                return self(first, tuple(own), indices)
            case classes.ComponentTensor():
                bound = {i.count(): value for i, value in zip(others[0], component, strict=True)}
                return self(first, (), {**indices, **bound})
            case classes.IndexSum():
                count = others[0][0].count()
                return _sum(
                    self(first, component, {**indices, count: j}) for j in range(e.dimension())
                )
            case classes.ListTensor():
                return self(e.ufl_operands[component[0]], component[1:], indices)
            case classes.Variable():
                return self(first, component, indices)
            case classes.Grad():
                return self._terminal(first, component[:-1], component[-1])
            case classes.Division():
                return {
                    slots: divide(c, scalar(others[0]))
                    for slots, c in self(first, component, indices).items()
                }
            case classes.Power():
                return {_SCALAR: power(scalar(first), scalar(others[0]), _maths.power)}
            case classes.Conj():
                inner = self(first, component, indices)
                return {slots: call(np.conj, c) if IS_COMPLEX else c for slots, c in inner.items()}
            case classes.Real() if not IS_COMPLEX:
                return self(first, component, indices)
            case classes.Conditional():
                condition = _coefficient(self(first, (), indices))
                yes, no = (self(other, component, indices) for other in others)
                return {
                    slots: call(np.where, condition, yes.get(slots, 0.0), no.get(slots, 0.0))
                    for slots in yes | no
                }
        operands = map(scalar, e.ufl_operands)
        if type(e) in _REAL_FUNCTIONS:
            real = [call(np.real, operand) if IS_COMPLEX else operand for operand in operands]
            return {_SCALAR: call(_REAL_FUNCTIONS[type(e)], *real)}
        if type(e) in _FUNCTIONS:
            return {_SCALAR: call(_FUNCTIONS[type(e)], *operands)}
        raise UnknownToKernelsError

    def _terminal(self, e: Any, component: tuple[int, ...], derivative: int | None) -> _Linear:
        def flat() -> int:
            return int(np.ravel_multi_index(component, e.ufl_shape)) if component else 0

        match e:
            case classes.Argument():
                slot = Slot(flat(), derivative)
                return {(slot, None) if e.number() == 0 else (None, slot): 1.0}
            case classes.Coefficient() | classes.Constant() if e in self._names:
                axes = range(self._dim if isinstance(e, classes.Coefficient) else 0)
                return {_SCALAR: symbol(Symbol(self._names[e], flat(), derivative), axes)}
            case _ if derivative is not None:
                raise UnknownToKernelsError
            case classes.SpatialCoordinate():
                return {_SCALAR: coordinate(component[0])}
            case classes.FacetNormal() if self._face:
                return (
                    {_SCALAR: 2.0 * self._face.side - 1} if component[0] == self._face.axis else {}
                )
            case classes.Zero():
                return {}
            case classes.Identity():
                return {_SCALAR: 1.0} if component[0] == component[1] else {}
            case classes.ScalarValue():
                value = e.value()
            case classes.Constant() if hasattr(e, "value"):
                value = e.value[component]
            case _:
                raise UnknownToKernelsError
        if np.iscomplexobj(value) and not IS_COMPLEX:
            raise UnknownToKernelsError
        return {_SCALAR: number(value)}


def _coefficient(linear: _Linear) -> Expression:
    if set(linear) - {_SCALAR}:
        raise UnknownToKernelsError
    return linear.get(_SCALAR, 0.0)


def _sum(parts: Iterable[_Linear]) -> _Linear:
    total: _Linear = {}
    for part in parts:
        for slots, coefficient in part.items():
            total[slots] = add(total.get(slots, 0.0), coefficient)
    return total


def _product(left: _Linear, right: _Linear) -> _Linear:
    def joined(one: _Slots, other: _Slots) -> _Slots:
        if (one[0] and other[0]) or (one[1] and other[1]):
            raise UnknownToKernelsError
        return one[0] or other[0], one[1] or other[1]

    return _sum({joined(a, b): multiply(c, d)} for a, c in left.items() for b, d in right.items())
