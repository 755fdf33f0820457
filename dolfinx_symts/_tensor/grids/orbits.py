"""How a symmetry group splits the grids of a scheme into orbits."""

import math
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from dolfinx_symts._tensor.grids.grid import Cells
from dolfinx_symts._tensor.ordering import Permutation

Swap: TypeAlias = tuple[int, int]
AxisClasses: TypeAlias = tuple[tuple[int, ...], ...]
"""A partition of the axes. The symmetry group permutes the axes of each class freely."""


def classes_without(broken: Collection[Swap], dim: int) -> AxisClasses:
    """Return large classes of axes, none of which holds both axes of a broken swap."""
    classes: list[list[int]] = []
    for k in range(dim):
        for axes in classes:
            if not any((j, k) in broken for j in axes):
                axes.append(k)
                break
        else:
            classes.append([k])
    return tuple(map(tuple, classes))


class Mirror(NamedTuple):
    """The grid that is solved for another, and the swaps that turn it into that other."""

    source: Cells
    swaps: tuple[Swap, ...]


def representative(cells: Cells, classes: AxisClasses) -> Mirror:
    """Return the grid that stands for the orbit of ``cells``, and the swaps that lead back.

    The representative is finest along the first axis of each class, as in the paper. The swaps
    for a grid that is passed on the way back are the first few of these.
    """
    counts = list(cells)
    swaps = []
    for axes in classes:
        for position, i in enumerate(axes):
            j = max(axes[position:], key=counts.__getitem__)
            if j != i:
                counts[i], counts[j] = counts[j], counts[i]
                swaps.append((i, j))
    return Mirror(tuple(counts), tuple(swaps[::-1]))


def composed(swaps: Iterable[Swap], dim: int) -> Permutation:
    """Return the σ that does these swaps one after another."""
    sigma = list(range(dim))
    for i, j in swaps:
        sigma[i], sigma[j] = sigma[j], sigma[i]
    return tuple(sigma)


def orbit_size(items: Sequence[Hashable], classes: AxisClasses) -> int:
    """Count the distinct permutations of something that has one entry for each axis."""
    size = 1
    for axes in classes:
        repeats = Counter(items[k] for k in axes).values()
        size *= math.factorial(len(axes)) // math.prod(map(math.factorial, repeats))
    return size
