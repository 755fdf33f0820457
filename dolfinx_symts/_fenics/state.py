"""Systems whose forms depend on a Function, and that are assembled again when it changes."""

from petsc4py import PETSc

import ufl
from dolfinx import fem

from dolfinx_symts._fenics.assembly import Assembler
from dolfinx_symts._fenics.forms import split_by_dependence
from dolfinx_symts._solvers.singularities import require_finite
from dolfinx_symts._solvers.system import GridSystem, multiply
from dolfinx_symts._tensor.arrays import Array


class ResidualSystem:
    """A residual ``F(u)`` as the load of a system, and its Jacobian as the operator."""

    def __init__(self, grid: Assembler, state: Array) -> None:
        self.grid, self._u = grid, fem.Function(grid.V)
        grid.assign(self._u, state)
        self.start = grid.layout.local(state)
        (F,) = grid.forms(self._u, F=1)
        if F is None or self._u not in F.coefficients():
            raise ValueError("The residual F must depend on the Function u that forms is given.")
        jacobian = ufl.derivative(F, self._u, ufl.TrialFunction(grid.V))
        self._residual, self._jacobian = grid.compile(F), grid.compile(jacobian)
        self.system = GridSystem(grid.axes, grid.layout, grid.boundary())
        self.system.load = grid.checked_vector(self._residual, "the residual F")
        self.system.operator = grid.checked_matrix(self._jacobian, "the Jacobian of F")

    def residual(self, local: Array) -> Array:
        """Move to the state with these values on this rank's nodes, and return its residual."""
        self.grid.assign_owned(self._u, local)
        return self.grid.vector(self._residual)

    def update_jacobian(self) -> None:
        """Assemble the operator at the state that `residual` saw last."""
        self.grid.matrix(self._jacobian, out=self.system.operator)


class StateDependentEigenSystem:
    """The forms ``(a, m)``, of which only the terms that see the state are assembled again."""

    def __init__(self, grid: Assembler, state: Array) -> None:
        self.grid, self._state = grid, fem.Function(grid.V)
        grid.assign(self._state, state)
        self.start = state
        a, m = grid.forms(self._state, a=2, m=2)
        if self._state in m.coefficients():
            raise ValueError("The mass form m must not depend on the eigenfunction.")
        self.system = GridSystem(grid.axes, grid.layout, grid.boundary())
        self.system.mass = grid.checked_matrix(grid.compile(m), "the mass form m")
        fixed, varying = (
            None if part.empty() else grid.compile(part)
            for part in split_by_dependence(a, self._state)
        )
        self._varying = varying
        self._parts = [
            grid.checked_matrix(form, "the operator a") for form in (fixed, varying) if form
        ]
        grid.scope.callback(self._drop_operator)
        self._add_parts()

    def set_state(self, state: Array) -> None:
        """Update the operator for a state, given at all nodes."""
        if self._varying is not None:
            with self.grid.effort.phase("assemble"):
                self.grid.assign(self._state, state)
                self.grid.matrix(self._varying, out=self._parts[-1])
                self._add_parts()
                require_finite(self.grid.comm, multiply(self._parts[-1], 1.0), "the operator a")

    def _add_parts(self) -> None:
        self._drop_operator()
        self.system.operator = self._parts[0].copy()
        for part in self._parts[1:]:
            self.system.operator.axpy(1.0, part, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)

    def _drop_operator(self) -> None:
        if self.system.operator is not None:
            self.system.operator.destroy()
