"""A time-dependent residual F(t, u, u_t) on one grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dolfinx_symts._parallel.slab import Slab
from dolfinx_symts._solvers.findings import Findings
from dolfinx_symts._solvers.operator import Load, Operator
from dolfinx_symts._solvers.system import Boundary
from dolfinx_symts._tensor.arrays import Array


@dataclass(frozen=True, eq=False)
class Evolution:
    """The residual, its derivatives by u and by u_t, and the Dirichlet data. All is collective."""

    residual: Load
    stiffness: Operator
    mass: Operator
    move_to: Callable[[float, Array, Array], None]
    """Sets the time, u and u_t."""
    boundary_at: Callable[[float], Boundary]
    is_linear: bool
    has_timed_forms: bool
    has_timed_boundary: bool
    findings: Findings

    @property
    def slab(self) -> Slab:
        """The nodes of this rank."""
        return self.stiffness.slab

    def at(self, t: float, u: Array, u_t: Array) -> Array:
        """Return the residual. A linear one with constant operators takes two products."""
        if self.has_constant_operators:
            forcing = self._forcing(t if self.has_timed_forms else 0.0)
            return np.asarray(self.stiffness.apply(u) + self.mass.apply(u_t) + forcing)
        self.move_to(t, u, u_t)
        return self.residual.vector()

    def linearise(self, t: float, u: Array, u_t: Array) -> bool:
        """Move the operators to a state, and tell whether that has changed them."""
        varying = [each for each in (self.stiffness, self.mass) if each.integrals.varies]
        if varying:
            self.move_to(t, u, u_t)
        for each in varying:
            each.refresh()
        return bool(varying)

    @cached_property
    def has_constant_operators(self) -> bool:
        """Whether the problem is linear, with operators that never change."""
        return self.is_linear and not (
            self.stiffness.integrals.varies or self.mass.integrals.varies
        )

    @cached_property
    def _forcing(self) -> Callable[[float], Array]:
        @lru_cache(maxsize=1)
        def forcing(t: float) -> Array:
            zero = np.zeros(self.slab.owned_shape)
            self.move_to(t, zero, zero)
            return self.residual.vector()

        return forcing
