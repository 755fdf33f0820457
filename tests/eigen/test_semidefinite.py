"""Eigenproblems whose second form is not definite."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import operator, schroedinger, symbols, unit_boundary

import dolfinx_symts as symts

QUAD = mesh.CellType.quadrilateral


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


@pytest.mark.parametrize(("young", "length"), [(1e3, 1.0), (2e11, 1e-3)])
def test_euler_buckling_loads(young, length):
    def forms(V):
        u, v, _ = symbols(V)
        a = young * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
        return a * ufl.dx, ufl.inner(u.dx(0), v.dx(0)) * ufl.dx

    def clamp(V):
        nodes = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9 * length)
        return fem.dirichletbc(np.zeros(2, default_scalar_type), nodes, V)

    grid = symts.TwoScaleGrid((8, 1), (16, 2), box=(0, (length, length / 50)))
    found = symts.EigenProblem(forms, grid, bcs=clamp, shape=(2,), degree=3).solve(2).eigenvalues
    assert found == pytest.approx(np.pi**2 * young / 50**2 / 48 * np.array([1, 9]), rel=0.01)


@pytest.mark.parametrize("cells", [5, 14])
@pytest.mark.parametrize(("offset", "potential"), [(0.6, 0.0), (0.0, -40.0)])
def test_weights_that_change_sign_or_vanish_against_scipy(offset, potential, cells):
    def forms(V):
        u, v, x = symbols(V)
        weight = x[0] * x[1] - offset / 2 if offset else ufl.conditional(ufl.real(x[0]) < 0.9, 1, 0)
        return operator(V, potential=potential), weight * ufl.inner(u, v) * ufl.dx(degree=7)

    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, cells, cells, QUAD), ("P", 2))
    free = ~unit_boundary(2)(V.tabulate_dof_coordinates().T)
    A, M = (fem.assemble_matrix(fem.form(each)).to_dense()[free][:, free] for each in forms(V))
    shift = 2 * potential
    expected = shift + 1 / scipy.linalg.eigvalsh(M, A - shift * M)[::-1][:4]
    grid = symts.TwoScaleGrid(cells, cells, dim=2)
    assert symts.EigenProblem(forms, grid, degree=2).solve(4).eigenvalues == pytest.approx(expected)


def test_two_indefinite_forms_are_refused():
    forms = schroedinger(lambda x: x[0] - 0.5, potential=-500.0)
    with pytest.raises(ValueError, match="Neither form is positive definite"):
        symts.EigenProblem(forms, symts.TwoScaleGrid(8, 16, dim=2)).solve()
