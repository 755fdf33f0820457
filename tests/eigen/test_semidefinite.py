"""Eigenproblems whose second form is not definite."""

import numpy as np
import pytest
import ufl
from helpers import operator, symbols

import dolfinx_symts as symts


@pytest.mark.parametrize(
    ("dim", "coarse", "fine", "degree"), [(2, 8, 64, 2), (2, 3, 7, 3), (3, 4, 8, 2)]
)
def test_steklov(dim, coarse, fine, degree):
    def forms(V):
        u, v, _ = symbols(V)
        return operator(V, potential=1.0), ufl.inner(u, v) * ufl.ds

    problem = symts.EigenProblem(
        forms, symts.TwoScaleGrid(coarse, fine, dim=dim), bcs=None, degree=degree
    )
    result, rate = problem.solve(1 + dim), dim**-0.5
    assert result.eigenvalues[0] == pytest.approx(rate * np.tanh(rate / 2), abs=1e-7)
    assert np.ptp(result.eigenvalues[1:]) < 1e-8
    assert len(result.report.solves) == 2
