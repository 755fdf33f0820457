"""The test of whether a problem is invariant under swapping two axes.

Mirroring a solution is right only if operator, load and boundary data are all invariant. They
are compared as assembled, each against its own scale, on the coarse grid and on d thin probe
grids. Probe k has the whole fine axis k and two unequal cells along the others, so it sees both
what is too narrow for the coarse grid and what happens to vanish on it.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._parallel.errors import SymmetryError
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.system import Discretisation, GridSystem
from dolfinx_symts._tensor.arrays import Array, outer
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.component import Component
from dolfinx_symts._tensor.grid import TwoScaleGrid, axes_of, place_axis
from dolfinx_symts._tensor.ordering import permuted, swap
from dolfinx_symts._tensor.scheme import AxisClasses, classes_from_swaps

Swap: TypeAlias = tuple[int, int]
Fingerprint: TypeAlias = dict[str, tuple[Array, Array | float]]
"""For each part of a problem: values at all nodes, and how far round-off may move them."""

LOAD, BOUNDARY_VALUES = "the load", "the boundary data"
_GRID = "the grid (its box, cell counts or grading)"
_PROBE_VERTICES = np.array([0.0, (3 - np.sqrt(5)) / 2, 1.0])
_TOLERANCE = 1e-11
_STATE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Symmetry:
    """For each swap that was tested, the parts of the problem that it changes."""

    dim: int
    differences: Mapping[Swap, Sequence[str]]

    def classes(self) -> AxisClasses:
        """Return the axes that are interchangeable."""
        swaps = [pair for pair, parts in self.differences.items() if not parts]
        return classes_from_swaps(swaps, self.dim)

    def require_full(self, cure: str) -> None:
        """Raise a `SymmetryError` that names each difference."""
        found = [
            f"under the swap x[{i}] <-> x[{j}], {' and '.join(parts)} "
            + ("differs" if len(parts) == 1 else "differ")
            for (i, j), parts in self.differences.items()
            if parts
        ]
        if found:
            raise SymmetryError(f"The problem is not symmetric: {'; '.join(found)}. {cure}")


def fingerprint(system: GridSystem, load_terms: Array | float = 0.0) -> Fingerprint:
    """Reduce a system to a few arrays that a swap permutes if it leaves the problem alone.

    ``load_terms`` is the size of any terms that cancel in the load.
    """
    system.check(Effort())
    slab, boundary = system.slab, system.boundary
    # Cell sizes come from differences of coordinates, which amplifies their round-off.
    noise = max(np.abs(axis.vertices).max() / axis.widths.min() for axis in slab.axes)
    tolerance = _TOLERANCE + 64 * np.finfo(float).eps * noise
    # Axes of equal size get equal factors, so the vector is permuted along with the grid.
    generic = outer([np.random.default_rng(size).uniform(0.5, 1, size) for size in slab.shape])

    found: Fingerprint = {}
    for name, matrix in ("the operator", system.operator), ("the mass form", system.mass):
        if matrix is not None:
            action = matrix.apply(slab.local(generic))
            row_scale = np.abs(matrix.diagonal) + np.abs(action)
            found[name] = slab.gather(action), tolerance * slab.gather(row_scale)
    if system.load is not None:
        # A row that the operator makes huge, as a penalty does, must not hide the other rows.
        rows = found["the operator"][1] + np.finfo(float).tiny ** 0.25
        sizes = slab.gather(np.abs(system.load.first) + load_terms)
        load_scale = np.minimum(sizes.max(), rows * np.max(sizes / rows))
        found[LOAD] = slab.gather(system.load.first), tolerance * load_scale
    found[BOUNDARY_VALUES] = slab.gather(boundary.values), tolerance * boundary.scale
    found["the boundary data's location"] = slab.gather(boundary.fixed.astype(float)), 0.5
    return found


def grid_swaps(grid: TwoScaleGrid) -> list[Swap]:
    """Return the swaps that map both the coarse and the fine grid onto themselves."""
    scales = [axes_of(grid, cells, 1) for cells in (grid.coarse, grid.fine)]

    def alike(one: Axis, other: Axis) -> bool:
        tolerance = 4 * np.finfo(float).eps * np.abs(one.vertices).max()
        return one.size == other.size and np.abs(one.vertices - other.vertices).max() <= tolerance

    pairs = itertools.combinations(range(grid.dim), 2)
    return [(i, j) for i, j in pairs if all(alike(axes[i], axes[j]) for axes in scales)]


def grid_symmetry(grid: TwoScaleGrid) -> Symmetry:
    """Return the symmetry of a problem that is known to have all that its grid has."""
    swaps, pairs = grid_swaps(grid), itertools.combinations(range(grid.dim), 2)
    return Symmetry(grid.dim, {pair: [] if pair in swaps else [_GRID] for pair in pairs})


def detect_symmetry(
    grid: TwoScaleGrid,
    degree: int,
    coarse: Fingerprint,
    probe: Callable[[tuple[Axis, ...]], Fingerprint],
) -> Symmetry:
    """Test every swap. ``probe`` returns the problem's fingerprint on given axes."""
    differences = dict(grid_symmetry(grid).differences)
    candidates = [pair for pair, parts in differences.items() if not parts]
    fine = axes_of(grid, grid.fine, degree)
    thin = [place_axis(grid, k, _PROBE_VERTICES, degree) for k in range(grid.dim)]
    probes = [probe((*thin[:k], fine[k], *thin[k + 1 :])) for k in range(grid.dim) if candidates]

    for pair in candidates:
        sigma = swap(*pair, grid.dim)
        mirrors = [(coarse, coarse), *((each, probes[sigma[k]]) for k, each in enumerate(probes))]
        differences[pair] = [
            name
            for name in coarse
            if any(
                np.any(np.abs(one[name][0].transpose(sigma) - other[name][0]) > other[name][1])
                for one, other in mirrors
                if name in one
            )
        ]
    return Symmetry(grid.dim, differences)


