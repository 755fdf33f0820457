"""Source and eigenvalue problems for ``-∇·(κ∇u) + V u`` in 2 to 6 dimensions.

DOLFINx has no meshes beyond 3D, so here the operator is applied without a matrix, one axis at a
time. Everything else is shared with the problems that are written in UFL. The boundary values
are zero.

A coefficient is a number or a NumPy function of ``x``, a sequence of d arrays that broadcast
against each other.
"""

import numbers
from typing import Any

from petsc4py import PETSc

from dolfinx_symts._fenics.discretisation import Discretisation
from dolfinx_symts._problems.eigen import LinearEigenProblem
from dolfinx_symts._problems.linear import LinearSourceProblem
from dolfinx_symts._solvers.matrix_free import MatrixFreeDiscretisation
from dolfinx_symts._tensor.checks import one_of, positive_integer, positive_number
from dolfinx_symts._tensor.grid import TwoScaleGrid
from dolfinx_symts._tensor.operator import Coefficient, Term
from dolfinx_symts._tensor.quadrature import default_degree

__all__ = ["EigenProblem", "LinearProblem"]


class LinearProblem(LinearSourceProblem):
    """Find u with ``-∇·(κ∇u) + V u = f``."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        source: Coefficient,
        diffusion: Coefficient = 1.0,
        potential: Coefficient | None = None,
        quadrature_degree: int | None = None,
        **options: Any,
    ) -> None:
        """Set the problem up.

        Args:
            grid: The coarse and the fine grid.
            source: The right-hand side f.
            diffusion: The positive coefficient κ.
            potential: The coefficient V.
            quadrature_degree: For coefficients that are functions; by default
                ``2 * degree + 3``. Time grows with the d-th power of the number of points.
            **options: ``degree``, ``method``, ``comm``, ``petsc_options``,
                ``petsc_options_prefix`` and ``memory_limit``, as for
                `dolfinx_symts.LinearProblem`.
        """
        super().__init__(grid, **options)
        load = _term("source", source)
        self._discretisation = _discretise(self, diffusion, potential, load, quadrature_degree)


class EigenProblem(LinearEigenProblem):
    """Find λ and u with ``-∇·(κ∇u) + V u = λ u``."""

    def __init__(
        self,
        grid: TwoScaleGrid,
        *,
        diffusion: Coefficient = 1.0,
        potential: Coefficient | None = None,
        quadrature_degree: int | None = None,
        **options: Any,
    ) -> None:
        """Set the problem up. The arguments are those of `highdim.LinearProblem`."""
        super().__init__(grid, **options)
        self._discretisation = _discretise(self, diffusion, potential, None, quadrature_degree)


def _discretise(
    problem: LinearProblem | EigenProblem,
    diffusion: Coefficient,
    potential: Coefficient | None,
    source: Term | None,
    quadrature_degree: int | None,
) -> Discretisation:
    dim = problem._grid.dim
    one_of(dim, range(2, 7), "The dimension")
    if not callable(diffusion):
        positive_number(diffusion, "diffusion")
    terms = [_term("diffusion", diffusion, k) for k in range(dim)]
    if potential is not None:
        terms.append(_term("potential", potential))
    if quadrature_degree is None:
        quadrature_degree = default_degree(problem._degree)
    positive_integer(quadrature_degree, "quadrature_degree")
    return MatrixFreeDiscretisation(terms, source, quadrature_degree, problem._comm)


def _term(name: str, coefficient: Coefficient, derivative: int | None = None) -> Term:
    if not callable(coefficient) and not isinstance(coefficient, numbers.Number):
        raise TypeError(f"{name} must be a number or a function of x, not {coefficient!r}.")
    if isinstance(coefficient, complex) and not isinstance(PETSc.ScalarType(0), complex):
        raise TypeError(f"The {name} is complex, which needs a complex build of PETSc.")
    return Term(f"the {name}", coefficient, derivative)
