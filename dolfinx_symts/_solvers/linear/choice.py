"""The rule that chooses a preconditioner. docs/solvers.md gives it as a table."""

import math
from typing import NamedTuple

import numpy as np

from dolfinx_symts._parallel.collective import anywhere
from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.linear.factorisation import LU, has_entries, has_room_for_factors
from dolfinx_symts._solvers.linear.multigrid import MULTIGRID
from dolfinx_symts._solvers.linear.separable import NAME
from dolfinx_symts._solvers.linear.survey import SAME, Survey, survey
from dolfinx_symts._solvers.operator import AnyOperator
from dolfinx_symts._solvers.unknowns import Unknowns
from dolfinx_symts._tensor.kernels.terms import Slot

LAYERED = f"layered {NAME}"
SCALED = f"scaled {NAME}"
UNIFORM = f"uniform {NAME}"

_SMOOTH = 10
"""Up to this scaled spread the scaled fit beats multigrid."""

_MILD = 50
"""Up to this spread, and this Péclet number, the plain fit beats multigrid."""

EXTREME = 1e7
"""At this contrast an iteration would have to go below round-off to find a stiff part's place."""

_CHEAP_SECTION = {2: 600, 3: 300}
"""A factorisation beats multigrid up to this many unknowns across the longest axis. In 3D they
count times the degree, since the entries of a cell take long to compute."""

_BEAM_SECTION = 2000
"""Up to this many it still beats the many iterations of a slender or incompressible body."""

_SLENDER = 5
"""The iterations for an elastic body grow with its slenderness, and with the root of λ/μ. Beyond
this factor, which in 3D counts times the degree, they cost more than a factorisation."""


class Plan(NamedTuple):
    """A preconditioner, and what is known of the operator that it is for."""

    name: str
    survey: Survey = Survey()
    is_exact: bool = False
    """Whether it should be the inverse, if the Dirichlet conditions are on whole faces."""


def plans(
    operator: AnyOperator, unknowns: Unknowns, is_repeated: bool, may_factorise: bool = True
) -> list[Plan]:
    """Return the preconditioner for an operator, and those to fall back on. Collective.

    ``is_repeated`` tells that it will be applied to many right-hand sides.
    """
    slab = operator.slab
    couplings = _couplings(operator)
    if operator.is_nonlocal:
        return [_of_local_part(operator, unknowns)]
    if any(any(axis.trim) for axis in slab.axes) or not has_entries(slab):
        found = Survey()
        iterative = [Plan(NAME, found, is_exact=not couplings)]
    else:
        found = survey(operator, unknowns.free)
        is_exact = found.spread <= 1 + SAME and not found.peclet and not couplings
        is_exact &= not slab.chart.has_voids
        names = dict.fromkeys([_iterative(found, slab), MULTIGRID])
        iterative = [Plan(name, found, is_exact and name in (NAME, LAYERED)) for name in names]

    if not (may_factorise and has_room_for_factors(unknowns)):
        return iterative
    direct = Plan(LU, found, is_exact=True)
    if iterative[0].is_exact or not _suits_factorisation(found, couplings, unknowns, is_repeated):
        return [iterative[0], direct] if found.has_waves else [*iterative, direct]
    return [direct]


def _of_local_part(operator: AnyOperator, unknowns: Unknowns) -> Plan:
    """A double integral is compact, so the other terms make a good preconditioner."""
    if not any(part.has_kernel for _, part in operator.parts):
        raise ValueError(
            "The operator is a double_integral alone. Such an equation of the first kind is "
            "ill-posed: add a multiple of inner(u, v) * dx to regularise it."
        )
    found = survey(operator, unknowns.free)
    return Plan(_iterative(found, operator.slab), found)


def _iterative(found: Survey, slab: Slab) -> str:
    is_shaped = slab.layout is not None and (slab.layout.has_voids or slab.layout.nests)
    if is_shaped or found.peclet > _MILD:
        return MULTIGRID
    if found.scaled_spread <= _SMOOTH and found.scaled_spread + 1 < found.spread:
        return SCALED
    if found.spread <= _MILD:
        return NAME if found.layered_axis is None else LAYERED
    if found.is_simple_shape and found.contrast < EXTREME:
        return UNIFORM
    return MULTIGRID


def _suits_factorisation(
    found: Survey, couplings: set[tuple[Slot, Slot]], unknowns: Unknowns, is_repeated: bool
) -> bool:
    slab = unknowns.slab
    if found.contrast >= EXTREME:
        return True
    is_elastic = any(
        test.component != trial.component and None not in (test.derivative, trial.derivative)
        for test, trial in couplings
    )
    dim = len(slab.axes)
    cost = slab.axes[0].degree ** (dim - 2)
    if is_elastic and max(_slenderness(unknowns), math.sqrt(found.anisotropy)) >= _SLENDER * cost:
        return _section(slab) <= _BEAM_SECTION
    is_cheap = _section(slab) * cost <= _CHEAP_SECTION[dim]
    is_hard = found.has_waves or _iterative(found, slab) in (UNIFORM, MULTIGRID)
    return is_cheap and (is_hard or is_repeated)


def _couplings(operator: AnyOperator) -> set[tuple[Slot, Slot]]:
    """Return the test and trial slots of the terms that only a factorisation has."""
    found = set()
    for _, part in operator.parts:
        for term in part.integrals.terms:
            assert term.trial is not None
            axes = {term.test.derivative, term.trial.derivative} - {None}
            if term.test.component != term.trial.component or len(axes) > 1:
                found.add((term.test, term.trial))
        if part.integrals.has_assembled_cells and operator.slab.components > 1:
            found.add((Slot(0, 0), Slot(1, 1)))  # DOLFINx's matrix may hold anything.
    return found


def _section(slab: Slab) -> int:
    return slab.components * math.prod(sorted(slab.shape)[:-1])


def _slenderness(unknowns: Unknowns) -> float:
    """Return the aspect ratio of a box that is free to bend, which Korn's constant grows with."""
    slab = unknowns.slab
    if not anywhere(slab.comm, np.any(unknowns.free & slab.on_boundary())):
        return 1.0
    lengths = [axis.length for axis in slab.axes]
    return max(lengths) / min(lengths)