def detect_symmetry_at_state(
    grid: TwoScaleGrid,
    coarse: Component,
    probe: Callable[[tuple[Axis, ...], Array], Fingerprint],
) -> Symmetry:
    """Test a nonlinear problem at its coarse solution, made exactly symmetric.

    The solution itself counts as well, because a symmetric problem can have unsymmetric ones.
    """
    degree, swaps = coarse.axes[0].degree, grid_swaps(grid)
    classes = classes_from_swaps(swaps, grid.dim)
    group = [
        sigma
        for sigma in itertools.permutations(range(grid.dim))
        if all(set(permuted(sigma, axes)) == set(axes) for axes in classes)
    ]
    state = Component(coarse.axes, np.mean([coarse.values.transpose(s) for s in group], axis=0))

    def at_state(axes: tuple[Axis, ...]) -> Fingerprint:
        return probe(axes, state.transfer(axes))

    found = detect_symmetry(grid, degree, at_state(axes_of(grid, grid.coarse, degree)), at_state)
    differences = dict(found.differences)
    for pair in swaps:
        change = coarse.values.transpose(swap(*pair, grid.dim)) - coarse.values
        if np.abs(change).max() > _STATE_TOLERANCE * np.abs(coarse.values).max():
            differences[pair] = differences[pair] or ["the coarse solution"]
    return Symmetry(grid.dim, differences)


def linear_symmetry(discretisation: Discretisation, grid: TwoScaleGrid, job: Job) -> Symmetry:
    """Test the systems that ``discretisation`` builds; ``job`` has the coarse axes. Collective."""

    def probe(axes: tuple[Axis, ...]) -> Fingerprint:
        with Scope() as scope:
            return fingerprint(discretisation.system(replace(job, axes=axes, scope=scope)))

    return detect_symmetry(grid, job.axes[0].degree, probe(job.axes), probe)
