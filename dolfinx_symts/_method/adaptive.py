"""The loop on an `AdaptiveGrid`: resolve the data, solve, estimate, mark and refine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dolfinx_symts._method.degree_estimate import Comparison, at_degree
from dolfinx_symts._method.driver import Driver
from dolfinx_symts._method.estimate import Assessment, OtherShares, Share, step_of
from dolfinx_symts._method.exponents import Exponents
from dolfinx_symts._method.first_grid import first_look, first_vertices
from dolfinx_symts._method.goal import Goal, Solved, solved_on
from dolfinx_symts._method.low_degree import at_low_degree
from dolfinx_symts._method.placement import refined_vertices
from dolfinx_symts._method.probes import unaligned_slabs
from dolfinx_symts._method.refinement import BELOW_ROUND_OFF, LIMITED_BY_KERNEL, Refined
from dolfinx_symts._method.resolution import USE_SHAPES
from dolfinx_symts._parallel.errors import UnresolvedError
from dolfinx_symts._results.report import Refinement
from dolfinx_symts._solvers.memory import node_count
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.checks import MAX_DEGREE
from dolfinx_symts._tensor.grids.adaptive import coarse_fractions, halved
from dolfinx_symts._tensor.grids.grid import TwoScaleGrid
from dolfinx_symts._tensor.grids.ladder import tripled
from dolfinx_symts._tensor.kernels.features import with_spots_seen

LEAST_DEGREE = 4
"""The estimate compares with the degree that is two lower, and needs that to be 2 or more."""

_USUAL_DEGREE = 6
"""At this degree the decay of the Legendre terms is plain, so the cells are best placed at it."""

_FEW_NODES = 150_000
"""Only a first grid with more unknowns than this, as for many planes, gets a lower degree."""

_ERRATIC = 1.5
"""An output, or a quadrature across a jump, may be off by this many times its last change."""

_WINDOW = 3
"""The rate at which the error falls with the nodes is measured over this many steps."""

_HOPELESS = 30
"""The loop gives up if that rate asks for this many times the nodes that are allowed."""

_MOST_UNRESOLVED = 3
"""A grid on which nothing can be solved is halved this often."""


class _OutOfReachError(Exception):
    """The tolerance cannot be met, for this reason."""


@dataclass(frozen=True)
class _Step:
    nodes: int
    excess: float


def adapt(driver: Driver, goal: Goal, other_shares: OtherShares | None) -> Refined:
    """Choose the cells, and the degree unless it is given, until the goal is met. Collective."""
    settings = driver.settings
    if settings.has_degree and settings.degree < LEAST_DEGREE:
        free = driver.with_changes(replace(settings, has_degree=False))
        return at_low_degree(lambda tight: adapt(free, tight, other_shares), settings, goal)
    return _Loop(driver, goal, other_shares).run()


class _Loop:
    """The state of one adaptive solve. Every method is collective."""

    def __init__(self, driver: Driver, goal: Goal, other_shares: OtherShares | None) -> None:
        self._driver = driver
        self._goal = goal
        self._other_shares = other_shares
        self._look = first_look(driver)
        self._features = self._look.features
        self._history: list[Refinement] = []
        self._exponents = Exponents()
        self._steps: list[_Step] = []

        # In 3D a matrix takes the sixth power of the degree for each cell.
        is_costly = self._look.is_assembled and driver.settings.grid.dim == 3
        self._may_rise = not (driver.settings.has_degree or is_costly)

    def run(self) -> Refined:
        settings = self._driver.settings
        vertices = settings.comm.bcast(first_vertices(self._look, settings.grid))
        degree = settings.degree if settings.has_degree else LEAST_DEGREE
        if self._may_rise and self._is_small(vertices) and not self._features.has_curved_jumps:
            degree = _USUAL_DEGREE
        comparison = self._first_resolved(vertices, degree)
        while not (comparison.lower.has_failed or comparison.upper.has_failed):
            solved = comparison.upper
            try:
                assessment = self._estimated(comparison)
                if self._is_good(assessment):
                    assessment, unaligned = self._checked(comparison, assessment)
                else:
                    unaligned = None
                self._history.append(step_of(solved, assessment.error, assessment.limited_by))
                if self._is_good(assessment):
                    solved.driver.symmetry.require_as_promised()
                    return Refined(solved, self._history, assessment)
                comparison = self._following(comparison, assessment, unaligned)
            except MemoryError as limit:
                return Refined(solved, self._history, assessment, self._advice(str(limit)))
            except _OutOfReachError as reason:
                return Refined(solved, self._history, assessment, str(reason))
        failed = comparison.upper if comparison.upper.has_failed else comparison.lower
        return Refined(failed, self._history)

    def _is_good(self, assessment: Assessment) -> bool:
        return (
            not assessment.concerns and self._goal.excess(assessment.error, assessment.solved) <= 1
        )

    def _solved(self, vertices: Sequence[Array], degree: int) -> Comparison:
        """Solve at two degrees on these cells, and remember the higher solution as a start."""
        goal = self._goal
        settings = self._driver.settings
        grid = replace(TwoScaleGrid.from_vertices(vertices), body=settings.grid.body)
        upper = self._driver.with_changes(replace(settings, grid=grid, degree=degree))
        upper.require_room(upper.settings.scheme(grid), goal.max_nodes)
        driver = upper.with_changes(replace(upper.settings, degree=degree - 2))
        lower = solved_on(driver, grid, goal.output, is_helper=True)
        return self._raised(lower)

    def _raised(self, lower: Solved) -> Comparison:
        if lower.has_failed:
            return Comparison(lower, lower)
        upper = at_degree(lower, lower.degree + 2, self._goal.max_nodes)
        self._driver = upper.driver
        return Comparison(lower, upper, self._exponents)

    def _first_resolved(self, vertices: Sequence[Array], degree: int) -> Comparison:
        """Solve on these cells, or on the first halved ones that have room for the solution."""
        for _ in range(_MOST_UNRESOLVED):
            try:
                return self._solved(vertices, degree)
            except UnresolvedError:
                vertices = list(map(halved, vertices))
        return self._solved(vertices, degree)

    def _estimated(self, comparison: Comparison) -> Assessment:
        factor = comparison.factor
        if comparison.is_noise:
            factor = 1.0
        elif self._features.has_curved_jumps:
            factor = max(factor, _ERRATIC)
        elif self._goal.output:
            factor = max(factor, 1)
        share = Share(factor * comparison.distance, concern=comparison.concern)
        return Assessment(comparison.upper, {"fine": share})

    def _checked(
        self, comparison: Comparison, assessment: Assessment
    ) -> tuple[Assessment, list[Array] | None]:
        """Add the errors that two degrees cannot show. Also return the slabs that cut data."""
        solved = comparison.upper
        goal = self._goal
        error = assessment.shares["fine"].error

        # Two values of an output, or of a rough quadrature, may agree by chance.
        if goal.output or self._features.has_curved_jumps:
            between = at_degree(solved, solved.degree - 1)
            error = np.maximum(error, _ERRATIC * solved.distance(between))

        # Data on cells, and terms with a cell size, change with the cells alone.
        unaligned = None
        findings = solved.driver.cache.findings[solved.grid.fine]
        fractions = coarse_fractions(solved.grid)
        slabs = unaligned_slabs(self._driver, fractions) if findings.has_cell_data else []
        if findings.concerns_if_stretched or any(own.any() for own in slabs):
            lower = comparison.lower
            thirds = tripled(lower.grid)
            on_thirds = solved_on(lower.driver, thirds, goal.output, goal.max_nodes, is_helper=True)
            change = 2 * solved.distance(on_thirds)
            if goal.excess(change, solved) > goal.excess(error, solved):
                unaligned = slabs or [np.diff(own) for own in fractions]
            error = error + change
        others = self._other_shares(solved) if self._other_shares else {}
        return Assessment(solved, {"fine": Share(error), **others}), unaligned

    def _following(
        self, comparison: Comparison, assessment: Assessment, unaligned: list[Array] | None
    ) -> Comparison:
        """Refine the time steps, raise the degree or cut cells, whichever should help most."""
        goal = self._goal
        solved = comparison.upper
        vertices = solved.vertices
        excess = goal.excess(assessment.error, solved)
        if assessment.limited_by == "kernel":
            raise _OutOfReachError(LIMITED_BY_KERNEL)
        if assessment.limited_by == "time":
            share = assessment.shares["time"]
            if share.finer_equation is None:
                raise _OutOfReachError(share.concern or "The time steps are fixed, and too long.")
            self._driver = self._driver.with_changes(equation=share.finer_equation)
            return self._solved(vertices, solved.degree)
        if comparison.is_noise and unaligned is None and not assessment.concerns:
            raise _OutOfReachError(BELOW_ROUND_OFF)

        # A higher degree reuses this solution, so it is the cheaper step if it is enough.
        may_rise = self._may_rise and solved.degree < MAX_DEGREE and not assessment.concerns
        may_rise &= not self._features.has_curved_jumps and unaligned is None
        may_rise &= node_count(solved.grid.fine, solved.degree + 2) <= goal.max_nodes
        left = excess * comparison.next_rate if may_rise else excess
        if may_rise and (left <= 1 or (solved.degree < _USUAL_DEGREE and excess > _HOPELESS)):
            return self._raised(solved)

        self._require_progress(solved, excess, bool(assessment.concerns))
        if unaligned is None:
            finer = refined_vertices(comparison, left, may_rise)
        else:
            most = max(map(np.max, unaligned))
            finer = [
                halved(own, slabs > most / 8)
                for own, slabs in zip(vertices, unaligned, strict=True)
            ]
        finer = solved.driver.settings.comm.bcast(with_spots_seen(finer, self._features.witnesses))
        if sum(map(len, finer)) == sum(map(len, vertices)):
            raise _OutOfReachError(self._no_further(assessment))
        return self._first_resolved(finer, solved.degree)

    def _is_small(self, vertices: Sequence[Array]) -> bool:
        nodes = node_count([len(along) - 1 for along in vertices], _USUAL_DEGREE)
        unknowns = nodes * self._driver.settings.kind.components
        return unknowns < min(_FEW_NODES, self._goal.max_nodes / 10)

    def _require_progress(self, solved: Solved, excess: float, is_unresolved: bool) -> None:
        """Give up once the measured rate shows that the limit on the nodes cannot be kept."""
        nodes = node_count(solved.grid.fine, solved.degree)
        self._steps = [] if is_unresolved else [*self._steps, _Step(nodes, excess)]
        if len(self._steps) <= _WINDOW or nodes < self._goal.max_nodes / _HOPELESS**2:
            return
        earlier = max(self._steps[-1 - _WINDOW : -2], key=lambda step: step.excess)
        excess = min(step.excess for step in self._steps[-2:])
        rate = math.log(earlier.excess / excess) / math.log(nodes / earlier.nodes)
        if math.log(excess) <= rate * math.log(_HOPELESS * self._goal.max_nodes / nodes):
            return
        if self._goal.output and excess > earlier.excess / 2:
            raise _OutOfReachError(_DIVERGING)
        if nodes > self._goal.max_nodes / _HOPELESS**0.5:
            cause = f"The error falls only like the nodes to the power {-rate:.2f}, far too slowly"
            raise _OutOfReachError(self._advice(f"{cause} for max_nodes={self._goal.max_nodes}."))

    def _no_further(self, assessment: Assessment) -> str:
        if assessment.concerns:
            return "No cut of the cells would mend that."
        small = "It would take cells that are too small for double precision."
        return f"{_DIVERGING} {small}" if self._goal.output else f"{small} Ask for fewer digits."

    def _advice(self, cause: str) -> str:
        cause = cause.partition(" Raise max_nodes")[0]
        if self._features.has_curved_jumps:
            return f"{cause} A curved jump cuts the cells, so ask for fewer digits. {USE_SHAPES}"
        if self._goal.output:
            return f"{cause} Raise max_nodes, or ask for fewer digits."
        return f"{cause} Raise max_nodes, ask for fewer digits, or ask for an output alone."


_DIVERGING = (
    "The output does not converge as the cells shrink, as a stress or a flux at a corner does not. "
    "Ask for a mean over a region, or for a value away from that place."
)
