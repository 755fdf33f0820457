"""Signs, which every solve can see, that the grids do not agree on what the problem is."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_symts._solvers.statistics import ANY_DATA
from dolfinx_symts._tensor.arrays import outer
from dolfinx_symts._tensor.functions.alignment import Modes, Spectrum
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, label
from dolfinx_symts._tensor.grids.scheme import Scheme

LARGE_PART = 0.5
"""Components that differ by more than this part of the solution cannot be combined."""
_AMBIGUOUS = 0.6
_MORE_CELLS = (
    "Use more coarse cells, a higher degree or a grading, and put small features on coarse "
    'vertices; or use method="standard".'
)


@dataclass(frozen=True)
class Concern:
    """What a `ResolutionWarning` is about."""

    cause: str
    cure: str
    is_grave: bool = True
    """Whether it casts doubt on an error estimate too."""

    heading: str = "The grids do not resolve the problem"

    def __str__(self) -> str:
        return f"{self.heading}: {self.cause}. {self.cure}"


def empty_somewhere(censuses: Mapping[Cells, Mapping[str, bool]]) -> Concern | None:
    """Return a concern about tags, conditions or data that some of these grids do not have."""
    names = dict.fromkeys(name for census in censuses.values() for name in census)
    missing = {
        name: [label(cells) for cells, census in censuses.items() if not census.get(name, False)]
        for name in names
    }
    is_zero = len(missing.pop(ANY_DATA, ())) == len(censuses)
    found = [
        f"{name} is empty on {', '.join(grids[:3])} cells"
        for name, grids in missing.items()
        if grids
    ]
    # A tag that no grid has may be meant to be empty, unless nothing else is left.
    is_grave = any(0 < len(grids) < len(censuses) + is_zero for grids in missing.values())
    found += ["all data vanish on every grid, so the solution is zero"] * is_zero
    cure = (
        "Put marked points, edges and regions on vertices of the coarse grid as well as the fine "
        "one, or use more coarse cells."
    )
    return Concern("; ".join(found), cure, is_grave) if found else None


def unbalanced_load(shares: Mapping[Cells, float]) -> Concern | None:
    """Return a concern about a part of the load in the null space that does not shrink with the cells."""
    cells, least, most = next(iter(shares)), min(shares.values()), max(shares.values())
    discretisation = (
        1.5 * len(cells) * (most - least) if len(shares) > 1 else min(10 / min(cells) ** 2, 0.1)
    )
    if least <= discretisation + 1e-8:
        return None
    cure = "Balance the sources, forces and fluxes, or hold the solution by a condition."
    return Concern(
        f"{least:.2%} of it lay in the null space, and was removed",
        cure,
        False,
        "The load is not balanced",
    )


def disagreement(
    scheme: Scheme, components: Sequence[GridFunction], combined: Any
) -> Concern | None:
    """Return a concern if a component is far from the first, which is the coarse one."""
    if scheme.is_multilevel:  # many levels make up for rough grids, so only an estimate can judge
        return None
    coarse, *finer = components
    part = max((relative_distance(coarse, each) for each in finer), default=0.0)
    if part <= LARGE_PART:
        return None
    return Concern(
        f"the coarse and the finer solutions differ by {part:.0%} of their size", _MORE_CELLS
    )


def mode_concern(scheme: Scheme, modes: Sequence[Modes], combined: Spectrum) -> Concern | None:
    """Return a concern if modes may have been mixed up or missed."""
    if scheme.is_multilevel and combined.ambiguity > _AMBIGUOUS:
        return Concern("on the roughest grids a wanted mode has no clear counterpart", _MORE_CELLS)
    return _avoided_well(modes, combined)


def _avoided_well(modes: Sequence[Modes], combined: Spectrum) -> Concern | None:
    """Return a concern about a well that is deeper on a finer grid, and that no mode has found.

    A state in it falls as each axis is refined, and may be the lowest only when all are.
    """
    coarse, *finer = modes
    bottom = min((each.least_avoided_potential for each in finer), default=math.inf)
    depth = combined.eigenvalues[-1] - bottom
    if depth <= combined.spacing or coarse.least_potential - bottom <= depth / 4:
        return None
    return Concern(
        f"the potential has a well down to {bottom:.3g}, too narrow for the coarse grid, which may "
        "hold a lower state than those that were found",
        _MORE_CELLS,
    )


def relative_distance(coarse: GridFunction, other: GridFunction) -> float:
    """Return the L2 distance as a part of the larger norm, roughly, from the coarse nodes."""
    axes: Any = coarse.axes
    weights = outer([axis.integrals for axis in axes])
    values = other.values if other.axes == axes else other.transfer(axes)
    distance, *sizes = (
        np.sum(weights * np.abs(each) ** 2)
        for each in (values - coarse.values, values, coarse.values)
    )
    return math.sqrt(distance / max(sizes)) if max(sizes) else 0.0
