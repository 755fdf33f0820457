"""Turning a NumPy function of the coordinates into an expression, by calling it on stand-ins."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.kernels.expression import (
    Expression,
    add,
    call,
    coordinate,
    multiply,
    number,
    power,
)

_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
_LOGIC = (np.logical_and, np.logical_or, np.logical_not, np.bitwise_and, np.bitwise_or, np.invert)
_ARITHMETIC: dict[Any, Callable[..., Expression]] = {
    np.add: add,
    np.subtract: lambda a, b: add(a, multiply(-1.0, b)),
    np.negative: lambda a: multiply(-1.0, a),
    np.multiply: multiply,
    np.power: power,
    np.square: lambda a: multiply(a, a),
}


def traced(function: Callable[[Sequence[Any]], Any], dim: int) -> Expression | None:
    """Return the expression, or ``None`` if the function does more than pointwise arithmetic."""
    try:
        return _as_number(function(tuple(_StandIn(coordinate(k)) for k in range(dim))))
    except Exception:  # A real fault shows again when the function is called on arrays.
        return None


class _StandIn(NDArrayOperatorsMixin):
    """Records what NumPy would do to an array."""

    def __init__(self, expression: Expression, is_boolean: bool = False) -> None:
        self.expression = expression
        self.is_boolean = is_boolean

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: object) -> Any:
        if method != "__call__" or options or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented

        # Arithmetic on truth values is logic in NumPy, so only the cases that agree are traced.
        are_boolean = all(getattr(operand, "is_boolean", False) for operand in inputs)
        if ufunc in _LOGIC and are_boolean:
            return _StandIn(call(ufunc, *(operand.expression for operand in inputs)), True)
        if ufunc in _LOGIC or (are_boolean and ufunc is not np.multiply):
            return NotImplemented
        operation = _ARITHMETIC.get(ufunc, partial(call, ufunc))
        ufunc(*[np.empty(0)] * ufunc.nin)  # This raises if it needs integers.
        result = operation(*map(_as_number, inputs))
        if are_boolean:
            return _StandIn(call(np.not_equal, result, 0.0), True)
        return _StandIn(result, ufunc in _COMPARISONS)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function is not np.where or len(arguments) != 3:
            return NotImplemented
        return _StandIn(call(np.where, *map(_as_number, arguments)))

    def __array__(self, *arguments: Any, **options: Any) -> Array:
        raise TypeError("The values are not known.")

    def __bool__(self) -> bool:
        raise TypeError("The values are not known.")


def _as_number(value: Any) -> Expression:
    if isinstance(value, _StandIn):
        return call(np.where, value.expression, 1.0, 0.0) if value.is_boolean else value.expression
    if np.ndim(value) or np.asarray(value).dtype.kind not in "biufc":
        raise TypeError("Only numbers can be traced.")
    return number(value)
