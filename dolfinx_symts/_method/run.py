"""The solves behind one call of ``solve``, kept for error estimates and for refinement."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_symts._method.equation import Equation, WarmStart
from dolfinx_symts._method.fingerprint import Fingerprint
from dolfinx_symts._method.resolution import Concern, empty_somewhere, unbalanced_load
from dolfinx_symts._method.settings import Settings
from dolfinx_symts._method.symmetry import Symmetry
from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._parallel.errors import warn
from dolfinx_symts._parallel.memory import has_room
from dolfinx_symts._parallel.progress import Progress
from dolfinx_symts._parallel.side_by_side import divide_work, needs_all_ranks, side_by_side
from dolfinx_symts._parallel.threads import fair_threads
from dolfinx_symts._results.report import Refinement, Report, SolveRecord
from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.memory import require_room
from dolfinx_symts._solvers.statistics import Statistics
from dolfinx_symts._tensor.grids.grid import Cells, axes_of, label
from dolfinx_symts._tensor.grids.orbits import AxisClasses, Swap
from dolfinx_symts._tensor.grids.scheme import Scheme


class Run:
    """Solves an equation on single grids, and on none of them twice without need."""

    def __init__(self, equation: Equation, settings: Settings) -> None:
        self.equation, self.settings = equation, settings
        self.history: list[Refinement] = []
        self._solved: dict[Cells, Any] = {}
        self._efforts: dict[Cells, Statistics] = {}
        self._overhead = Statistics()
        self._progress = Progress(settings.comm, settings.progress)
        self._started = time.perf_counter()
        self._latest_coarse: Any = None
        self._warned: set[str] = set()
        self.grid = settings.grid
        self._symmetry = Symmetry(self.grid.dim, settings.kind)
        self._mirrors = settings.method in ("auto", "symmetrized")
        self._tests = self._mirrors and settings.check_symmetry

    @contextmanager
    def working(self) -> Iterator[None]:
        """Set up what solves need, for as long as the block lasts."""
        comm = self.settings.comm
        with self.settings.options.in_force(comm), fair_threads(comm), self._progress.shown():
            yield

    def require_room(self, scheme: Scheme, max_nodes: float = math.inf) -> None:
        """Raise a ``MemoryError`` if the largest grid of a scheme is too large. Collective."""
        cells, settings = max(scheme.grids, key=math.prod), self.settings
        memory = self.equation.memory(cells, settings.degree).times(settings.kind.components)
        if memory.nodes > max_nodes and cells not in self._solved:
            raise MemoryError(
                f"The grid of {label(cells)} cells has {memory.nodes} nodes, more than "
                f"max_nodes={max_nodes}. Raise max_nodes, or use a higher degree or a grading."
            )
        require_room(
            settings.comm, memory, settings.memory_limit, f"The solve on {label(cells)} cells"
        )

    @contextmanager
    def context(
        self, cells: Cells, statistics: Statistics | None = None, comm: MPI.Comm | None = None
    ) -> Iterator[GridContext]:
        """Work on one grid, by default with all ranks, and destroy its PETSc objects afterwards."""
        settings = self.settings
        axes, comm = axes_of(self.grid, cells, settings.degree), comm or settings.comm
        with Scope() as scope:
            scope.callback(PETSc.garbage_cleanup, comm)
            yield GridContext(
                axes,
                settings.kind,
                comm,
                settings.options,
                statistics or Statistics(),
                scope,
                self._progress,
                settings.memory_limit,
            )

    def solve(self, equation: Equation, grids: Sequence[Cells], warm: WarmStart) -> list[Any]:
        """Return the solution on each grid. Small ones are solved side by side. Collective."""
        missing = [
            cells
            for cells in dict.fromkeys(grids)
            if cells not in self._solved or not equation.suffices(self._solved[cells], warm)
        ]
        self._progress.plan(len(missing))
        for cells in missing:
            self._efforts.setdefault(cells, Statistics())

        def solve_on(task: int, comm: MPI.Comm) -> tuple[Any, Statistics]:
            cells = missing[task]
            start = self._solved.get(cells, warm.coarse or self._latest_coarse)
            with self.context(cells, self._efforts[cells], comm) as context:
                context.step("set-up")
                context.statistics.ranks, system = comm.size, equation.build(context)
                if comm is self.settings.comm:
                    self._warn_of_concerns(context.statistics)
                solution, fingerprint = (
                    equation.solve(system, context, replace(warm, start=start)),
                    None,
                )
                if (
                    comm is self.settings.comm
                    and self._tests
                    and self._symmetry.needs_fingerprints()
                ):
                    with self._overhead.phase("symmetry test"):
                        fingerprint = equation.fingerprint(system, solution)
            self._symmetry.note(cells, fingerprint)
            self._progress.finish()
            return solution, context.statistics

        together, groups = self._divide(equation, missing)
        for task in sorted(together):
            self._solved[missing[task]], _ = solve_on(task, self.settings.comm)
        if groups:
            for task, (solution, statistics) in side_by_side(
                self.settings.comm, groups, solve_on
            ).items():
                self._solved[missing[task]], self._efforts[missing[task]] = solution, statistics
                self._symmetry.note(missing[task], None)
                self._warn_of_concerns(statistics)
        self._progress.finish(sum(map(len, groups)) - len(groups[0]) if groups else 0)
        if warm.coarse is None:
            self._latest_coarse = self._solved[grids[0]]
        return [self._solved[cells] for cells in grids]

    def _divide(
        self, equation: Equation, grids: Sequence[Cells]
    ) -> tuple[list[int], list[list[int]]]:
        """Return the grids for all ranks together, and those for each group of ranks."""
        settings = self.settings
        memories = [
            equation.memory(cells, settings.degree).times(settings.kind.components)
            for cells in grids
        ]
        together, groups = divide_work([each.nodes for each in memories], settings.comm.size)
        if settings.comm.size > 1 and groups:
            at_once = sum(
                max((memories[task].total(settings.comm.size) for task in each), default=0)
                for each in groups
            )
            if (
                has_room(settings.comm, at_once, settings.memory_limit)
                and self._callbacks_work_alone
            ):
                return together, groups
        return list(range(len(grids))), []

    @cached_property
    def _callbacks_work_alone(self) -> bool:
        cells, statistics = next(iter(self._efforts.items()))

        def build() -> None:
            with self.context(cells, comm=MPI.COMM_SELF) as context:
                self.equation.build(context)

        usual = statistics.times.get("mesh", 0) + statistics.times.get("forms", 0)
        patience = 0.5 + 3 * self.settings.comm.size * usual
        return not (
            self.equation.has_callbacks and needs_all_ranks(self.settings.comm, build, patience)
        )

    def add_up(self, equation: Equation, scheme: Scheme, solutions: Sequence[Any]) -> Any:
        """Return what the equation makes of the solutions on the grids of a scheme. Collective."""
        with self._overhead.phase("combine"), self.context(scheme.fine) as fine:
            fine.step("combining")
            return equation.add_up(scheme, solutions, fine)

    def begin(self, scheme: Scheme) -> None:
        """Get ready for the grids of a scheme."""
        if self._mirrors:
            self._symmetry.test_grids(self.grid, scheme.grids)

    def classes(self, is_helper: bool) -> AxisClasses:
        """Return the axes that are interchangeable, for all that is warm."""
        if self.settings.method == "symmetrized" and not is_helper:
            self._symmetry.require_full('method="auto" does the solves that are needed.')
        return (
            self._symmetry.classes if self._mirrors else tuple((k,) for k in range(self.grid.dim))
        )

    def test_coarse(self, cells: Cells) -> None:
        """Find the swaps that change the problem on a scheme's first grid. Collective."""
        if self._tests or (self._mirrors and self._symmetry.moves is None):
            with self._overhead.phase("symmetry test"):
                self._symmetry.test_coarse(
                    cells, self._solved[cells], self._fingerprint, not self._tests
                )

    def mirrored(self, solution: Any, swaps: Sequence[Swap]) -> Any:
        """Apply R_σ for the σ that does these swaps."""
        return self._symmetry.mirrored(solution, swaps)

    def confirms(self, ways: Sequence[tuple[Cells, list[Swap]]]) -> bool:
        """Tell whether these swaps turn solved problems into those of other grids. Collective."""
        if not self._tests:
            return True
        with self._overhead.phase("symmetry test"):
            return self._symmetry.confirms(ways, self._solved, self._fingerprint)

    @property
    def has_jumps(self) -> bool:
        """Whether the data may be discontinuous on any grid. Collective."""
        return anywhere(self.settings.comm, any(each.has_jumps for each in self._efforts.values()))

    def concern(self, combined: Any) -> Concern | None:
        """Return what shows that the grids of the result disagree, if anything does. Collective."""
        scheme = self.settings.scheme(self.grid)
        grids = [cells for cells in scheme.grids if cells in self._solved]
        empty = empty_somewhere({cells: self._efforts[cells].census for cells in grids})
        found = self.equation.concern(scheme, [self._solved[cells] for cells in grids], combined)
        unbalanced = unbalanced_load({cells: self._efforts[cells].unbalanced for cells in grids})
        concern: Concern | None = self.settings.comm.bcast(
            empty if empty and empty.is_grave else found or unbalanced or empty
        )
        return concern

    def _fingerprint(self, cells: Cells, solution: Any) -> Fingerprint:
        with self.context(cells) as context:
            context.step("symmetry test")
            return self.equation.fingerprint(self.equation.build(context), solution)

    def _warn_of_concerns(self, statistics: Statistics) -> None:
        """Warn at once, since a solve that has gone wrong may take very long."""
        is_stretched = len(set(self.settings.scheme(self.grid).grids)) > 1
        for concern in statistics.concerns + statistics.concerns_if_stretched * is_stretched:
            if concern not in self._warned:
                self._warned.add(concern)
                warn(concern)

    def report(self) -> Report:
        """Describe the run so far, with rank 0's times on every rank. Collective."""
        method, classes = self.settings.method, None
        if self._mirrors:
            classes = self._symmetry.classes
            method = "symmetrized" if len(classes) == 1 else "two-scale"
        solves = tuple(
            SolveRecord(
                cells,
                statistics.unknowns,
                statistics.solver,
                statistics.iterations,
                dict(statistics.times),
                tuple(statistics.history),
                tuple(statistics.notes),
                statistics.assembly,
                statistics.ranks,
            )
            for cells, statistics in self._efforts.items()
            if cells in self._solved
        )
        total = time.perf_counter() - self._started
        times = self._overhead.times | {"total": total}
        report: Report = self.settings.comm.bcast(
            Report(method, classes, solves, times, tuple(self.history))
        )
        return report
