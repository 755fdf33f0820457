"""The two ways to turn a linear problem into a `GridSystem` share this interface."""

from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_symts._fenics.assembly import Assembler, Formulation
from dolfinx_symts._parallel.collective import Scope
from dolfinx_symts._solvers.demand import Demand, assembled_demand
from dolfinx_symts._solvers.effort import Effort
from dolfinx_symts._solvers.system import GridSystem
from dolfinx_symts._tensor.axis import Axis


class Discretisation(Protocol):
    """Builds the systems of one problem. Building is collective."""

    def system(self, axes: tuple[Axis, ...], effort: Effort, scope: Scope) -> GridSystem:
        """Return the system on a grid, owned by ``scope``."""

    def demand(self, cells: Sequence[int], degree: int) -> Demand:
        """Estimate what `system` allocates."""


class FormDiscretisation:
    """Assembles ``(a, L)``, or for an eigenproblem ``(a, m)``, with DOLFINx."""

    def __init__(self, formulation: Formulation, comm: MPI.Comm, *, eigen: bool) -> None:
        self._formulation, self._comm, self._eigen = formulation, comm, eigen

    def system(self, axes: tuple[Axis, ...], effort: Effort, scope: Scope) -> GridSystem:
        grid = Assembler(self._formulation, self._comm, axes, effort, scope)
        a, second = grid.forms(a=2, m=2) if self._eigen else grid.forms(a=2, L=1)
        system = GridSystem(axes, grid.layout, grid.boundary())
        system.operator = grid.checked_matrix(grid.compile(a), "the operator a")
        if self._eigen:
            system.mass = grid.checked_matrix(grid.compile(second), "the mass form m")
        elif second is None:
            system.load = np.zeros(len(system.boundary.fixed), PETSc.ScalarType)
        else:
            system.load = grid.checked_vector(grid.compile(second), "the load L")
        return system

    def demand(self, cells: Sequence[int], degree: int) -> Demand:
        return assembled_demand(cells, degree, matrices=4 if self._eigen else 2)
