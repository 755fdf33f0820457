"""The two ways to turn a linear problem into a `GridSystem` share this interface."""

from collections.abc import Sequence
from typing import Protocol

from petsc4py import PETSc

import numpy as np

from dolfinx_symts._fenics.assembly import Assembler, Formulation
from dolfinx_symts._solvers.demand import Demand, assembled_demand
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.system import GridSystem


class Discretisation(Protocol):
    """Builds the systems of one problem. Building is collective."""

    def system(self, job: Job) -> GridSystem:
        """Return the system on a grid."""

    def demand(self, cells: Sequence[int], degree: int) -> Demand:
        """Estimate what `system` allocates."""


class FormDiscretisation:
    """Assembles ``(a, L)``, or for an eigenproblem ``(a, m)``, with DOLFINx."""

    def __init__(self, formulation: Formulation, *, eigen: bool) -> None:
        self._formulation, self._eigen = formulation, eigen

    def system(self, job: Job) -> GridSystem:
        grid = Assembler(self._formulation, job)
        a, second = grid.forms(a=2, m=2) if self._eigen else grid.forms(a=2, L=1)
        system = GridSystem(job.axes, grid.layout, grid.boundary())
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
