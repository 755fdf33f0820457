"""Choosing the preconditioners of an operator before the first iteration, and setting them up."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._solvers.linear.factorisation import (
    LU,
    PIVOTED_LU,
    Entries,
    MatrixInverse,
    factorisation_seconds,
    has_entries,
    has_plain_lu,
    has_room_for_matrix,
    use_lu,
    useful_ranks,
    weak_diagonal,
)
from dolfinx_symts._solvers.linear.multigrid import MULTIGRID, low_order_matrix, multigrid
from dolfinx_symts._solvers.linear.separable import (
    NAME,
    SeparablePreconditioner,
    laplacian_ratios,
    scaled_inverse,
)
from dolfinx_symts._solvers.linear.survey import Survey, survey
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.operator import AnyOperator, Integrals, plain_mass
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import TINY, Magnitudes, Scaling, component_sizes
from dolfinx_symts._solvers.unknowns import Solve, Unknowns

SCALED, UNIFORM = f"scaled {NAME}", f"uniform {NAME}"
_ASSEMBLED_MULTIGRID = "gamg"
_MULTIGRID_ITERATIONS, _SHAPE_ITERATIONS, _DIGITS = 28, 30, 26  # the last is ln(2 / 1e-11)
_EXACT_SPREAD = 1 + 1e-6  # round-off
_EXTREME = 1e8  # a contrast at which iterations have to go below round-off
_SHAPE_CONTRAST = 1e6  # beyond it round-off in the stiff part spoils a fit to the soft one
_MILD = 4  # a diagonal that varies less may belong to a separable operator
_MIXED = 2  # the usual factor from mixed derivatives, or from reactions between components
_RESOLVED_FLOW = 4  # the Péclet number of an edge at which the iterations double
_FLOW = 10  # a Péclet number from which the matrix is far from symmetric
_ALMOST_NONE = 1e-3  # of the weak diagonal
# Seconds on one core, for each unknown. Only their ratios matter much.
_PRODUCT, _TRANSFORMS, _CYCLE, _COARSENING = 3e-8, 3e-8, 1e-7, 2.5e-6
_MEMORY_COST = 1.5  # a factorisation has to be this much quicker to be worth its memory
_CALL, _GAMG_START = 2e-4, 0.01  # seconds for any iteration, and for any hierarchy


class Plan(NamedTuple):
    """A preconditioner, and what to expect of it."""

    name: str
    iterations: float = 1.0
    contrast: float = 1.0
    """The largest ratio of two values of a diffusion coefficient that it may hide."""
    has_flow: bool = False


class Preconditioners:
    """The approximate inverses of an operator that may change. Every method is collective."""

    def __init__(
        self,
        unknowns: Unknowns,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
        is_floating: bool = False,
        solves: int = 1,
    ) -> None:
        """``solves`` is the number of right-hand sides that each operator is expected to have."""
        self._unknowns = unknowns
        self._options, self._monitor, self._scope = options, monitor, scope
        self._is_floating, self.solves = is_floating, solves
        self._entries = Entries(unknowns, options, monitor, scope, by_dolfinx=False)
        self._factors: dict[str, MatrixInverse] = {}
        self._hierarchy = scope.enter_context(Scope())

    @cached_property
    def _separable(self) -> SeparablePreconditioner:
        return SeparablePreconditioner(self._unknowns)

    def plans(self, operator: AnyOperator, may_factorise: bool = True) -> list[Plan]:
        """Return what to try, in the order of the expected time."""
        unknowns, slab = self._unknowns, operator.slab
        parts = [each.integrals for _, each in operator.parts]
        if any(any(axis.trim) for axis in slab.axes) or not has_entries(slab):
            plans = [Plan(NAME)]
        elif any(each.has_assembled_cells for each in parts):
            plans = _plans_from_diagonal(operator, unknowns)
        elif all(_is_uniform(each) for each in parts):
            plans = [Plan(NAME)]
        else:
            plans = _plans_from_survey(survey(operator, unknowns.free), operator, unknowns)
        plans.sort(key=self.seconds)
        # One variant of fast diagonalisation that fails leaves no hope for the others.
        first_fit = next((each for each in plans if NAME in each.name), None)
        plans = [each for each in plans if each is first_fit or NAME not in each.name]
        if may_factorise and has_room_for_matrix(unknowns, is_factorised=True):
            plans = sorted([*plans, Plan(LU)], key=self.seconds)
            plans = plans[: plans.index(Plan(LU)) + 1]
            plans += [Plan(PIVOTED_LU)] if has_plain_lu(slab) else []
        return plans

    def seconds(self, plan: Plan) -> float:
        """Estimate the time for setting a preconditioner up and for all solves with it."""
        count = self._unknowns.count / useful_ranks(self._unknowns)
        if plan.name == LU:
            return _MEMORY_COST * factorisation_seconds(self._unknowns, 2 * self.solves)
        set_up, inverse = (
            (0.0, _TRANSFORMS) if NAME in plan.name else (_GAMG_START + _COARSENING * count, _CYCLE)
        )
        return set_up + self.solves * plan.iterations * (_CALL + (_PRODUCT + inverse) * count)

    def prepared(self, plan: Plan, operator: AnyOperator, magnitudes: Magnitudes) -> Solve:
        """Set a preconditioner up."""
        unknowns, options, monitor, scope = (
            self._unknowns,
            self._options,
            self._monitor,
            self._scope,
        )
        self._hierarchy.close()
        if plan.name == NAME:
            self._separable.prepare(operator)
            return self._separable.solve
        if plan.name in (SCALED, UNIFORM):
            return scaled_inverse(self._separable, operator, unknowns.free, plan.name == SCALED)
        extra = weak_diagonal(unknowns.slab, magnitudes) if self._is_floating else None
        if plan.name in (LU, PIVOTED_LU):
            if plan.name not in self._factors:
                pc = scope.own(PETSc.PC().create(monitor.comm))
                use_lu(pc, unknowns.slab, needs_pivots=plan.name == PIVOTED_LU)
                self._factors[plan.name] = MatrixInverse(pc, unknowns, options, scope)
            scaling = magnitudes.balanced(by_node=True)
            matrix = self._entries.matrix(operator, scaling, extra)
            return self._factors[plan.name].use(matrix, scaling)
        if plan.name == MULTIGRID:
            # A component that only another one holds has a singular matrix of its own.
            weight = 1 if self._is_floating else 0 if len(unknowns.free) == 1 else _ALMOST_NONE
            extra = weak_diagonal(unknowns.slab, magnitudes) * weight
            matrix = self._hierarchy.own(low_order_matrix(operator.stencil, unknowns, extra))
        else:
            matrix = self._entries.matrix(operator, Scaling(), extra)
        return multigrid(matrix, unknowns, options, self._hierarchy, plan.has_flow)


def _is_uniform(integrals: Integrals) -> bool:
    """Tell whether a form has only constant terms that the separable fit has too."""
    return not integrals.rest and all(
        term.test == term.trial and isinstance(term.coefficient, float) and not term.face
        for term in integrals.terms
    )


def _iterations(spread: float) -> float:
    """Return the bound for conjugate gradients."""
    if spread <= _EXACT_SPREAD:
        return 1.0
    return _DIGITS / math.log1p(2 / (math.sqrt(spread) - 1)) + 1 if spread < math.inf else math.inf


@np.errstate(over="ignore")  # a diverging Newton's method may meet any coefficients
def _plans_from_survey(found: Survey, operator: AnyOperator, unknowns: Unknowns) -> list[Plan]:
    coupling = _coupling(operator, unknowns, found.anisotropy)
    waves = 1 + found.waves ** (len(operator.slab.shape) / 2)

    def plan(name: str, spread: float) -> Plan:
        iterations = _iterations(spread * coupling**2) + found.peclet
        return Plan(name, iterations * waves if iterations > 1 else 1.0)

    iterations = (
        _MULTIGRID_ITERATIONS * coupling * (1 + found.cell_peclet / _RESOLVED_FLOW) * waves**2
    )
    iterations *= 1 if found.contrast < _EXTREME else 10
    has_flow = found.peclet > _FLOW
    plans = [plan(NAME, found.spread), plan(SCALED, max(found.scaled_spread, 2))]
    plans.append(Plan(MULTIGRID, iterations, found.contrast, has_flow))
    if found.is_simple_shape and found.contrast < _SHAPE_CONTRAST and not found.peclet:
        plans.append(Plan(UNIFORM, _SHAPE_ITERATIONS * coupling))
    # A fit that is far off would also hide its own error.
    return [each for each in plans if each.name != NAME or found.spread < _SHAPE_CONTRAST]


def _plans_from_diagonal(operator: AnyOperator, unknowns: Unknowns) -> list[Plan]:
    """DOLFINx has assembled the cell terms, so there is a matrix but no stencil."""
    slab = operator.slab
    ratios = np.abs(operator.diagonal) / plain_mass(slab).diagonal.real / laplacian_ratios(slab)
    inverses = np.divide(1, ratios + TINY, where=unknowns.free, out=np.zeros(ratios.shape))
    sizes = component_sizes(slab.comm, ratios * unknowns.free) * component_sizes(
        slab.comm, inverses
    )
    contrast = float(sizes.max())
    iterations = (
        _MULTIGRID_ITERATIONS * slab.axes[0].degree ** 2 * (1 if contrast < _EXTREME else 10)
    )
    fit = (
        [Plan(NAME, 1 if contrast < _MILD else _iterations(contrast))]
        if contrast < _EXTREME
        else []
    )
    return [*fit, Plan(_ASSEMBLED_MULTIGRID, iterations, contrast)]


def _coupling(operator: AnyOperator, unknowns: Unknowns, anisotropy: float) -> float:
    """Estimate the factor on the iterations from the terms that no preconditioner has."""
    terms: list[Any] = [term for _, each in operator.parts for term in each.integrals.terms]
    slopes = [t for t in terms if None not in (t.test.derivative, t.trial.derivative)]
    if any(t.test.component != t.trial.component for t in slopes):
        # Korn's constant grows with the slenderness of a body that is free to bend.
        slab, lengths = operator.slab, [axis.length for axis in operator.slab.axes]
        is_clamped = not anywhere(slab.comm, np.any(unknowns.free & slab.on_boundary()))
        return max(math.sqrt(anisotropy), _MIXED) * (
            1 if is_clamped else 1 + max(lengths) / min(lengths)
        )
    is_mixed = any(t.test != t.trial for t in slopes)
    return _MIXED if is_mixed or any(t.test.component != t.trial.component for t in terms) else 1
