"""The schemes with one cell count halved or doubled, which an error estimate compares."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from dolfinx_symts._tensor.grids.grid import Cells, Grid, SparseGrid, TwoScaleGrid
from dolfinx_symts._tensor.grids.scheme import Scheme, full_scheme, sparse_scheme, two_scale_scheme

MOST_AXES_AT_ONCE = 3
"""In more dimensions than this, doubling every coarse count costs too much."""

_Rungs: TypeAlias = Sequence[tuple[Scheme, float]]


@dataclass(frozen=True)
class Ladder:
    """The neighbours of a scheme as one cell count changes."""

    finer: Scheme
    finer_grid: Grid | None
    """The grid that ``finer`` belongs to, if there is one."""
    coarser: _Rungs
    """Schemes to try in turn, each with the ratio of the counts."""
    smooth_rate: float
    """The factor by which a doubling lowers the error of a smooth function."""
    further: _Rungs = ()
    """Far finer schemes to try in turn, each with the ratio of the counts."""
    is_tiny: bool = False
    """Whether the halved grid has too few nodes to show a rate."""
    is_last: bool = False
    """Whether ``finer`` has none of this count's error left."""


def doubled(grid: Grid, name: str) -> Grid:
    """Return the grid with the ``"coarse"`` or the ``"fine"`` count doubled."""
    twice = tuple(2 * count for count in getattr(grid, name))
    if isinstance(grid, SparseGrid) and name == "fine":
        return replace(grid, levels=grid.levels + 1)
    if isinstance(grid, SparseGrid):
        return replace(grid, coarse=twice)
    if name == "fine":
        return replace(grid, fine=twice)
    return replace(grid, coarse=twice, fine=tuple(map(max, twice, grid.fine)))


def with_one_more(grid: Grid) -> Grid:
    """Return a grid that is about as fine, but is not nested in this one."""
    coarse = tuple(count + 1 + (count == 1) for count in grid.coarse)
    if isinstance(grid, SparseGrid):  # Its finest grids grow with the coarse count.
        return replace(grid, coarse=coarse, levels=max(grid.levels - (1 in grid.coarse), 0))
    fine = (max(count + 1, least) for count, least in zip(grid.fine, coarse, strict=True))
    return replace(grid, coarse=coarse, fine=tuple(fine))


def tripled(grid: Grid) -> Grid:
    """Return a finer grid that has all vertices of this one, and others that no doubling has."""
    coarse = tuple(3 * count for count in grid.coarse)
    if isinstance(grid, SparseGrid):
        return replace(grid, coarse=coarse)
    return replace(grid, coarse=coarse, fine=tuple(3 * count for count in grid.fine))


def full_ladders(grid: Grid, degree: int) -> dict[str, Ladder]:
    """Return the ladder of the standard method."""
    coarser = [(full_scheme(half), ratio) for half, ratio in _halves(grid.fine)]
    further = _further(grid.fine, grid.fine)
    return _fine_ladder(grid, degree, lambda finer: full_scheme(finer.fine), coarser, further)


def _fine_ladder(
    grid: Grid, degree: int, scheme: Callable[[Any], Scheme], coarser: _Rungs, further: _Rungs
) -> dict[str, Ladder]:
    finer = doubled(grid, "fine")
    rate = 0.5 ** (degree + 1)
    is_tiny = _is_tiny(grid.fine, degree)
    return {"fine": Ladder(scheme(finer), finer, coarser, rate, further, is_tiny)}


def two_scale_ladders(grid: TwoScaleGrid, degree: int) -> dict[str, Ladder]:
    """Return a ladder for each count that causes an error."""
    coarse = grid.coarse
    fine = grid.fine
    coarser = [(two_scale_scheme(coarse, half), ratio) for half, ratio in _halves(fine)]
    ladders = _fine_ladder(
        grid,
        degree,
        lambda finer: two_scale_scheme(coarse, finer.fine),
        coarser,
        _further(coarse, fine),
    )
    if np.count_nonzero(np.less(coarse, fine)) < 2:  # Then it is the full grid's solution.
        return ladders

    # The coarse count causes an error of twice the order.
    twice = tuple(min(2 * count, limit) for count, limit in zip(coarse, fine, strict=True))
    coarser = [(two_scale_scheme(half, fine), ratio) for half, ratio in _halves(coarse)]
    scheme = two_scale_scheme(twice, fine)
    finer = replace(grid, coarse=twice)
    ladder = Ladder(scheme, finer, coarser, ladders["fine"].smooth_rate ** 2)
    if grid.dim > MOST_AXES_AT_ONCE:
        ladder = replace(ladder, finer=_doubled_in_pairs(coarse, twice, fine), finer_grid=None)
    ladders["coarse"] = replace(ladder, is_tiny=_is_tiny(coarse, degree), is_last=twice == fine)
    return ladders


def sparse_ladders(grid: SparseGrid, degree: int) -> dict[str, Ladder]:
    """Return the ladder of the levels, which double the fine count."""
    scheme = sparse_scheme(grid)
    coarser = []
    if grid.levels:
        coarser.append((sparse_scheme(replace(grid, levels=grid.levels - 1)), 2.0))

    # A far finer scheme differs only in its grids that are fine along a single axis.
    along_axes = two_scale_scheme(grid.coarse, grid.fine)
    less = [
        (-weight, cells) for weight, cells in zip(along_axes.weights, along_axes.grids, strict=True)
    ]
    further = [
        (scheme.plus([*less, *zip(far.weights, far.grids, strict=True)]), ratio)
        for far, ratio in _further(grid.coarse, grid.fine)
    ]
    return _fine_ladder(grid, degree, sparse_scheme, coarser, further)


def _doubled_in_pairs(coarse: Cells, twice: Cells, fine: Cells) -> Scheme:
    """Add the mixed difference along each two axes, which is what two scales leave out first."""
    pairs = itertools.combinations(range(len(coarse)), 2)
    return two_scale_scheme(coarse, fine).plus(
        (sign, tuple(twice[k] if k in axes else count for k, count in enumerate(coarse)))
        for i, j in pairs
        for sign, axes in [(1, ()), (-1, (i,)), (-1, (j,)), (1, (i, j))]
    )


def _further(coarse: Cells, fine: Cells) -> list[tuple[Scheme, int]]:
    ratios = (32, 8) if len(fine) == 2 else (8,)
    return [
        (two_scale_scheme(coarse, tuple(ratio * count for count in fine)), ratio)
        for ratio in ratios
    ]


def _halves(cells: Cells) -> list[tuple[Cells, float]]:
    # An odd half may lose a vertex that the user's grid has, such as the centre of the box.
    half = tuple(max(1, count // 2) for count in cells)
    candidates = dict.fromkeys([half, tuple(count + count % 2 for count in half)])
    return [
        (candidate, ratio)
        for candidate in candidates
        if (ratio := float(np.min(np.divide(cells, candidate)))) > 1
    ]


def _is_tiny(cells: Cells, degree: int) -> bool:
    return min(cells) * degree < 4
