"""Source and eigenvalue problems for ``-∇·(κ∇u) + V u`` in 2 to 6 dimensions.

DOLFINx has no meshes beyond 3D, so here the operator is applied without a matrix, one axis at a
time. Everything else is shared with the problems that are written in UFL. The boundary values
are zero.

A coefficient is a number or a NumPy function of ``x``, a sequence of d arrays that broadcast
against each other.
"""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_symts._fenics.discretisation import Discretisation
from dolfinx_symts._method.eigen import EigenEquation
from dolfinx_symts._method.linear import LinearEquation
from dolfinx_symts._method.settings import MAX_NODES, PREFIX, Settings
from dolfinx_symts._method.study import Study
from dolfinx_symts._results.estimate import EigenvalueErrorEstimate, ErrorEstimate
from dolfinx_symts._results.function import TwoScaleFunction
from dolfinx_symts._results.spectrum import EigenResult
from dolfinx_symts._solvers.matrix_free import MatrixFreeDiscretisation
from dolfinx_symts._solvers.options import SolverOptions
from dolfinx_symts._tensor.checks import one_of, positive_integer, positive_number
from dolfinx_symts._tensor.grid import TwoScaleGrid
from dolfinx_symts._tensor.operator import Coefficient, Term
from dolfinx_symts._tensor.quadrature import default_degree

__all__ = ["EigenProblem", "LinearProblem"]


class LinearProblem:
    """Find u with ``-∇·(κ∇u) + V u = f``."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        source: Coefficient,
        diffusion: Coefficient = 1.0,
        potential: Coefficient | None = None,
        quadrature_degree: int | None = None,
        degree: int = 1,
        method: str = "auto",
        comm: MPI.Comm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = PREFIX,
        memory_limit: float | None = None,
    ) -> None:
        """Set the problem up. The other arguments are those of `dolfinx_symts.LinearProblem`.

        Args:
            source: The right-hand side f.
            diffusion: The positive coefficient κ.
            potential: The coefficient V.
            quadrature_degree: For coefficients that are functions; by default
                ``2 * degree + 3``. Time grows with the d-th power of the number of points.
        """
        options = SolverOptions(petsc_options, petsc_options_prefix)
        settings = Settings(grid, degree, method, comm, options, memory_limit)
        discretisation = _discretise(
            settings, diffusion, potential, _term("source", source), quadrature_degree
        )
        self._study = Study(LinearEquation(discretisation), settings)

    def solve(self, *, tol: float | None = None, max_nodes: int = MAX_NODES) -> TwoScaleFunction:
        """Solve the problem, as `dolfinx_symts.LinearProblem` does. Collective."""
        return self._study.solve(tol, max_nodes)

    def estimate_error(self) -> ErrorEstimate:
        """Estimate the L2 error, as `dolfinx_symts.LinearProblem` does. Collective."""
        return self._study.estimate_error()


class EigenProblem:
    """Find λ and u with ``-∇·(κ∇u) + V u = λ u``."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        diffusion: Coefficient = 1.0,
        potential: Coefficient | None = None,
        quadrature_degree: int | None = None,
        degree: int = 1,
        method: str = "auto",
        comm: MPI.Comm = MPI.COMM_WORLD,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = PREFIX,
        memory_limit: float | None = None,
    ) -> None:
        """Set the problem up. The arguments are those of `highdim.LinearProblem`."""
        options = SolverOptions(petsc_options, petsc_options_prefix)
        settings = Settings(grid, degree, method, comm, options, memory_limit)
        self._equation = EigenEquation(
            _discretise(settings, diffusion, potential, None, quadrature_degree)
        )
        self._study = Study(self._equation, settings)

    def solve(
        self, count: int = 1, *, tol: float | None = None, max_nodes: int = MAX_NODES
    ) -> EigenResult:
        """Find the lowest eigenpairs, as `dolfinx_symts.EigenProblem` does. Collective."""
        equation = replace(self._equation, count=positive_integer(count, "count"))
        return self._study.solve(tol, max_nodes, equation)

    def estimate_error(self) -> EigenvalueErrorEstimate:
        """Estimate each eigenvalue's error, as `dolfinx_symts.EigenProblem` does. Collective."""
        return self._study.estimate_error()


def _discretise(
    settings: Settings,
    diffusion: Coefficient,
    potential: Coefficient | None,
    source: Term | None,
    quadrature_degree: int | None,
) -> Discretisation:
    dim = settings.grid.dim
    one_of(dim, range(2, 7), "The dimension")
    if not callable(diffusion):
        positive_number(diffusion, "diffusion")
    terms = [_term("diffusion", diffusion, k) for k in range(dim)]
    if potential is not None:
        terms.append(_term("potential", potential))
    if quadrature_degree is None:
        quadrature_degree = default_degree(settings.degree)
    positive_integer(quadrature_degree, "quadrature_degree")
    return MatrixFreeDiscretisation(terms, source, quadrature_degree)


def _term(name: str, coefficient: Coefficient, derivative: int | None = None) -> Term:
    if not callable(coefficient) and not isinstance(coefficient, numbers.Number):
        raise TypeError(f"{name} must be a number or a function of x, not {coefficient!r}.")
    if isinstance(coefficient, complex) and not isinstance(PETSc.ScalarType(0), complex):
        raise TypeError(f"The {name} is complex, which needs a complex build of PETSc.")
    return Term(f"the {name}", coefficient, derivative)
