"""Slices of a result, drawn with matplotlib."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.grids.grid import Grid, axes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXELS = 256
"""A slice is sampled on this many cells along each axis, about as many as a figure shows."""

_ROUND_OFF = 1e-9
"""An imaginary part that is this much smaller is not worth showing."""


def plot_slice(
    sample: Callable[..., Array],
    grid: Grid,
    coordinates: Sequence[float | None],
    ax: "Axes | None",
    name: str = "u",
) -> "Axes":
    """Draw a curve or a colour map along the axes whose coordinate is ``None``."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error

    coordinates = coordinates or (None, None, *np.mean(grid.box, axis=0)[2:])
    free = [k for k, coordinate in enumerate(coordinates) if coordinate is None]
    if len(coordinates) != grid.dim or len(free) not in (1, 2):
        raise ValueError(f"Give {grid.dim} coordinates, of which one or two are None.")
    points = [axis.vertices for axis in axes_of(grid, (_PIXELS,) * grid.dim, 1)]
    values = sample(
        *(
            points[k] if coordinate is None else coordinate
            for k, coordinate in enumerate(coordinates)
        )
    )

    # Of a vector or a complex function, show the magnitude.
    if values.ndim > len(free):
        name = f"|{name}|"
        values = np.linalg.norm(values.reshape(-1, *values.shape[-len(free) :]), axis=0)
    elif np.abs(values.imag).max() <= _ROUND_OFF * np.abs(values).max():
        values = values.real
    else:
        name = f"|{name}|"
        values = np.abs(values)

    if ax is None:
        _, ax = plt.subplots(layout="constrained")
    if len(free) == 1:
        ax.plot(points[free[0]], values)
        ax.set_ylabel(name)
    else:
        image = ax.pcolormesh(*(points[k] for k in free), values.T, shading="gouraud")
        ax.figure.colorbar(image, ax=ax, label=name)
        ax.set(ylabel=f"x[{free[1]}]", aspect="equal")
    fixed = [
        f"x[{k}] = {coordinate:g}"
        for k, coordinate in enumerate(coordinates)
        if coordinate is not None
    ]
    ax.set(xlabel=f"x[{free[0]}]", title=", ".join(fixed))
    return ax
