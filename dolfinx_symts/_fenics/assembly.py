"""Assembling the user's forms on one grid with DOLFINx."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from petsc4py import PETSc

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_symts._fenics import compat
from dolfinx_symts._fenics.dofmap import owned_part, tensor_space
from dolfinx_symts._fenics.forms import bounded_quadrature, checked_forms, jit_defaults
from dolfinx_symts._parallel.collective import Scope, largest, shared_errors
from dolfinx_symts._solvers.job import Job
from dolfinx_symts._solvers.singularities import checked_entries, require_finite
from dolfinx_symts._solvers.system import Boundary, diagonal, multiply
from dolfinx_symts._tensor.arrays import Array

Conditions: TypeAlias = Callable[[fem.FunctionSpace], Sequence[fem.DirichletBC]] | None


@dataclass(frozen=True)
class Formulation:
    """A problem as the user wrote it in UFL."""

    dim: int
    forms: Callable[..., Any]
    bcs: Conditions
    form_compiler_options: Mapping[str, Any] | None
    jit_options: Mapping[str, Any] | None

    def __post_init__(self) -> None:
        if self.dim > 3:
            raise ValueError(
                f"DOLFINx has no meshes in {self.dim} dimensions: use dolfinx_symts.highdim."
            )
        if not callable(self.forms):
            raise TypeError(
                "forms must be a function that builds the forms on a given space V, "
                f"not {type(self.forms).__name__}: it is called once for each grid."
            )
        if self.bcs is not None and not callable(self.bcs):
            raise TypeError(
                "bcs must be None or a function that returns the conditions for a given space V, "
                f"not {type(self.bcs).__name__}: it is called once for each grid."
            )


class Assembler:
    """The mesh and space of one grid, and assembly on them. Every method is collective."""

    def __init__(self, formulation: Formulation, job: Job) -> None:
        comm, axes, effort, scope = job.comm, job.axes, job.effort, job.scope
        with effort.phase("mesh"):
            self.V, self._ghosted = tensor_space(comm, axes)
        # Matrices live on the mesh's own communicator, so the mesh has to outlive them.
        scope.callback(lambda: PETSc.garbage_cleanup(self.V.mesh.comm))
        self.scope = scope
        self.layout = owned_part(self.V, self._ghosted)
        self.axes, self.comm, self.effort = axes, comm, effort
        self._formulation = formulation
        self._owned = self.V.dofmap.index_map.size_local

    def forms(self, *state: fem.Function, **ranks: int) -> list[Any]:
        """Call the user's ``forms``, check the result and bound its quadrature."""
        with self.effort.phase("forms"), shared_errors(self.comm):
            forms = checked_forms(self._formulation.forms(self.V, *state), self.V, **ranks)
            return [None if form is None else self.bounded(form) for form in forms]

    def bounded(self, form: ufl.Form) -> ufl.Form:
        """Fix the quadrature degrees of a form."""
        given = (self._formulation.form_compiler_options or {}).get("quadrature_degree")
        return bounded_quadrature(form, self.axes[0].degree, given)

    def compile(self, form: ufl.Form) -> fem.Form:
        """Compile a form whose quadrature is bounded."""
        options = dict(self._formulation.form_compiler_options or {})
        options.pop("quadrature_degree", None)
        jit_options = jit_defaults(self._formulation.jit_options or {})
        with self.effort.phase("forms"):
            return fem.form(form, form_compiler_options=options, jit_options=jit_options)

    def boundary(self) -> Boundary:
        """Call the user's ``bcs``."""
        fixed = np.zeros(self._ghosted.positions.shape[1], bool)
        values, scale = np.zeros(len(fixed), PETSc.ScalarType), 0.0
        with self.effort.phase("forms"), shared_errors(self.comm):
            for bc in self._conditions():
                fixed[bc.dof_indices()[0]] = True
                bc.set(values)
                data = np.abs(compat.boundary_data(bc))
                scale = data.max(initial=scale, where=np.isfinite(data))
        require_finite(self.comm, values[: self._owned], "the boundary data")
        scale = largest(self.comm, np.array(scale))
        return Boundary(fixed[: self._owned], values[: self._owned], scale)

    def _conditions(self) -> Sequence[fem.DirichletBC]:
        if self._formulation.bcs is None:
            return []
        bcs = self._formulation.bcs(self.V)
        if not isinstance(bcs, list | tuple) or not all(
            isinstance(bc, fem.DirichletBC) for bc in bcs
        ):
            raise TypeError(f"bcs must return a list of DirichletBC, not {bcs!r}.")
        if not all(compat.acts_on(bc, self.V) for bc in bcs):
            raise ValueError(
                "A boundary condition is on another space or another mesh. bcs is called once "
                "for each grid: make the conditions on the V that it is given."
            )
        return bcs

    def assign(self, u: fem.Function, whole: Array) -> None:
        """Set ``u``, ghosts included, from values at all nodes."""
        u.x.array[:] = self._ghosted.local(whole)

    def assign_owned(self, u: fem.Function, local: Array) -> None:
        """Set ``u``, ghosts included, from values on this rank's nodes."""
        u.x.array[: self._owned] = local
        u.x.scatter_forward()

    def matrix(self, form: fem.Form, out: PETSc.Mat = None) -> PETSc.Mat:
        """Assemble a bilinear form, into ``out`` if it is given."""
        if out is None:
            out = dolfinx.fem.petsc.create_matrix(form)
        else:
            out.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(out, form)
        out.assemble()
        return out

    def vector(self, form: fem.Form) -> Array:
        """Assemble a linear form, and return this rank's part."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(vector.array[: self._owned])

    def checked_matrix(self, form: fem.Form, name: str) -> PETSc.Mat:
        """Assemble a bilinear form, and refuse NaN and sampled singularities."""

        def assemble_diagonal() -> Array:
            with Scope() as brief:
                return diagonal(brief.own(self.matrix(form)))

        with self.effort.phase("assemble"):
            matrix = self.scope.own(self.matrix(form))
            require_finite(self.comm, multiply(matrix, 1.0), name)
            self._checked(diagonal(matrix), assemble_diagonal, name)
        return matrix

    def checked_vector(self, form: fem.Form, name: str) -> Array:
        """Assemble a linear form, and refuse NaN and sampled singularities."""
        with self.effort.phase("assemble"):
            return self._checked(self.vector(form), lambda: self.vector(form), name)

    def _checked(self, entries: Array, assemble: Callable[[], Array], name: str) -> Array:
        def assemble_shifted(shift: Array) -> Array:
            x = self.V.mesh.geometry.x
            original = x.copy()
            x[:, : len(shift)] += shift
            shifted = assemble()
            x[:] = original
            return shifted

        return checked_entries(self.comm, entries, self.axes, assemble_shifted, name)
