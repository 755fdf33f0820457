"""The paper's Algorithms 4.1 and 4.2, for any equation and any scheme."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import reduce
from typing import Any, Generic

import numpy as np

from dolfinx_symts._method.cache import SolutionCache
from dolfinx_symts._method.equation import Combined, Equation, Retry, Solution, System, WarmStart
from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._method.resolution import Concern, differing_data, emptiness, unbalanced_load
from dolfinx_symts._method.scheduler import Scheduler
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.errors import warn
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.statistics import Statistics
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.functions.grid_function import GridFunction
from dolfinx_symts._tensor.grids.grid import Cells, axes_of
from dolfinx_symts._tensor.grids.orbits import Swap, composed, representative
from dolfinx_symts._tensor.grids.scheme import Scheme


class Driver(Generic[System, Solution, Combined]):
    """Combines the solutions of one equation. It keeps them, so that no grid is solved twice.

    Every method is collective.
    """

    def __init__(self, equation: Equation[System, Solution, Combined], settings: Settings) -> None:
        self.equation = equation
        self.settings = settings
        self.scheduler = Scheduler(settings)
        self.symmetry = Symmetry(
            settings.grid, settings.kind, settings.method, settings.check_symmetry
        )
        self.cache: SolutionCache[Solution] = SolutionCache()
        self._warned: set[str] = set()
        self._mirrors: dict[Cells, tuple[Cells, Sequence[Swap]]] = {}
        self.overhead = Statistics()
        """The time that belongs to no single grid."""

    def with_changes(
        self, settings: Settings | None = None, equation: Equation | None = None
    ) -> "Driver":
        """Return a driver for other vertices or time steps, which starts where this one ended."""
        other = Driver(equation or self.equation, settings or self.settings)
        other.scheduler = self.scheduler.with_settings(other.settings)
        other.cache.latest_coarse = self.cache.latest_coarse
        other._warned = self._warned
        other.overhead = self.overhead
        return other

    def combine(self, scheme: Scheme, is_helper: bool = False) -> Combined:
        """Return the weighted sum of the solutions on the grids of a scheme.

        The helper grids of an error estimate need not be symmetric, whatever the method.
        """
        equation = self.equation
        symmetry = self.symmetry
        (coarsest, *finer) = scheme.grids
        is_alone = len(set(scheme.grids)) == 1
        symmetry.test_grids(scheme.grids)
        while True:
            # 1. Solve on the coarse grid. Most problems that lack a symmetry show it there.
            (coarse,) = self._solve(equation, [coarsest], WarmStart(is_alone=is_alone))
            with self._testing():
                symmetry.test_coarse(coarsest, coarse, self._fingerprint)
            if not is_helper:
                symmetry.require_as_promised()

            # 2. Solve on one grid of each orbit, and make sure that the others mirror its problem.
            mirrors = [representative(cells, symmetry.classes) for cells in finer]
            sources = [mirror.source for mirror in mirrors]
            solved = self._solve(equation, sources, WarmStart(coarse=coarse))
            with self._testing():
                if not symmetry.confirms(mirrors, self.cache.solutions, self._fingerprint):
                    continue
            self._mirrors.update(zip(finer, mirrors, strict=True))
            others = map(symmetry.mirrored, solved, (mirror.swaps for mirror in mirrors))

            # 3. Add them up.
            with self.overhead.phase("combine"), self.scheduler.context(scheme.fine) as fine:
                fine.step("combining")
                combined = equation.combiner.add_up(scheme, [coarse, *others], fine)
            if not isinstance(combined, Retry):
                return combined
            equation = combined.equation

    def require_room(self, scheme: Scheme, max_nodes: float = math.inf) -> None:
        """Raise a ``MemoryError`` if the largest grid of a scheme is too large."""
        cells = max(scheme.grids, key=math.prod)
        limit = math.inf if cells in self.cache.solutions else max_nodes
        self.scheduler.require_room(self.equation, cells, limit)

    def concern(self, scheme: Scheme, combined: Combined) -> Concern | None:
        """Return what shows that the grids of a combination disagree, if anything does."""
        grids = [cells for cells in scheme.grids if cells in self.cache.solutions]
        findings = {cells: self.cache.findings[cells] for cells in grids}
        solutions = [self.cache.solutions[cells] for cells in grids]
        own = self.equation.combiner.concern(scheme, solutions, combined, self.negligible)
        empty = emptiness(findings)
        own = self._differing_data(scheme, findings) or own
        worst = empty if empty and empty.is_grave else own or unbalanced_load(findings) or empty
        return self.settings.comm.bcast(worst)

    def reactions(self, scheme: Scheme) -> Array:
        """Return the weighted sum of the `Findings.reactions`, mirrored like the solutions."""
        parts = []
        for weight, cells in zip(scheme.weights, scheme.grids, strict=True):
            source, swaps = self._source_of(cells)
            sigma = list(composed(swaps, len(cells)))
            own = self.cache.findings[source].reactions
            assert own is not None
            parts.append(
                weight * own[sigma][..., sigma if self.symmetry.moves_components else slice(None)]
            )
        return np.asarray(np.sum(parts, axis=0))

    @property
    def negligible(self) -> Any:
        """For each component, the size below which it may be the others' error."""
        return reduce(np.maximum, (each.negligible for each in self.cache.findings.values()))

    def _source_of(self, cells: Cells) -> tuple[Cells, Sequence[Swap]]:
        """Tell how a grid got its solution. A finer grid may have shown less symmetry since."""
        return (cells, ()) if cells in self.cache.solutions else self._mirrors[cells]

    def _differing_data(self, scheme: Scheme, findings: Mapping[Cells, Findings]) -> Concern | None:
        # The rough grids of a multilevel scheme always differ, so only an estimate can judge it.
        if scheme.is_multilevel or len(findings) == 1 or not findings[scheme.grids[0]].cell_means:
            return None
        grid = self.settings.grid
        degree = self.settings.degree
        solutions = self.cache.solutions
        solved = [self._source_of(cells)[0] for cells in scheme.grids]
        functions = [
            (c, GridFunction(axes_of(grid, c, degree), solutions[c].values)) for c in solved
        ]
        return differing_data(functions, self.cache.findings)

    def _solve(
        self,
        equation: Equation[System, Solution, Combined],
        grids: Sequence[Cells],
        warm: WarmStart[Solution],
    ) -> list[Solution]:
        """Return the solution on each grid, from the cache if it is there."""
        cache = self.cache
        symmetry = self.symmetry

        def solve_on(context: GridContext) -> tuple[Solution, Findings]:
            system = equation.build(context)
            has_all_ranks = context.comm is self.settings.comm
            if has_all_ranks:  # at once, since a solve that has gone wrong may take very long
                self._warn(system.findings, warm)
            start = cache.start_for(context.cells, warm.coarse)
            solution, findings = equation.solve(system, context, replace(warm, start=start))
            if has_all_ranks and symmetry.needs_fingerprints():  # saves building the system again
                with self._testing():
                    symmetry.keep(context.cells, equation.fingerprint(system, solution))
            return solution, findings

        missing = cache.missing(grids, lambda each: equation.combiner.suffices(each, warm))
        for cells, (solution, findings) in self.scheduler.run(equation, missing, solve_on):
            cache.solutions[cells] = solution
            cache.findings[cells] = findings
            symmetry.note_new_solution(cells)
            self._warn(findings, warm)
        if warm.coarse is None:
            cache.latest_coarse = cache.solutions[grids[0]]
        return [cache.solutions[cells] for cells in grids]

    def _warn(self, findings: Findings, warm: WarmStart[Solution]) -> None:
        is_stretched = self.settings.method != "standard" and not warm.is_alone
        stretched = findings.concerns_if_stretched if is_stretched else ()
        for concern in (*findings.concerns, *stretched):
            if concern not in self._warned:
                self._warned.add(concern)
                warn(concern)

    def _testing(self) -> AbstractContextManager[None]:
        return self.overhead.phase("symmetry test") if self.symmetry.is_tested else nullcontext()

    def _fingerprint(self, cells: Cells, solution: Solution) -> Fingerprint:
        with self.scheduler.context(cells) as context:
            context.step("symmetry test")
            return self.equation.fingerprint(self.equation.build(context), solution)
