"""Choosing the preconditioners of an operator, and setting them up."""

from typing import NamedTuple

from petsc4py import PETSc

from dolfinx_symts._solvers.context import GridContext
from dolfinx_symts._solvers.linear.factorisation import (
    LU,
    Entries,
    MatrixInverse,
    has_room_for_matrix,
    use_lu,
    weak_diagonal,
)
from dolfinx_symts._solvers.linear.separable import NAME, SeparablePreconditioner
from dolfinx_symts._solvers.operator import AnyOperator
from dolfinx_symts._solvers.scaling import Magnitudes
from dolfinx_symts._solvers.unknowns import Solve, Unknowns


class Plan(NamedTuple):
    """A preconditioner, and what to expect of it."""

    name: str
    iterations: float = 1.0
    contrast: float = 1.0
    """The largest ratio of two values of a diffusion coefficient."""


class Preconditioners:
    """The approximate inverses of an operator that may change. Every method is collective."""

    def __init__(
        self, unknowns: Unknowns, context: GridContext, is_floating: bool = False, solves: int = 1
    ) -> None:
        """``solves`` is the number of right-hand sides that each operator is expected to have."""
        self._unknowns, self._context, self._is_floating = unknowns, context, is_floating
        self._separable = SeparablePreconditioner(unknowns)
        self._entries = Entries(unknowns, context, by_dolfinx=False)
        self._lu: MatrixInverse | None = None

    def plans(self, operator: AnyOperator) -> list[Plan]:
        """Return what to try, in order."""
        return [Plan(NAME), Plan(LU)] if has_room_for_matrix(self._unknowns, True) else [Plan(NAME)]

    def prepared(self, plan: Plan, operator: AnyOperator, magnitudes: Magnitudes) -> Solve:
        """Set a preconditioner up."""
        unknowns, context = self._unknowns, self._context
        if plan.name == NAME:
            self._separable.prepare(operator)
            return self._separable.solve
        pc = context.scope.own(PETSc.PC().create(context.comm))
        self._lu = self._lu or MatrixInverse(use_lu(pc, unknowns.slab), unknowns, context)
        extra = weak_diagonal(unknowns.slab, magnitudes) if self._is_floating else None
        scaling = magnitudes.balanced(by_node=True)
        return self._lu.use(self._entries.matrix(operator, scaling, extra), scaling)
