"""Functions in a form that change while it is in use, such as the unknown of Newton's method."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from dolfinx_symts._fenics.adapter import Adapter
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.operator import VariableName
from dolfinx_symts._tensor.arrays import Array
from dolfinx_symts._tensor.quadrature import Field


class Variable:
    """A Function in V, whose values the kernels read from the slab.

    The Function itself is brought up to date only if DOLFINx has to assemble with it.
    """

    def __init__(self, name: VariableName, adapter: Adapter) -> None:
        self.name, self.function = name, fem.Function(adapter.V)
        self._slab = adapter.slab
        self.version, self._stored_version = 0, 0
        self.owned = np.zeros(self._slab.owned_shape, PETSc.ScalarType)
        self.field = Field(self._slab.local_axes, np.zeros(self._slab.closed_shape))

    def set(self, owned: Array) -> None:
        """Take new values on the owned nodes. Collective."""
        self.owned = np.asarray(owned, PETSc.ScalarType)
        self.field.values = self._slab.spread(self.owned)
        self.version += 1

    def store(self, prolongation: PETSc.Mat) -> None:
        """Update the Function, ghosts included. Collective."""
        if self._stored_version != self.version:
            with Scope() as scope:
                nodes, dofs = map(scope.own, prolongation.createVecs())
                nodes.array[:] = self.owned.ravel()
                prolongation.mult(nodes, dofs)
                self.function.x.array[: dofs.getLocalSize()] = dofs.array_r
            self.function.x.scatter_forward()
            self._stored_version = self.version
