"""The test of which swaps of two axes leave a problem alone, on the very grids of a scheme."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._parallel.errors import SymmetryError
from dolfinx_symts._tensor.grids.axis import Axis
from dolfinx_symts._tensor.grids.grid import Cells, Grid, axis_of
from dolfinx_symts._tensor.grids.orbits import AxisClasses, Swap, classes_without, composed
from dolfinx_symts._tensor.grids.space import SpaceKind
from dolfinx_symts._tensor.ordering import permuted

_GRID = "the grid (its box, cell counts or grading)"
_SOLUTION = "the coarse solution"
_STATE_TOLERANCE = 1e-5

FingerprintOf: TypeAlias = Callable[[Cells, Any], Fingerprint]
"""Builds the problem on a grid, at a solution on it."""


class Symmetry:
    """What is known of a problem's symmetry: every swap is taken to hold until it is broken.

    Attributes:
        broken: For each swap that does not hold, the parts of the problem that it changes.
        moves: Whether the components of a vector are swapped along with the axes, as those of
            a displacement are; ``None`` until the first grid has shown it.
    """

    def __init__(self, dim: int, kind: SpaceKind) -> None:
        self.dim = dim
        self.moves: bool | None = None if kind.shape == (dim,) else False
        self.broken: dict[Swap, Sequence[str]] = {
            pair: ["the periodicity"]
            for pair in self._pairs()
            if len(kind.periodic.intersection(pair)) == 1
        }
        self._universal: set[Swap] = set()
        self._confirmed: dict[Cells, set[tuple[Swap, ...]]] = defaultdict(set)
        """For each solved grid, the ways to its mirror images that have been tested."""
        self._fingerprints: dict[Cells, Fingerprint] = {}

    @property
    def classes(self) -> AxisClasses:
        """The axes that are interchangeable."""
        return classes_without(self.broken, self.dim)

    def mirrored(self, solution: Any, swaps: Iterable[Swap]) -> Any:
        """Apply R_σ for the σ that does these swaps."""
        return solution.permuted(composed(swaps, self.dim), bool(self.moves))

    def require_full(self, cure: str) -> None:
        """Raise a `SymmetryError` that names each difference."""
        found = [
            f"under the swap x[{i}] <-> x[{j}], {' and '.join(parts)} "
            + ("differs" if len(parts) == 1 else "differ")
            for (i, j), parts in sorted(self.broken.items())
        ]
        if found:
            raise SymmetryError(f"The problem is not symmetric: {'; '.join(found)}. {cure}")

    def test_grids(self, grid: Grid, grids: Sequence[Cells]) -> None:
        """Break the swaps that do not map these grids onto each other, the first onto itself."""

        def alike(one: Axis, other: Axis) -> bool:
            tolerance = 4 * np.finfo(float).eps * np.abs(one.vertices).max()
            return bool(np.abs(one.vertices - other.vertices).max() <= tolerance)

        counts = [sorted(set(each)) for each in zip(*grids, strict=True)]
        axes = [[axis_of(grid, k, count, 1) for count in each] for k, each in enumerate(counts)]
        for i, j in itertools.combinations(range(self.dim), 2):
            is_alike = counts[i] == counts[j] and grids[0][i] == grids[0][j]
            if not is_alike or not all(map(alike, axes[i], axes[j])):
                self.broken[i, j] = [_GRID]

    def needs_fingerprints(self) -> bool:
        """Tell whether a test may ask for the fingerprints of the grids that are solved."""
        return any(
            pair not in self._universal and pair not in self.broken for pair in self._pairs()
        )

    def note(self, cells: Cells, fingerprint: Fingerprint | None) -> None:
        """Take in a new solve, and its fingerprint if that was at hand."""
        if fingerprint is not None:
            self._fingerprints[cells] = fingerprint
        if fingerprint is None or fingerprint.has_state:
            self._confirmed.pop(cells, None)

    def test_coarse(
        self, cells: Cells, solution: Any, fingerprint_of: FingerprintOf, is_vouched: bool
    ) -> None:
        """Break the swaps that change the coarse problem, or a nonlinear one's solution.

        If the user vouches for the symmetry, this only finds out whether components move.
        """
        pairs = [
            pair
            for pair in self._pairs()
            if pair not in self.broken
            and pair not in self._universal
            and (pair,) not in self._confirmed[cells]
        ]
        if not pairs:
            return
        own = self._take_fingerprint(cells, solution, fingerprint_of)

        def changed_parts(pair: Swap, moves: bool) -> list[str]:
            parts = own.differences(own, pair, moves)
            if not own.has_state:
                return parts
            mirrored = solution.permuted(composed([pair], self.dim), moves)
            # A symmetric problem can have unsymmetric solutions.
            is_lopsided = anywhere(own.comm, _differ(solution, mirrored))
            return (parts and own.differences(fingerprint_of(cells, mirrored), pair, moves)) or [
                _SOLUTION
            ] * is_lopsided

        choices = (True, False) if self.moves is None else (self.moves,)
        verdicts = {
            moves: {pair: changed_parts(pair, moves) for pair in pairs} for moves in choices
        }
        self.moves = moves = min(choices, key=lambda each: sum(map(bool, verdicts[each].values())))
        for pair, parts in verdicts[moves].items():
            if parts and not is_vouched:
                self.broken[pair] = parts
            elif own.is_universal and all(
                own.is_same_formula(own, name, pair, moves) for name in own.terms
            ):
                self._universal.add(pair)
            self._confirmed[cells].add((pair,))

    def confirms(
        self,
        ways: Iterable[tuple[Cells, list[Swap]]],
        solved: Mapping[Cells, Any],
        fingerprint_of: FingerprintOf,
    ) -> bool:
        """Test that the swaps lead from each solved problem to that of another grid.

        A swap that does not is broken, and the answer is no.
        """
        untested: dict[Cells, list[tuple[Swap, ...]]] = defaultdict(list)
        for cells, swaps in ways:
            if tuple(swaps) not in self._confirmed[cells] and not self._universal.issuperset(swaps):
                untested[cells].append(tuple(swaps))
        for cells, orbit in untested.items():
            # In this order each grid follows the one that it is compared with.
            along: dict[tuple[Swap, ...], Fingerprint] = {}
            along[()] = self._take_fingerprint(cells, solved[cells], fingerprint_of)
            for way in sorted({each[:end] for each in orbit for end in range(1, len(each) + 1)}):
                sigma = composed(way, self.dim)
                along = {start: each for start, each in along.items() if way[: len(start)] == start}
                along[way] = fingerprint_of(
                    permuted(cells, sigma), self.mirrored(solved[cells], way)
                )
                if parts := along[way[:-1]].differences(along[way], way[-1], bool(self.moves)):
                    self.broken[way[-1]] = parts
                    self._fingerprints[cells] = along[()]
                    return False
                self._confirmed[cells].add(way)
        self._fingerprints.clear()
        return True

    def _pairs(self) -> Iterator[Swap]:
        return itertools.combinations(range(self.dim), 2)

    def _take_fingerprint(
        self, cells: Cells, solution: Any, fingerprint_of: FingerprintOf
    ) -> Fingerprint:
        return self._fingerprints.pop(cells, None) or fingerprint_of(cells, solution)


def _differ(one: Any, other: Any) -> bool:
    return bool(
        np.abs(one.values - other.values).max() > _STATE_TOLERANCE * np.abs(one.values).max()
    )
