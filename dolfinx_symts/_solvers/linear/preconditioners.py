"""Setting up the preconditioner that a plan names."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._parallel.collective import Scope, anywhere
from dolfinx_symts._solvers.fallback import AttemptError
from dolfinx_symts._solvers.hermitian import ROW_NOISE, is_hermitian, looks_definite
from dolfinx_symts._solvers.linear.choice import LAYERED, SCALED, Plan
from dolfinx_symts._solvers.linear.edges import EdgeSolver, near_edges
from dolfinx_symts._solvers.linear.factorisation import (
    LU,
    Entries,
    MatrixInverse,
    use_lu,
    weak_diagonal,
)
from dolfinx_symts._solvers.linear.multigrid import MULTIGRID, low_order_matrix, multigrid
from dolfinx_symts._solvers.linear.separable import NAME, SeparablePreconditioner, scaled_inverse
from dolfinx_symts._solvers.memory import IS_COMPLEX
from dolfinx_symts._solvers.monitor import Monitor
from dolfinx_symts._solvers.operator import AnyOperator, Operator
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._solvers.scaling import Magnitudes, Scaling
from dolfinx_symts._solvers.unknowns import LinearMap, Unknowns

_ALMOST_NONE = 1e-3
"""This part of the weak diagonal holds a component that only another one holds in truth."""


class Preconditioners:
    """The approximate inverses of an operator that may change. Every method is collective."""

    def __init__(
        self,
        unknowns: Unknowns,
        options: SolverOptions,
        monitor: Monitor,
        scope: Scope,
        is_floating: bool = False,
    ) -> None:
        self._unknowns = unknowns
        self._options = options
        self._scope = scope
        self._is_floating = is_floating
        self._entries = Entries(unknowns, options, monitor, scope, by_dolfinx=False)
        self._factors: dict[tuple[bool, bool], MatrixInverse] = {}
        self._hierarchy = scope.enter_context(Scope())

    @cached_property
    def _separable(self) -> SeparablePreconditioner:
        return SeparablePreconditioner(self._unknowns)

    def is_exact(self, plan: Plan) -> bool:
        """Tell whether a plan should give the inverse itself."""
        return plan.is_exact and (NAME not in plan.name or self._separable.has_all_conditions)

    def prepared(self, plan: Plan, operator: AnyOperator, magnitudes: Magnitudes) -> LinearMap:
        """Set a preconditioner up, or raise an `AttemptError`."""
        self._hierarchy.close()
        if plan.name == LU:
            return self._factorisation(operator, magnitudes)
        if plan.name == MULTIGRID:
            return self._multigrid(plan, operator, magnitudes)
        try:
            return self._fast_diagonalisation(plan, operator)
        except np.linalg.LinAlgError as error:
            raise AttemptError(f"could not be set up ({error})") from None

    def _fast_diagonalisation(self, plan: Plan, operator: AnyOperator) -> LinearMap:
        separable = self._separable
        if plan.name in (NAME, LAYERED):
            separable.prepare(operator, plan.survey.layered_axis, self.is_exact(plan))
            return LinearMap(separable.solve, separable.solve)
        solve = scaled_inverse(separable, operator, self._unknowns.free, plan.name == SCALED)
        return LinearMap(solve, solve)

    def _factorisation(self, operator: AnyOperator, magnitudes: Magnitudes) -> LinearMap:
        unknowns = self._unknowns
        comm = unknowns.slab.comm
        needs_pivots = not looks_definite(operator, unknowns.free)
        is_symmetric = not IS_COMPLEX and all(
            part.remembered(_is_symmetric, unknowns) for _, part in operator.parts
        )
        scaling = magnitudes.balanced(by_node=True)
        is_symmetric &= not anywhere(comm, not np.allclose(*scaling, rtol=ROW_NOISE, atol=0))
        kind = needs_pivots, is_symmetric
        if kind not in self._factors:
            pc = self._scope.own(PETSc.PC().create(comm))
            use_lu(pc, unknowns.slab, *kind)
            self._factors[kind] = MatrixInverse(pc, unknowns, self._options, self._scope)
        extra = weak_diagonal(unknowns.slab, magnitudes) if self._is_floating else None
        matrix = self._entries.matrix(operator, scaling, extra)
        return self._factors[kind].use(matrix, scaling)

    def _multigrid(self, plan: Plan, operator: AnyOperator, magnitudes: Magnitudes) -> LinearMap:
        unknowns = self._unknowns
        extra = weak_diagonal(unknowns.slab, magnitudes)
        if not self._is_floating:
            extra *= _ALMOST_NONE if len(unknowns.free) > 1 else 0
        scope = self._hierarchy
        edges = None
        if any(part.integrals.has_assembled_cells for _, part in operator.parts):
            matrix = self._entries.matrix(operator, Scaling(), extra)
        else:
            matrix = scope.own(low_order_matrix(operator.stencil, unknowns, extra))
            tubes = near_edges(unknowns)
            if anywhere(unknowns.slab.comm, tubes.any()):
                edges = EdgeSolver(operator, matrix, tubes, unknowns, self._options, scope)
        cycles = multigrid(matrix, unknowns, self._options, scope, plan.survey.peclet)
        return cycles if edges is None else LinearMap(*map(edges.around, cycles))


def _is_symmetric(operator: Operator, unknowns: Unknowns) -> bool:
    return is_hermitian(operator, unknowns.free)
