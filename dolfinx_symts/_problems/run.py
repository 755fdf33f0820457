"""The mechanism behind all four methods: solve one grid of each orbit, and mirror the rest."""

import time
from collections.abc import Callable, Sequence
from typing import Generic, Protocol, Self, TypeVar

from mpi4py import MPI

from dolfinx_symts._method.symmetry import Fingerprint, Symmetry, fingerprint
from dolfinx_symts._results.report import Refinement, Report, SolveRecord
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.axis import Axis
from dolfinx_symts._tensor.grid import Cells, TwoScaleGrid, axes_of
from dolfinx_symts._tensor.ordering import Permutation
from dolfinx_symts._tensor.scheme import representative


class Mirrorable(Protocol):
    """The solution on one grid."""

    def permuted(self, sigma: Permutation) -> Self:
        """Return the solution on the permuted grid."""


S = TypeVar("S", bound=Mirrorable)


class Run(Generic[S]):
    """The solves behind one call of ``solve``, kept for error estimates and for refinement."""

    def __init__(self, grid: TwoScaleGrid, degree: int, method: str, count: int) -> None:
        self.degree, self.method, self.count = degree, method, count
        self.solved: dict[Cells, S] = {}
        self.history: list[Refinement] = []
        self.coarse_fingerprint: Fingerprint | None = None
        self._efforts: dict[Cells, Effort] = {}
        self._overhead = Effort()
        self.started = time.perf_counter()
        self.move_to(grid)

    def move_to(self, grid: TwoScaleGrid) -> None:
        """Go on with other cell counts, whose symmetry is not known yet."""
        self.grid = grid
        self.symmetry = Symmetry(grid.dim, {})
        self.coarse_fingerprint = None
        self._untested = self.method in ("auto", "symmetrized")

    @property
    def first_solution(self) -> S | None:
        """The solution on the coarse grid once there is one, for others to start from."""
        return self.solved.get(self.grid.coarse) or next(iter(self.solved.values()), None)

    def axes(self, cells: Cells) -> tuple[Axis, ...]:
        """Return the axes of one grid."""
        return axes_of(self.grid, cells, self.degree)

    def effort(self, cells: Cells) -> Effort:
        """Return the record of the work on one grid."""
        return self._efforts.setdefault(cells, Effort())

    def observe(self, system: GridSystem) -> None:
        """Let the symmetry test use the coarse system while it exists."""
        if self._untested and tuple(axis.cells for axis in system.axes) == self.grid.coarse:
            with self._overhead.phase("symmetry test"):
                self.coarse_fingerprint = fingerprint(system)

    def solutions(
        self,
        grids: Sequence[Cells],
        solve: Callable[[list[Cells]], None],
        test_symmetry: Callable[["Run[S]"], Symmetry],
        suffices: Callable[[S], bool] = lambda solution: True,
    ) -> list[S]:
        """Return the solution on each grid, of which the first is the coarse one.

        ``solve`` adds solutions to `solved`. It gets one grid of each orbit, less those for
        which a solution that ``suffices`` is there already.
        """

        def ensure(wanted: Sequence[Cells]) -> None:
            distinct = dict.fromkeys(wanted)
            solve([c for c in distinct if c not in self.solved or not suffices(self.solved[c])])

        if self._untested:
            ensure(grids[:1])
            with self._overhead.phase("symmetry test"):
                self.symmetry, self._untested = test_symmetry(self), False
            if self.method == "symmetrized":
                self.symmetry.require_full('method="auto" does the solves that are needed.')
        orbits = [representative(cells, self.symmetry.classes()) for cells in grids]
        ensure([cells for cells, _ in orbits])
        return [self.solved[cells].permuted(sigma) for cells, sigma in orbits]

    def report(self, comm: MPI.Comm) -> Report:
        """Describe the run so far, with rank 0's times on every rank. Collective."""
        method, classes = self.method, None
        if method in ("auto", "symmetrized"):
            classes = self.symmetry.classes()
            method = "symmetrized" if len(classes) == 1 else "two-scale"
        solves = tuple(
            SolveRecord(
                cells,
                effort.unknowns,
                effort.solver,
                effort.iterations,
                dict(effort.times),
                tuple(effort.history),
                tuple(effort.notes),
            )
            for cells, effort in self._efforts.items()
            if cells in self.solved
        )
        total = time.perf_counter() - self.started
        accounted = sum(sum(e.times.values()) for e in (self._overhead, *self._efforts.values()))
        times = self._overhead.times | {"combine": total - accounted, "total": total}
        report: Report = comm.bcast(Report(method, classes, solves, times, tuple(self.history)))
        return report
