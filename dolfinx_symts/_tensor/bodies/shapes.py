"""The shapes that bodies are made of."""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import one_of

Point: TypeAlias = tuple[float, ...]


@dataclass(frozen=True, init=False)
class Block:
    """A rectangle or a box whose faces lie along the axes.

    Args:
        lower: The corner with the least coordinates.
        upper: The opposite one.

    Raises:
        ValueError: The corners are not two finite points in 2D or 3D.

    Example:
        >>> symts.Block((0, 0), (2, 1))
        Block(lower=(0.0, 0.0), upper=(2.0, 1.0))
    """

    lower: Point
    upper: Point

    def __init__(self, lower: npt.ArrayLike, upper: npt.ArrayLike) -> None:
        dim = max(np.size(lower), np.size(upper))
        object.__setattr__(self, "lower", _point(lower, dim, "The lower corner of a Block"))
        object.__setattr__(self, "upper", _point(upper, dim, "The upper corner of a Block"))


@dataclass(frozen=True, init=False)
class Ball:
    """A disc or a ball, or with one radius for each axis an ellipse or an ellipsoid.

    Args:
        centre: A point in 2D or 3D.
        radius: One number, or one for each axis.

    Raises:
        ValueError: The centre or the radius is not finite, or they differ in length.

    Example:
        >>> symts.Ball((0, 0), 2)
        Ball(centre=(0.0, 0.0), radius=(2.0, 2.0))
    """

    centre: Point
    radius: Point

    def __init__(self, centre: npt.ArrayLike, radius: npt.ArrayLike) -> None:
        dim = np.size(centre)
        object.__setattr__(self, "centre", _point(centre, dim, "The centre of a Ball"))
        object.__setattr__(self, "radius", _point(radius, dim, "The radius of a Ball"))


@dataclass(frozen=True, init=False)
class Cylinder:
    """A cylinder along a coordinate axis, in 3D.

    Args:
        centre: The midpoint of its axis.
        radius: One number, or for an ellipse one for each of the two other axes.
        length: Its whole length.
        axis: The axis that it runs along.

    Raises:
        ValueError: A number is not finite, or the axis is not 0, 1 or 2.

    Example:
        >>> symts.Cylinder((0, 0, 1), 0.5, length=2).radius
        (0.5, 0.5)
    """

    centre: Point
    radius: Point
    length: float
    axis: int

    def __init__(
        self, centre: npt.ArrayLike, radius: npt.ArrayLike, length: float, axis: int = 2
    ) -> None:
        one_of(axis, (0, 1, 2), "The axis of a Cylinder")
        if np.size(centre) != 3:
            raise ValueError("The centre of a Cylinder has 3 coordinates. In 2D, use a Ball.")
        object.__setattr__(self, "centre", _point(centre, 3, "The centre of a Cylinder"))
        object.__setattr__(self, "radius", _point(radius, 2, "The radius of a Cylinder"))
        object.__setattr__(self, "length", _point(length, 2, "The length of a Cylinder")[0])
        object.__setattr__(self, "axis", int(axis))


Shape: TypeAlias = Block | Ball | Cylinder


class Named(NamedTuple):
    """A shape of a part or of a hole."""

    name: str
    shape: Shape
    is_hole: bool

    def __str__(self) -> str:
        return f"the {'hole' if self.is_hole else 'part'} {self.name!r}"


def corners_of(shape: Shape) -> Array:
    """Return the lower and the upper corner of the box around a shape."""
    if isinstance(shape, Block):
        return np.array([shape.lower, shape.upper])
    reach = np.array(shape.radius)
    if isinstance(shape, Cylinder):
        reach = np.insert(reach, shape.axis, shape.length / 2)
    return np.array([shape.centre - reach, shape.centre + reach])


def round_axes(shape: Shape) -> tuple[int, ...]:
    """Return the axes across which a shape is round."""
    if isinstance(shape, Block):
        return ()
    return tuple(k for k in range(len(shape.centre)) if k != getattr(shape, "axis", None))


def _point(given: Any, dim: int, name: str) -> Point:
    values = np.asarray(given)
    is_numeric = values.dtype.kind in "iuf" and values.shape in ((), (dim,))
    if dim not in (2, 3) or not is_numeric or not np.isfinite(values).all():
        count = dim if dim in (2, 3) else "2 or 3"
        raise ValueError(f"{name} must be finite, with {count} coordinates, not {given!r}.")
    return tuple(np.broadcast_to(values, dim).astype(float).tolist())
