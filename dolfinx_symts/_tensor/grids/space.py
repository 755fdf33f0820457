"""What kind of function the unknown is."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_symts._tensor.bodies.layout import Layout
from dolfinx_symts._tensor.checks import positive_integer


@dataclass(frozen=True)
class SpaceKind:
    """The shape of its values, the axes along which it is periodic, and its body if any."""

    shape: tuple[int, ...] = ()
    periodic: frozenset[int] = frozenset()
    layout: Layout | None = None

    @property
    def components(self) -> int:
        """The number of values at each node."""
        return math.prod(self.shape)


def checked_kind(dim: int, shape: object, periodic: Any, layout: Layout | None = None) -> SpaceKind:
    """Return the kind that the user's arguments describe."""
    shape = () if shape is None else shape
    if (
        not isinstance(shape, tuple | list)
        or len(shape) > 1
        or not all(isinstance(length, numbers.Integral) for length in shape)
    ):
        raise ValueError(
            f"shape must be () or (k,), not {shape!r}. Tensor-valued and mixed spaces are not "
            "supported; several fields of one degree can be the components of a vector."
        )
    flags = [periodic] * dim if np.ndim(periodic) == 0 else list(periodic)
    if len(flags) != dim or not all(isinstance(flag, bool | np.bool_) for flag in flags):
        raise ValueError(
            f"periodic must be a bool, or one for each of the {dim} axes, not {periodic!r}."
        )
    wrapped = frozenset(k for k in range(dim) if flags[k])
    if layout is not None:
        layout.require_periodic(wrapped)
    return SpaceKind(
        tuple(positive_integer(k, "The length in shape") for k in shape), wrapped, layout
    )
